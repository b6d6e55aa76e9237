"""The fitted state of an estimator in the file format. doc/files.rst describes each name."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from sklpv._estimation.fitting import Fit
from sklpv._estimation.normal_equations import Point
from sklpv._estimators.simulation import Fitted
from sklpv._kernels.structure import Structure
from sklpv._model.lpv import ACTIVATIONS
from sklpv._model.units import Scale, Units
from sklpv._typing import Array
from sklpv._uncertainty.calibration import Calibration, Member
from sklpv._uncertainty.identified import Identified, Regime
from sklpv._uncertainty.posterior import Laplace


def encode(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    identified, units = fitted.identified, fitted.units
    fit, posterior, calibration = identified.fit, identified.posterior, identified.calibration
    others = [*calibration.members, *([calibration.anchor] if calibration.anchor else [])]
    document = {
        "structure": asdict(identified.structure),
        "feature_names": units.feature_names,
        "output_names": units.output_names,
        "scheduling_columns": units.scheduling_columns,
        "dt": units.dt,
        "flat_output": units.flat_output,
        "record_keys": fitted.record_keys,
        "robust": fitted.robust,
        "fingerprints": fitted.fingerprints,
        "stable": fit.norm is not None,
        "pole_weight": fit.pole_weight,
        "n_iter": fit.n_iter,
        "converged": bool(fit.converged),
        "log_evidence": identified.log_evidence,
        "n_determined": identified.n_determined,
        "correlation_time": identified.correlation_time,
        "inflation": calibration.inflation,
        "rival_weights": [member.weight for member in calibration.members],
        "bands_revision": calibration.revision,
        "anchored": calibration.anchor is not None,
    }
    arrays = {
        "X_centre": units.X.centre,
        "X_spread": units.X.spread,
        "y_centre": units.y.centre,
        "y_spread": units.y.spread,
        "scheduling_range": fitted.scheduling_range,
        "theta": posterior.theta,
        "theta_root": posterior.root,
        "x0": posterior.x0,
        "x0_gain": posterior.x0_gain,
        "x0_root": posterior.x0_root,
        "noise_covariance": identified.noise_covariance,
        "structural_variance": calibration.structural_variance,
        "residual_std": identified.residual_std,
        "counts": identified.counts,
        "prior_mean": fit.prior_mean,
        "prior_variance": identified.prior_variance,
        "prior_rule": fit.prior_variance,
        "prior_per_noise": fit.per_noise,
        "regime_signals": identified.regime.v,
        "regime_starts": identified.regime.starts,
        "regime_x0": identified.regime.x0,
    }
    if fit.norm is not None:
        arrays["norm"] = fit.norm
    for k, other in enumerate(others):
        arrays |= {
            f"rival{k}/{name}": getattr(other, name) for name in ("theta", "x0", "translation")
        }
    return document, arrays


def decode(document: dict[str, Any], array: Callable[..., Array]) -> Fitted:
    """`array(name, shape, kind)` reads one array, and refuses any other shape."""
    structure = _structure(document["structure"])
    n, p, n_y = structure.n_states, structure.n_parameters, structure.n_outputs
    n_v, n_records = structure.n_inputs + structure.n_measured, len(document["record_keys"])
    posterior = Laplace(
        array("theta", (p,)),
        array("theta_root", (p, p)),
        array("x0", (n_records, n)),
        array("x0_gain", (n_records, n, p)),
        array("x0_root", (n_records, n, n)),
    )

    def member(k: int, weight: float) -> Member:
        shapes = {"theta": (p,), "x0": (n_records, n), "translation": (n + 1, n)}
        return Member(
            float(weight), **{name: array(f"rival{k}/{name}", s) for name, s in shapes.items()}
        )

    members = tuple(member(k, weight) for k, weight in enumerate(document["rival_weights"]))
    starts = array("regime_starts", (None,), "i")
    identified = Identified(
        fit=Fit(
            structure,
            Point(posterior.theta, posterior.x0),
            array("prior_mean", (p,)),
            array("prior_rule", (p,)),
            array("prior_per_noise", (p,), "b"),
            float(document["pole_weight"]),
            array("norm", (n, n)) if document["stable"] else None,
            n_iter=int(document["n_iter"]),
            converged=bool(document["converged"]),
            started=True,
        ),
        prior_variance=array("prior_variance", (p,)),
        posterior=posterior,
        noise_covariance=array("noise_covariance", (n_y, n_y)),
        correlation_time=float(document["correlation_time"]),
        calibration=Calibration(
            float(document["inflation"]),
            array("structural_variance", (n_y,)),
            members,
            member(len(members), 0.0) if document["anchored"] else None,
            int(document.get("bands_revision", 1)),  # format version 1 has none
        ),
        regime=Regime(
            array("regime_signals", (None, n_v)), starts, array("regime_x0", (len(starts), n))
        ),
        log_evidence=float(document["log_evidence"]),
        n_determined=float(document["n_determined"]),
        counts=array("counts", (n_y,), "i"),
        residual_std=array("residual_std", (n_y,)),
    )
    units = Units(
        Scale(array("X_centre", (n_v,)), array("X_spread", (n_v,))),
        Scale(array("y_centre", (n_y,)), array("y_spread", (n_y,))),
        tuple(document["scheduling_columns"]),
        tuple(document["feature_names"]),
        tuple(document["output_names"]),
        document["dt"],
        bool(document["flat_output"]),
    )
    if sorted(units.order) != list(range(n_v)) or len(units.output_names) != n_y:
        raise ValueError("the signal names do not match the structure")
    if starts[0] != 0 or np.any(np.diff(starts, append=len(identified.regime.v)) <= 0):
        raise ValueError("regime_starts is out of order")
    X_print, y_print = document["fingerprints"]
    return Fitted(
        identified,
        units,
        tuple(document["record_keys"]),
        array("scheduling_range", (structure.n_scheduling, 2)),
        bool(document["robust"]),
        (X_print, y_print),
    )


def _structure(fields: dict[str, Any]) -> Structure:
    structure = Structure(**{**fields, "hidden": tuple(fields["hidden"])})
    if structure.activation not in ACTIVATIONS or structure.scheduling_map not in (
        "bounded",
        "unbounded",
        "measured",
    ):
        raise ValueError("the network is of an unknown kind")
    return structure
