"""A fitted model in a few lines of text."""

import numpy as np

from sklpv._data.calendars import BUSINESS_DAYS, MONTHS
from sklpv._data.gaps import Sampling
from sklpv._estimators.simulation import Fitted


def summarise(title: str, fitted: Fitted, log_evidence: float, calibrated: bool) -> str:
    identified, units = fitted.identified, fitted.units
    structure, calibration = identified.structure, identified.calibration
    rows = {
        "inputs": ", ".join(units.feature_names),
        "data": f"{identified.n_measurements} measurements in {len(fitted.record_keys)} record(s)"
        + (f", every {units.dt:g} s" if units.dt else ""),
        "time": _describe_time(fitted.sampling),
        "model": f"{structure.n_states} states, {structure.n_scheduling} scheduling variable(s)",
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
    noise_std = np.sqrt(np.diag(units.output_covariance(identified.noise_covariance)))
    for name, rmse, noise in zip(
        units.output_names, identified.residual_std * units.y.spread, noise_std, strict=True
    ):
        rows[f"output {name}"] = f"training RMSE {rmse:.3g}, noise std {noise:.3g}"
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
