"""Fit jax-sysid from some seeds, and print one line of JSON after each start.

Runs in the peer's own environment: ``python peer_start.py FILE.npz SEED ...``.
The settings are those of jax-sysid's quasi-LPV example, but the scheduled
matrices start near zero, because its own start often diverges.
"""

import contextlib
import json
import sys
import time
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax_sysid.models import qLPVModel

jax.config.update("jax_enable_x64", True)

N_SCHEDULING = 2
HIDDEN = (6, 6)


def schedule(x: Any, u: Any, weights: list[Any]) -> Any:
    a = jax.numpy.concatenate([x, u])
    for W, b in zip(weights[:-2:2], weights[1:-2:2], strict=True):
        a = jax.nn.swish(W @ a + b)
    return jax.nn.sigmoid(weights[-2] @ a + weights[-1])


def one_start(data: dict[str, Any], seed: int) -> dict[str, float]:
    u, y, n_states = data["u_train"], data["y_train"], int(data["n_states"])
    U, U_test = ((a - u.mean(axis=0)) / u.std(axis=0) for a in (u, data["u_test"]))
    Y, Y_test = ((a - y.mean(axis=0)) / y.std(axis=0) for a in (y, data["y_test"]))
    rng = np.random.default_rng(seed)
    widths = (n_states + u.shape[1], *HIDDEN, N_SCHEDULING)
    weights = []
    for n, m in pairwise(widths):
        weights += [rng.normal(size=(m, n)), np.zeros(m)]

    model = qLPVModel(n_states, y.shape[1], u.shape[1], N_SCHEDULING, schedule, weights, seed=seed)
    for scheduled in range(len(weights) + 1, len(model.params), 2):
        model.params[scheduled] = 1e-3 * model.params[scheduled]
    model.loss(rho_th=1e-4, rho_x0=1e-4)
    model.optimization(adam_epochs=1000, lbfgs_epochs=5000, memory=20, iprint=-1)
    model.fit(Y, U, LTI_training=True)
    finished = time.time()

    warmup = int(data["warmup"])
    x0 = model.learn_x0(U_test[:warmup], Y_test[:warmup], verbosity=0) if warmup else model.x0
    train = (np.asarray(model.predict(model.x0, U)[0]) - Y) * y.std(axis=0)
    test = (np.asarray(model.predict(x0, U_test)[0]) - Y_test)[warmup:] * y.std(axis=0)
    return {
        "finished": finished,
        "train_rmse": float(np.sqrt(np.mean(train**2))),
        "test_rmse": float(np.sqrt(np.mean(test**2))),
    }


if __name__ == "__main__":
    for seed in sys.argv[2:]:
        with contextlib.redirect_stdout(sys.stderr):
            result = one_start(dict(np.load(sys.argv[1])), int(seed))
        print(json.dumps(result), flush=True)
