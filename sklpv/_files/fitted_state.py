"""The fitted state of an estimator in the file format. doc/files.rst describes each name."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from sklpv._estimation.fitting import Fit
from sklpv._estimation.normal_equations import Point
from sklpv._estimators.simulation import Fitted
from sklpv._kernels.partials import ACTIVATIONS
from sklpv._kernels.structure import Structure
from sklpv._model.units import Scale, Units
from sklpv._selection.linear_search import DISTURBANCES
from sklpv._selection.report import Design, Selection
from sklpv._typing import Array
from sklpv._uncertainty.calibration import Calibration, Member
from sklpv._uncertainty.identified import Identified, Regime
from sklpv._uncertainty.posterior import Laplace

_MAPS = "bounded", "unbounded", "measured"
_MAX_IDLE_PARAMETERS = 100_000  # fitting as many would take a terabyte


def encode(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    identified, units, selection = fitted.identified, fitted.units, fitted.selection
    fit, posterior, calibration = identified.fit, identified.posterior, identified.calibration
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
        "rival_structures": [asdict(other.structure) for other in calibration.others],
        "form": asdict(fitted.form),
        "disturbance": identified.disturbance,
        "delay": identified.delay,
        "unstable": bool(identified.unstable),
        "adaptive": identified.adaptive,
        "slowest": identified.slowest if identified.slowest < np.inf else None,
        "selection": {
            "chosen": selection.chosen,
            "errors": list(selection.errors.items()),
            "reason": selection.reason,
            "feedback": bool(selection.feedback),
        },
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
        "drift_variance": calibration.drift_variance + np.zeros(len(identified.counts)),
        "leverage_share": calibration.leverage_share + np.zeros(len(identified.counts)),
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
    optional = {"norm": fit.norm, "pasts": identified.pasts}
    arrays |= {name: np.array(value) for name, value in optional.items() if value is not None}
    if (y := identified.regime.y) is not None:
        arrays |= {"regime_outputs": np.nan_to_num(y), "regime_measured": np.isfinite(y)}
    for k, other in enumerate(calibration.others):
        arrays |= {
            f"rival{k}/{name}": getattr(other, name) for name in ("theta", "x0", "translation")
        }
    return document, arrays


def decode(document: dict[str, Any], array: Callable[..., Array]) -> Fitted:
    """`array(name, shape, kind)` reads one array, and refuses any other shape."""
    document = _as_version_3(document)
    structure, delay = _structure(document["structure"]), _counts(document["delay"])
    n, p, n_y = structure.order, structure.n_parameters, structure.n_outputs
    n_v, n_records = structure.n_inputs + structure.n_measured, len(document["record_keys"])
    posterior = Laplace(
        array("theta", (p,)),
        array("theta_root", (p, p)),
        array("x0", (n_records, n)),
        array("x0_gain", (n_records, n, p)),
        array("x0_root", (n_records, n, n)),
    )

    def member(k: int, weight: float) -> Member:
        own = _structure(document["rival_structures"][k])
        if _signal_counts(own) != _signal_counts(structure):
            raise ValueError("a member of the ensemble has other signals than the model")
        shapes = {
            "theta": (own.n_parameters,),
            "x0": (n_records, own.order),
            "translation": (n + 1, own.order),
        }
        return Member(
            float(weight), own, **{name: array(f"rival{k}/{name}", s) for name, s in shapes.items()}
        )

    members = tuple(member(k, weight) for k, weight in enumerate(document["rival_weights"]))
    starts, signals = array("regime_starts", (None,), "i"), array("regime_signals", (None, n_v))
    outputs = None
    if structure.has_disturbance:
        shape = len(signals), n_y
        outputs = np.where(
            array("regime_measured", shape, "b"), array("regime_outputs", shape), np.nan
        )
    identified = Identified(
        fit=Fit(
            structure,
            Point(posterior.theta, posterior.x0),
            array("prior_mean", (p,)),
            array("prior_rule", (p,)),
            array("prior_per_noise", (p,), "b"),
            float(document["pole_weight"]),
            array("norm", (structure.n_states,) * 2) if document["stable"] else None,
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
            int(document["bands_revision"]),
            array("drift_variance", (n_y,)) if document["bands_revision"] > 3 else 0.0,
            array("leverage_share", (n_y,)) if document["bands_revision"] > 6 else 0.0,
        ),
        regime=Regime(signals, starts, array("regime_x0", (len(starts), n)), outputs),
        log_evidence=float(document["log_evidence"]),
        n_determined=float(document["n_determined"]),
        counts=array("counts", (n_y,), "i"),
        residual_std=array("residual_std", (n_y,)),
        disturbance=_disturbance(document["disturbance"]),
        delay=delay,
        pasts=array("pasts", (n_records, max(delay), n_v)) if any(delay) else None,
        adaptive=bool(document["adaptive"]),
        unstable=bool(document["unstable"]),
        slowest=np.inf if document.get("slowest") is None else float(document["slowest"]),
    )
    units = Units(
        Scale(array("X_centre", (n_v,)), array("X_spread", (n_v,))),
        Scale(array("y_centre", (n_y,)), array("y_spread", (n_y,))),
        _counts(document["scheduling_columns"]),
        tuple(document["feature_names"]),
        tuple(document["output_names"]),
        document["dt"],
        bool(document["flat_output"]),
    )
    sizes = len(units.input_names), len(units.output_names)
    if sorted(units.order) != list(range(n_v)) or sizes != (structure.n_inputs, n_y):
        raise ValueError("the signal names do not match the structure")
    if starts[0] != 0 or np.any(np.diff(starts, append=len(identified.regime.v)) <= 0):
        raise ValueError("regime_starts is out of order")
    form, report = _structure(document["form"]), document["selection"]
    if structure.plant not in (form, form.linear) or len(delay) != form.n_inputs:
        raise ValueError("the form or the delay does not match the structure")
    # No array vouches for the size of an idle network, which `model_` fills with zeros.
    if form.n_parameters > max(p, _MAX_IDLE_PARAMETERS):
        raise ValueError("the form is too large")
    errors = {_design(design): float(error) for design, error in report["errors"]}
    X_print, y_print = document["fingerprints"]
    return Fitted(
        identified,
        units,
        tuple(document["record_keys"]),
        array("scheduling_range", (form.n_scheduling, 2)),
        bool(document["robust"]),
        (X_print, y_print),
        form,
        Selection(
            _design(report["chosen"]), errors, str(report["reason"]), bool(report["feedback"])
        ),
    )


def _as_version_3(document: dict[str, Any]) -> dict[str, Any]:
    """Versions 1 and 2 have no disturbance model, no dead time and no report of a search."""
    if "form" in document:
        return document
    structure, delay = document["structure"], [0] * _structure(document["structure"]).n_inputs
    chosen = structure["n_states"], "none", delay, structure["n_scheduling"], structure["hidden"]
    reason = "it was saved by release 0.1.0, which kept no record of its search"
    return {
        "bands_revision": 1,  # version 1 has none
        **document,
        "rival_structures": [structure] * (len(document["rival_weights"]) + 1),
        "form": structure,
        "disturbance": "none",
        "delay": delay,
        "unstable": False,
        "adaptive": False,
        "selection": {"chosen": chosen, "errors": [], "reason": reason, "feedback": False},
    }


def _design(fields: list[Any]) -> Design:
    n_states, disturbance, delay, n_scheduling, hidden = fields
    n_states, n_scheduling = _counts([n_states, n_scheduling])
    return Design(
        n_states, _disturbance(disturbance), _counts(delay), n_scheduling, _counts(hidden)
    )


def _structure(fields: dict[str, Any]) -> Structure:
    s = Structure(**{**fields, "hidden": _counts(fields["hidden"])})
    _counts([s.n_states, s.n_inputs, s.n_outputs, s.n_measured, s.n_scheduling, s.n_lags])
    if s.activation not in ACTIVATIONS or s.scheduling_map not in _MAPS:
        raise ValueError("the network is of an unknown kind")
    if s.scheduling_map == "measured" and s.n_scheduling > s.n_measured:
        raise ValueError("there are more scheduling variables than measured signals")
    if not all(flag in (False, True) for flag in (s.feedthrough, s.intercept, s.corrected)):
        raise ValueError("a switch of the structure is neither true nor false")
    if not 0 <= s.ma_pole < 1:
        raise ValueError("the moving average of the disturbance is unstable")
    return s


def _signal_counts(structure: Structure) -> tuple[int, int, int]:
    return structure.n_inputs, structure.n_measured, structure.n_outputs


def _counts(values: list[Any]) -> tuple[int, ...]:
    if not all(type(value) is int and value >= 0 for value in values):
        raise ValueError(f"{values} are not all counts")
    return tuple(values)


def _disturbance(name: str) -> str:
    if name not in DISTURBANCES:
        raise ValueError(f"{name!r} is no disturbance model")
    return name
