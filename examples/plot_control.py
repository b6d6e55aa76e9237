"""
From records to a controller
============================

Identify the mass-spring-damper grid, design a regulator on the learned model,
and close the loop around the true system, which has 24 states. The same design
on the linear model runs beside it.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklpv import LPVSSRegressor, analysis
from sklpv.datasets import make_msd, step_msd

data = make_msd(random_state=0)
model = LPVSSRegressor(n_states=6, stable=True, dt=data.dt, n_jobs=-1, random_state=0)
model.fit(data.X_train, data.y_train)

# %%
# What can be proved of the model, and of how many models drawn from its posterior?

certificate = analysis.l2_gain(model, box=model.model_.scheduling_range)
print(certificate)
stability = analysis.quadratic_stability(model, box=model.model_.scheduling_range)
share = stability.share_covered(model.posterior_.sample(10, random_state=0))
print(f"One Lyapunov function covers {share:.0%} of the posterior draws.")

# %%
# The weights say that a displacement of 1 m costs as much as a force of 10 N.

weights = {"input_weight": 1 / 10**2, "disturbance_variance": 1.0, "noise_variance": 1e-4}
controllers = {
    "open loop": None,
    "linear design": analysis.synthesize_controller(model.prior_, **weights),
    "LPV design": analysis.synthesize_controller(model, **weights),
}

# %%
# A force near the grid's resonances pushes on the actuated mass for 40 s.

time = data.dt * np.arange(1400)
disturbance = 1.2 * np.sin(np.outer(time, [0.55, 0.75])) * (time < 40)[:, None]
sensor_noise = 0.01 * np.random.default_rng(0).normal(size=disturbance.shape)


def close_loop(controller: object) -> np.ndarray:
    plant, estimate, positions = np.zeros(24), np.zeros(6), []
    for t, push, noise in zip(time, disturbance, sensor_noise, strict=True):
        positions.append(plant[10:12])
        force = push
        if controller is not None:
            measured = plant[10:12] + noise
            force = push + controller.output(t, estimate, measured)
            estimate = controller.dynamics(t, estimate, measured)
        plant = step_msd(plant, force)
    return np.array(positions)


figure, axes = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
print(f"{'RMS position (m)':18}{'pushed':>9}{'last 5 s':>10}")
responses = {name: close_loop(controller) for name, controller in controllers.items()}
for (name, positions), colour in zip(responses.items(), ("0.6", "C1", "C0"), strict=True):
    pushed, settled = (np.sqrt(np.mean(positions[rows] ** 2)) for rows in (time < 40, time > 65))
    print(f"{name:18}{pushed:9.3f}{settled:10.3f}")
    for axis, position in zip(axes, positions.T, strict=True):
        axis.plot(time, position, color=colour, label=name)
axes[0].set_ylabel("x position (m)")
axes[1].set(xlabel="time (s)", ylabel="y position (m)")
axes[0].legend(loc="upper right")
