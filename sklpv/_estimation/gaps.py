"""How much more the predictor errs after missing outputs.

The disturbance moves on unseen during a gap. If it is smooth, the next errors are hundreds of
times the usual ones, and a fit that weighted all alike would see little else.
"""

import numpy as np

from sklpv._estimation.noise import estimate_covariance
from sklpv._estimation.records import Records
from sklpv._kernels.chunks import CHUNK_ENTRIES, chunks, first_rows, pad, unmeasured
from sklpv._kernels.partials import partials
from sklpv._kernels.sensitivity import WINDOW, LiftedSystem
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

_LARGEST = 1e12  # of a variance's ratio; an error that is so uncertain no longer counts


def missing(records: Records) -> Array:
    """Which outputs went unmeasured. No disturbance acts on a guess, so it has no gaps."""
    return np.isnan(records.y) & (records.variances == 0)


def matter(structure: Structure, records: Records) -> bool:
    """Whether there are gaps, and a disturbance to move on unseen in them."""
    return bool(structure.has_disturbance and missing(records).any())


def error_spread(
    structure: Structure, theta: Array, records: Records, states: Array, errors: Array
) -> Array | float:
    """The standard deviation of each one-step error, over that of its output's innovations.

    Of the innovations' covariance only the proportions matter, which the `errors` give roughly.
    """
    if not matter(structure, records):
        return 1.0
    return spread_under(structure, theta, records, states, estimate_covariance(errors))


def spread_under(
    structure: Structure, theta: Array, records: Records, states: Array, noise: Array
) -> Array:
    """The same, for innovations of a known covariance."""
    variance = error_variance(structure, theta, records, states, noise)
    return np.sqrt(np.fmin(variance / np.diag(noise), _LARGEST))


def error_variance(
    structure: Structure, theta: Array, records: Records, states: Array, noise: Array
) -> Array:
    """Of each one-step error: the innovation's, and what those before it did unseen."""
    A, C, K = noise_model(structure, theta, states, records.v)
    unseen, first = missing(records), first_rows(records.starts, len(records))
    root, P, excess = np.linalg.cholesky(noise), np.zeros(A.shape), np.empty(unseen.shape)
    width = (len(A) + len(C)) * (WINDOW * len(C) + len(A))
    for rows in chunks(len(records), WINDOW * max(CHUNK_ENTRIES // (width * WINDOW), 8)):
        n = rows.stop - rows.start
        length = n + -n % WINDOW
        blind = K * pad(unseen[rows], length)[:, None]  # the gain that the predictor goes without
        d_dz = np.tile(np.vstack([A - K @ C, C]).T, (length, 1, 1))
        d_dz[..., : len(A)] += C.T @ blind.mT
        with np.errstate(all="ignore"):  # the predictor may be unstable on this pattern of gaps
            outputs, P = LiftedSystem(d_dz, pad(first[rows], length)).covariance(blind @ root, P)
        excess[rows] = np.diagonal(outputs[:n], axis1=1, axis2=2)
    return np.diag(noise) + np.abs(excess)  # rounding may turn it negative


def noise_model(
    structure: Structure, theta: Array, states: Array, v: Array
) -> tuple[Array, Array, Array]:
    """A, C and K of z+ = A z + K e and w = C z + e, linearised at the mean state and input."""
    z, v = states.mean(axis=0)[None], v.mean(axis=0)[None]
    d_dz = partials(structure, theta, z, v, unmeasured(structure, 1)).d_dz[0]
    A, C = np.split(d_dz.T, [structure.order])
    moved = slice(0 if structure.corrected else structure.n_states, None)  # by the innovations
    return A[moved, moved], C[:, moved], structure.noise_input(structure.unpack(theta))[moved]
