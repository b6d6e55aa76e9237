"""
From a record to a controller
=============================

Record two tanks in series, fit a model with the defaults, and control the true
plant with it. The pump takes 0 to 10 V, and only the lower level is measured.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklpv import LPVSSRegressor, analysis
from sklpv.mpc import MPC
from sklpv.plotting import StepResponseDisplay


def tanks(levels: np.ndarray, volts: np.ndarray, leak: float = 0.0) -> np.ndarray:
    upper, lower = 0.3 * np.sqrt(levels)
    return np.maximum(levels + np.append(0.1 * volts - upper, upper - (1 + leak) * lower), 0)


rng = np.random.default_rng(0)
levels, u, y = np.full(2, 3.0), np.repeat(rng.uniform(2, 9, (50, 1)), 25, axis=0), []
for volts in u:
    y.append(levels[1] + rng.normal(0, 0.03))
    levels = tanks(levels, volts)

model = LPVSSRegressor(dt=1.0, random_state=0).fit(u, y)

# %%
# What holds the level at 2 cm and at 6 cm, and how does it respond there? The true
# plant needs 4.24 V and 7.35 V, and its gains are 0.943 and 1.633 cm/V.

points = [analysis.operating_point(model, y=level) for level in (2, 6)]
print(*points, sep="\n\n")
StepResponseDisplay.from_estimator(model, operating_points=points, n_draws=20, random_state=0)

# %%
# The controller meets a change of set point, then a leak that the record never had,
# then a set point above the 7 cm that the level must stay under.

controller = MPC(
    model, input_bounds=(0, 10), move_bounds=(-1, 1), output_bounds=(None, 7), confidence=0.95
)
setpoints, leaks = np.repeat([[2, 5, 5, 8], [0, 0, 0.1, 0.1]], 120, axis=1)
levels, history = np.full(2, 3.0), []
for setpoint, leak in zip(setpoints, leaks, strict=True):
    volts = controller.step(levels[1] + rng.normal(0, 0.03), setpoint)
    history.append((levels[1], volts[0]))
    levels = tanks(levels, volts, leak)
level, pump = np.transpose(history)

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
above.plot(level, label="true level")
above.plot(setpoints, "k:", label="set point")
above.axhline(7, color="C3", linewidth=0.8, label="limit")
above.axvspan(240, 480, color="0.93", label="leak")
above.set(ylabel="level (cm)", xlim=(0, 480))
above.legend(loc="upper left", ncols=2)
below.step(np.arange(len(pump)), pump, where="post")
below.set(xlabel="time (s)", ylabel="pump (V)")
