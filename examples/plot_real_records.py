"""
Records as they come
====================

Three runs of a heater, in a pandas DataFrame, with lost rows, lost readings,
spikes and a fan whose speed changes how fast it cools. Cross-validation by run
chooses the order, and the model is saved.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut

import sklpv
from sklpv.metrics import make_simulation_scorer
from sklpv.plotting import PredictionDisplay

rng = np.random.default_rng(0)


def run(day: str, n_samples: int) -> pd.DataFrame:
    power = 500.0 * (rng.uniform(size=n_samples // 20) < 0.5).repeat(20)
    fan = rng.uniform(600, 1800, size=n_samples // 100).repeat(100)
    coil, air, readings = rng.uniform(20, 60), rng.uniform(20, 40), []
    for watts, rpm in zip(power, fan, strict=True):
        readings.append(air + 0.2 * rng.normal())
        coil, air = (
            coil + 0.01 * watts - 0.1 * (coil - air),
            air + 0.05 * (coil - air) - rpm / 2e4 * (air - 20),
        )
    table = pd.DataFrame(
        {"run": day, "power (W)": power, "fan (rpm)": fan, "temperature (°C)": readings},
        index=pd.date_range(day, periods=n_samples, freq="2s"),
    )
    table.loc[rng.uniform(size=n_samples) < 0.05, "temperature (°C)"] = np.nan
    table.loc[rng.uniform(size=n_samples) < 0.01, "temperature (°C)"] = 0.0
    return table[rng.uniform(size=n_samples) > 0.02]


log = pd.concat([run("2025-03-03", 500), run("2025-03-04", 900), run("2025-03-07", 700)])
X, y = log[["power (W)", "fan (rpm)"]], log["temperature (°C)"]

# %%
# The fan is no input: it schedules the model. The spikes call for the robust loss,
# and for a score that they cannot dominate. The summary says how many lost rows were bridged.

model = sklpv.LPVSSRegressor(
    scheduling_features=["fan (rpm)"],
    scheduling_map="measured",
    loss="robust",
    n_restarts=2,
    random_state=0,
)
scorer = make_simulation_scorer(warmup=30, metric=lambda y, mean: -np.nanmedian(np.abs(y - mean)))
search = GridSearchCV(model, {"n_states": [1, 2]}, cv=LeaveOneGroupOut(), scoring=scorer)
with sklearn.config_context(enable_metadata_routing=True):
    search.fit(X, y, records=log["run"], groups=log["run"])
print(search.best_estimator_.summary())

# %%
# A saved model keeps its bands. The first minute of a new run sets its state.

with tempfile.TemporaryDirectory() as folder:
    sklpv.save(search.best_estimator_, Path(folder) / "heater.sklpv")
    loaded = sklpv.load(Path(folder) / "heater.sklpv")

new = run("2025-04-01", 400)
PredictionDisplay.from_estimator(loaded, new[X.columns], new[y.name], y_init=new[y.name][:30])
