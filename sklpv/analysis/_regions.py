"""Sets that a model's states, inputs and neurons provably stay in."""

from typing import NamedTuple

import numpy as np

from sklpv._model.lpv import LPVModel
from sklpv._plant.dead_time import DeadTime
from sklpv._typing import Array

_MAX_STEPS = 20_000


class Region(NamedTuple):
    """The points [x, u] = centre + Σ_b axes[b] @ e_b, for all ‖e_b‖ ≤ 1."""

    centre: Array
    axes: list[Array]


def preactivations(model: LPVModel, region: Region | None = None) -> list[tuple[Array, Array]]:
    """Bound what enters each layer's activation, over a region or over every [x, u]."""
    bounds: list[tuple[Array, Array]] = []
    low = np.full(model.n_states + len(model.feature_names), -np.inf)
    high = -low
    for (W, b), (activate, _) in zip(model.layers, model._activations(), strict=True):
        if region is not None and not bounds:
            reach = sum(np.linalg.norm(W @ axes, axis=1) for axes in region.axes)
            bounds.append((W @ region.centre + b - reach, W @ region.centre + b + reach))
        else:
            bounds.append((b + _least(W, low, high), b - _least(-W, low, high)))
        low, high = map(activate, bounds[-1])  # every activation rises
    return bounds


def reachable_box(model: LPVModel, region: Region | None = None) -> Array:
    """Bound the scheduling, over a region or over every [x, u]."""
    if not model.layers:
        return np.zeros((0, 2))
    return model._activations()[-1][0](np.column_stack(preactivations(model, region)[-1]))


def invariant_region(model: LPVModel, P: Array, box: Array, inputs: Array) -> Region:
    """An ellipsoid that holds the zero state, and that inputs within bounds never lead out of.

    `inputs` has a row [lower, upper] for each column of X. P must contract A over the box.
    """
    n, L = model.n_states, np.linalg.cholesky(P).T
    middle, half = inputs.mean(axis=1), np.diff(inputs)[:, 0] / 2
    basis = np.insert(model.corners(box), 0, 1.0, axis=1)
    M, offset = (np.tensordot(basis, stack[:, :n], 1) for stack in model._stacked())
    A, B, push = M[..., :n], M[..., n:], M[..., n:] @ middle + offset
    centre = np.linalg.solve(np.eye(n) - A.mean(axis=0), push.mean(axis=0))
    kick = np.linalg.norm((A @ centre + push - centre) @ L.T, axis=1)
    kick += np.linalg.norm(L @ B, axis=1) @ half
    rate = np.linalg.norm(L @ A @ np.linalg.inv(L), 2, axis=(1, 2))
    # With a little to spare, every run also enters the ellipsoid in finite time.
    radius = 1.01 * max((kick / (1 - rate)).max(), np.linalg.norm(L @ centre))
    axes = np.eye(n + len(inputs))
    return Region(
        np.append(centre, middle),
        [radius * axes[:, :n] @ np.linalg.inv(L), *(axes[:, n:] * half).T[..., None]],
    )


def free_run_region(model: LPVModel, dead_time: DeadTime, u: Array) -> Region | None:
    """An ellipsoid around what the core sees in the run from the zero state under a constant u.

    None if that run does not settle.
    """
    x, points = np.zeros(model.n_states), []
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            points.append(dead_time.seen(x, u))
            x, before = model.step(x, u)[0], x
            if not np.abs(x - before).max() > 1e-13 * np.abs(x).max():
                break
        else:
            return None
    if not np.isfinite(x).all():
        return None
    # The states share a scale. Each input has its own unit, and moves only behind a dead time.
    n, scale = dead_time.core.n_states, np.ptp(points, axis=0)
    scale[:n] = scale[:n].max()
    scaled = (points - points[-1]) / np.where(scale > 0, scale, 1)
    directions = np.linalg.svd(scaled, full_matrices=False)[2]
    along, directions = scaled @ directions.T, directions * scale
    middle, half = (along.max(axis=0) + along.min(axis=0)) / 2, np.ptp(along, axis=0) / 2
    # The floor leaves room for the last digits of the settling, and for rounding.
    half += 1e-6 * half.max()
    radius = np.linalg.norm((along - middle) / half, axis=1).max() if half.any() else 0.0
    return Region(points[-1] + middle @ directions, [1.001 * radius * directions.T * half])


def _least(W: Array, low: Array, high: Array) -> Array:
    """The least of W @ a for low ≤ a ≤ high, where 0 times infinity is 0."""
    return (W * np.where(W > 0, low, np.where(W < 0, high, 0.0))).sum(axis=1)
