"""The outputs that a plan leads to, and their gradient."""

from typing import Any

import numpy as np

from sklpv._export.kalman import Kalman


def forecast(kalman: Kalman, manipulated: list[int], horizon: int, n_predictions: int) -> Any:
    """Build (memory, U) -> the outputs from the next sample on, and the transposed gradient.

    U has a column for this sample and for each predicted one. The gradient is with respect to
    the first `horizon` values of the manipulated inputs, of which the last is held.
    """
    ca, m = kalman.ca, len(manipulated)
    vector, memory = kalman.memory()
    U = ca.MX.sym("U", len(kalman.lags), n_predictions + 1)
    mean, S = memory.mean, ca.MX(memory.mean.numel(), horizon * m)  # S is ∂mean/∂plan
    outputs, gradients = [], []
    for k, u in enumerate(ca.horzsplit(kalman.late(memory.past, U))):
        E = np.zeros((len(kalman.lags), horizon, m))  # ∂u/∂plan
        for i, j in enumerate(manipulated):
            if k >= kalman.lags[j]:
                E[j, min(k - kalman.lags[j], horizon - 1), i] = 1
        E = ca.sparsify(ca.DM(E.reshape(len(E), -1)))
        mean, y, A, B, C, D = kalman.stage(mean, u)
        outputs.append(y)
        gradients.append(C @ S + D @ E)
        S = A @ S + B @ E
    results = ca.vertcat(*outputs[1:]), ca.vertcat(*gradients[1:]).T
    return ca.Function("forecast", [vector, U], [ca.densify(each) for each in results])
