"""
Fit a model, and plot its bands
===============================

Six masses hang on nonlinear springs. Two forces push one corner, and we measure
the opposite one. The test input has a step and a tone that training never saw.
"""

import matplotlib.pyplot as plt

from sklpv import LPVSSRegressor
from sklpv.datasets import make_msd
from sklpv.metrics import best_fit_rate
from sklpv.plotting import PredictionDisplay

data = make_msd(random_state=0)
model = LPVSSRegressor(n_states=6, dt=data.dt, n_jobs=-1, random_state=0)
print(model.fit(data.X_train, data.y_train).summary())

# %%
# The linear model that served as the prior is the baseline to beat.

print(f"{'best-fit rate (%)':20}{'train':>8}{'test':>8}")
for name, estimator in ("linear", model.prior_), ("LPV", model):
    train = best_fit_rate(data.y_train, estimator.predict(data.X_train))
    test = best_fit_rate(data.y_test, estimator.predict(data.X_test))
    print(f"{name:20}{train:8.2f}{test:8.2f}")

# %%
# The band widens where the test input leaves the training data behind.

display = PredictionDisplay.from_estimator(model, data.X_test, data.y_test)
for axis, label in zip(display.axes_, ("x position (m)", "y position (m)"), strict=True):
    axis.set_ylabel(label)
plt.savefig("benchmark.png", dpi=150)
print("Saved benchmark.png")
