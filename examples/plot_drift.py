"""
Forecast a plant that drifts
============================

A heater warms a room by 2 °C for each kilowatt, while the weather, which nobody
logged, moves the temperature about as much. A disturbance model keeps the weather
out of the gain, and lets the measured past improve a forecast.
"""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from sklpv import LPVSSRegressor, plotting
from sklpv.analysis import operating_point

rng = np.random.default_rng(0)
power = rng.uniform(0, 2, 75).repeat(20)
weather = np.cumsum(0.04 * rng.normal(size=1500))
temperature = 18 + lfilter([0, 0.2], [1, -0.9], power) + weather + 0.03 * rng.normal(size=1500)
X, y = pd.DataFrame({"power (kW)": power}), pd.Series(temperature, name="temperature (°C)")
X_train, y_train, X_test, y_test = X[:1000], y[:1000], X[1000:], y[1000:]

model = LPVSSRegressor(random_state=0).fit(X_train, y_train)
print(model.summary())

# %%
# A model that takes the weather for white noise knows the gain far less well.

white = LPVSSRegressor(n_scheduling=0, disturbance="none", random_state=0).fit(X_train, y_train)
for name, estimator in ("with a disturbance model", model), ("without", white):
    point = operating_point(estimator, u=[1.0])
    print(f"gain {name}: {point.gain.item():.2f} ± {point.gain_std.item():.2f} °C/kW")

# %%
# The fit chose its structure on held-out blocks of the training data.

plotting.SelectionDisplay.from_estimator(model)

# %%
# The first 100 outputs tell where the weather stands. After them the band grows,
# as the weather wanders off unseen.

plotting.PredictionDisplay.from_estimator(model, X_test, y_test, y_init=y_test[:100])

# %%
# A forecast that keeps reading the thermometer stays close.

plotting.PredictionDisplay.from_estimator(model, X_test, y_test, horizon=10)

# %%
# Its one-step errors, the innovations, are white: the past holds nothing more to use.

plotting.ResidualCorrelationDisplay.from_estimator(model, X_test, y_test)

# %%
# A service takes one sample at a time, and pickles its filter to survive a restart.
# Here it compares two plans for the next 40 samples.

live = model.make_filter()
for kilowatts, degrees in zip(power[-100:], temperature[-100:], strict=True):
    live.update(kilowatts, degrees)
live = pickle.loads(pickle.dumps(live))

figure, axis = plt.subplots(figsize=(9, 3), layout="constrained")
axis.plot(np.arange(-100, 0), temperature[-100:], ".", color="0.2", markersize=3, label="measured")
for plan in 0.0, 2.0:
    mean, std = live.forecast(np.full((40, 1), plan), return_std=True)
    axis.plot(mean, label=f"at {plan:g} kW")
    axis.fill_between(range(40), mean - 1.96 * std, mean + 1.96 * std, alpha=0.25)
axis.set(xlabel="samples from now", ylabel=y.name)
axis.legend()
