"""
Check a model
=============

Four plots that say whether a model and its bands deserve trust. The plant is a
pendulum driven by a random torque.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklpv import LPVSSRegressor, plotting

rng = np.random.default_rng(0)


def experiment(amplitude: float, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    torque = amplitude * rng.normal(size=n_samples // 5).repeat(5)
    angle, speed, angles = 0.0, 0.0, []
    for push in torque:
        angles.append(angle)
        speed += 0.1 * (push - 4 * np.sin(angle) - 0.8 * speed)
        angle += 0.1 * speed
    return torque[:, None], angles + 0.01 * rng.normal(size=n_samples)


model = LPVSSRegressor(n_states=2, n_scheduling=1, n_restarts=6, dt=0.1, random_state=0)
print(model.fit(*experiment(1.5, 3000)).summary())
X, y = experiment(1.5, 1000)

# %%
# If the model has caught all that the input explains, the residuals correlate with nothing.

plotting.ResidualCorrelationDisplay.from_estimator(model, X, y)

# %%
# Bands that hold follow the diagonal.

plotting.CalibrationDisplay.from_estimator(model, X, y)

# %%
# The frozen frequency response shows what the scheduling changes.

plotting.BodeDisplay.from_estimator(model, random_state=0)

# %%
# A stronger torque swings the pendulum further than it went in training. The
# scheduling reaches the edge of its range, and the novelty rises above 1.

X, y = experiment(2.5, 400)
figure, axes = plt.subplots(3, sharex=True, figsize=(9, 6), layout="constrained")
plotting.PredictionDisplay.from_estimator(model, X, y, ax=axes[0])
plotting.SchedulingDisplay.from_estimator(model, X, ax=axes[1])
axes[2].plot(0.1 * np.arange(len(X)), model.novelty(X))
axes[2].axhline(1, color="0.4", linestyle="--")
axes[0].set(xlabel="", ylabel="angle (rad)")
axes[1].set_xlabel("")
axes[2].set(xlabel="time (s)", ylabel="novelty")
