"""A fitted model in a few lines of text."""

import numpy as np

from sklpv._data.calendars import BUSINESS_DAYS, MONTHS
from sklpv._data.gaps import Sampling
from sklpv._estimators.simulation import Fitted
from sklpv._linear.relevance import ignored_inputs
from sklpv._selection.report import Selection
from sklpv._uncertainty.identified import Identified


def summarise(
    title: str, fitted: Fitted, log_evidence: float, calibrated: bool, assumes_no_delay: bool
) -> str:
    identified, units = fitted.identified, fitted.units
    structure, calibration = identified.structure, identified.calibration
    selection = fitted.selection
    rows = {
        "inputs": ", ".join(units.feature_names),
        "left out": ", ".join(units.input_names[j] for j in ignored_inputs(identified.fit)),
        "data": f"{identified.n_measurements} measurements in {len(fitted.record_keys)} record(s)"
        + (f", every {units.dt:g} s" if units.dt else ""),
        "time": _describe_time(fitted.sampling),
        "model": f"{structure.n_states} state(s), "
        + ("linear" if selection.linear else f"{structure.n_scheduling} scheduling variable(s)")
        + f": {selection.reason}",
        "dead time": _describe_delay(identified.delay, units.input_names, assumes_no_delay),
        "disturbance": _describe_disturbance(identified),
        "feedback": _describe_feedback(fitted),
        "tried": _describe_search(selection),
        "parameters": f"{structure.n_parameters}, of which {identified.n_determined:.0f} in use",
        "solver": ("converged" if identified.fit.converged else "not converged")
        + f" after {identified.fit.n_iter} iterations",
        "residuals": f"{identified.correlation_time:.1f} samples carry one independent residual",
        "log evidence": f"{log_evidence:.1f}",
        "bands": "Laplace, which assumes white residuals",
    }
    if calibrated:
        rows["bands"] = (
            f"calibrated: covariance times {calibration.inflation:.1f} for coloured residuals, "
            f"{len(calibration.members)} ensemble members"
        )
    innovations = np.sqrt(np.diag(identified.noise_covariance))
    figures = (
        np.array([identified.residual_std, identified.sensor_noise(), innovations]) * units.y.spread
    )
    for name, (rmse, sensor, innovation) in zip(units.output_names, figures.T, strict=True):
        rows[f"output {name}"] = f"training RMSE {rmse:.3g}, noise std {sensor:.3g}"
        if structure.has_disturbance:
            rest = (
                ""
                if identified.unstable
                else f", disturbance std {np.sqrt(max(rmse**2 - sensor**2, 0)):.3g}"
            )
            rows[f"output {name}"] = (
                f"training RMSE {rmse:.3g}, sensor noise std up to {sensor:.3g}{rest}, "
                f"one-step error {innovation:.3g}"
            )
    width = max(map(len, rows))
    return "\n".join(
        [title, *(f"  {label:{width}}  {text}" for label, text in rows.items() if text)]
    )


def _describe_time(sampling: Sampling | None) -> str:
    """What was done about the time stamps. A regular log needs no word."""
    if sampling is None:
        return ""
    remarks = {
        f"the stamps are {sampling.fault}, so rows were taken as evenly spaced": sampling.fault,
        f"counted in {sampling.calendar}": sampling.calendar in (BUSINESS_DAYS, MONTHS),
        "a log of changes": sampling.changes_only,
        f"{sampling.n_bridged} missing sample(s) bridged, with held inputs": sampling.n_bridged,
        f"{sampling.n_cuts} new record(s) at a restart or a gap of more than {sampling.max_gap} "
        "samples": sampling.n_cuts,
        f"{sampling.n_moved} row(s) with a stray, late or repeated stamp": sampling.n_moved,
        f"{sampling.n_clock_changes} clock change(s) undone": sampling.n_clock_changes,
    }
    return "; ".join(remark for remark, applies in remarks.items() if applies)


def _describe_delay(delay: tuple[int, ...], names: tuple[str, ...], assumed: bool) -> str:
    delays = [f"{d} samples on {name}" for d, name in zip(delay, names, strict=True) if d]
    if delays:
        return f"delay of {', '.join(delays)}"
    return "no delay" + ": a given n_states turns its search off" * assumed


def _describe_disturbance(identified: Identified) -> str:
    structure = identified.structure
    arma = (
        f"ARMA({structure.n_lags}, {int(structure.ma_pole > 0)})" if structure.n_lags else "noise"
    )
    text = {
        "none": "white output noise",
        "residual": f"{arma}, fitted to what the free run leaves",
        "output": f"{arma} at the output, estimated with the plant",
        "innovation": f"{arma} in the state and the output, estimated with the plant",
    }[identified.disturbance]
    return f"{identified.disturbance}: {text}"


def _describe_feedback(fitted: Fitted) -> str:
    """An open loop needs no word."""
    if not fitted.selection.feedback:
        return ""
    direct = "" if fitted.form.feedthrough else ", so D is zero"
    return (
        f"detected: the inputs answer the outputs{direct}"
        + "; the plant is unstable" * fitted.identified.unstable
    )


def _describe_search(selection: Selection) -> str:
    parts = []
    for kind, nonlinear in ("linear", False), ("LPV", True):
        errors = {d: e for d, e in selection.errors.items() if bool(d.n_scheduling) == nonlinear}
        if errors:
            orders = ", ".join(map(str, sorted({design.n_states for design in errors})))
            parts.append(
                f"{kind} of order {orders} (least held-out error {min(errors.values()):.3g})"
            )
    return "; ".join(parts)
