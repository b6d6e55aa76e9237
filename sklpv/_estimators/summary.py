"""A fitted model in a few lines of text."""

import numpy as np

from sklpv._estimators.simulation import Fitted


def summarise(title: str, fitted: Fitted, log_evidence: float, calibrated: bool) -> str:
    found, units = fitted.identified, fitted.units
    structure, calibration = found.structure, found.calibration
    rows = {
        "inputs": ", ".join(units.feature_names),
        "data": f"{found.n_measurements} measurements in {len(fitted.record_keys)} record(s)"
        + (f", every {units.dt:g} s" if units.dt else ""),
        "model": f"{structure.n_states} states, {structure.n_scheduling} scheduling variable(s)",
        "parameters": f"{structure.n_parameters}, of which {found.n_determined:.0f} are in use",
        "solver": ("converged" if found.fit.converged else "not converged")
        + f" after {found.fit.n_iter} iterations",
        "residuals": f"{found.correlation_time:.1f} samples carry one independent residual",
        "log evidence": f"{log_evidence:.1f}",
        "bands": "Laplace, which assumes white residuals",
    }
    if calibrated:
        rows["bands"] = (
            f"calibrated: covariance times {calibration.inflation:.1f} for coloured residuals, "
            f"{len(calibration.rivals)} rival optima"
        )
    noise_std = np.sqrt(np.diag(units.output_covariance(found.noise_covariance)))
    for name, rmse, noise in zip(
        units.output_names, found.residual_std * units.y.spread, noise_std, strict=True
    ):
        rows[f"output {name}"] = f"training RMSE {rmse:.3g}, noise std {noise:.3g}"
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {label:{width}}  {text}" for label, text in rows.items())])
