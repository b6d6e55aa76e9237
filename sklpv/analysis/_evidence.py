"""What linearisations at a few equilibria suggest, where no certificate is found."""

from contextlib import suppress
from typing import Any

import numpy as np

from sklpv._model.lpv import LPVModel
from sklpv._plant.dead_time import DeadTime
from sklpv._plant.estimators import as_estimator, as_model, training_inputs
from sklpv.analysis._responses import frequency_response

_N_SAMPLES = 12


def sampled_evidence(model: Any) -> str:
    """Describe the linearisations at the equilibria of some training inputs, in a sentence."""
    if isinstance(model, LPVModel):
        rows = np.zeros((1, len(model.feature_names)))
    else:
        X = training_inputs(as_estimator(model, any_units=True))
        rows = np.unique(X[np.linspace(0, len(X) - 1, _N_SAMPLES).astype(int)], axis=0)
    core, systems = DeadTime.of(as_model(model, any_units=True)).core, []
    for u in rows:
        with suppress(ValueError):
            A, B, C, D = core._jacobians(core.equilibrium(u)[0], u)
            systems.append((A, B[:, core.input_columns], C, D[:, core.input_columns]))
    if not systems:
        return ""
    poles = np.array([np.linalg.eigvals(system[0]) for system in systems])
    text = (
        f"Evidence, not proof: linearised at the equilibria of {len(systems)} sampled "
        f"input(s), the model has poles of modulus up to {np.abs(poles).max():.6g}"
    )
    if np.abs(poles).max() >= 1:
        return f"{text}."
    angles = np.append(np.linspace(0, np.pi, 100), np.abs(np.angle(poles)))
    peak = max(
        np.linalg.norm(frequency_response(system, angles), 2, axis=(0, 1)).max()
        for system in systems
    )
    return f"{text} and a peak gain of {peak:.4g}."
