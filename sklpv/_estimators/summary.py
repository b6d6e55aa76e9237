"""A fitted model in a few lines of text."""

import numpy as np

from sklpv._estimators.simulation import Fitted


def summarise(title: str, fitted: Fitted, log_evidence: float, calibrated: bool) -> str:
    identified, units = fitted.identified, fitted.units
    structure, calibration = identified.structure, identified.calibration
    rows = {
        "inputs": ", ".join(units.feature_names),
        "data": f"{identified.n_measurements} measurements in {len(fitted.record_keys)} record(s)"
        + (f", every {units.dt:g} s" if units.dt else ""),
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
    return "\n".join([title, *(f"  {label:{width}}  {text}" for label, text in rows.items())])
