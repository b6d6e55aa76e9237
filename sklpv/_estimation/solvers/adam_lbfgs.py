"""The paper's solver: Adam to find a basin, then jaxopt's L-BFGS to reach its floor."""

import warnings
from collections.abc import Callable

import jax
import numpy as np

from sklpv._estimation.normal_equations import Point
from sklpv._estimation.objective import Evaluation, Objective, Solution
from sklpv._typing import Array

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces its retirement
    import jaxopt

_LEARNING_RATE = 1e-3
_MEMORY = 30
_WINDOW = 50  # L-BFGS steps that do about as much as one Gauss-Newton step


def minimise(
    objective: Objective,
    current: Evaluation,
    max_iter: int,
    min_gain: float,
    adam_steps: int = 0,
    on_iteration: Callable[[], object] = lambda: None,
) -> Solution:
    """Descend until `_WINDOW` steps together lower the cost by less than `min_gain`."""
    problem = _Flattened(objective, current)
    _adam(problem, adam_steps)
    costs = [problem.best.cost]

    def stalled() -> bool:
        return len(costs) > _WINDOW and costs[-_WINDOW - 1] - costs[-1] < min_gain

    def after_step(_: Array) -> None:
        on_iteration()
        costs.append(problem.best.cost)
        if stalled():
            raise StopIteration

    with jax.enable_x64(True):
        jaxopt.ScipyMinimize(
            fun=problem.value_and_gradient,
            value_and_grad=True,
            jit=False,  # the kernels are compiled already, chunk by chunk
            method="L-BFGS-B",
            maxiter=max_iter,
            callback=after_step,
            options={"maxcor": _MEMORY, "ftol": 0.0, "gtol": 0.0, "maxfun": 20 * max_iter + 50},
        ).run(problem.flatten(problem.best.point))
    n_iter = max(len(costs) - 1, 1)
    return Solution(problem.best, n_iter, stalled() or n_iter < max_iter)


class _Flattened:
    """The objective over one vector, which remembers the best point it has seen."""

    def __init__(self, objective: Objective, start: Evaluation) -> None:
        self.objective, self.best, self.ceiling = objective, start, 2 * start.cost + 1
        # Unknowns with a tight prior move in proportionally small steps.
        variance = np.append(objective.prior.variance, objective.x0_variance)
        self.unit = np.minimum(np.sqrt(variance), 1.0)

    def flatten(self, point: Point) -> Array:
        return np.append(*point) / self.unit

    def value_and_gradient(self, vector: Array) -> tuple[float, Array]:
        theta, x0 = np.split(np.array(vector) * self.unit, [len(self.best.point.theta)])
        trial = self.objective.evaluate(Point(theta, x0.reshape(self.best.point.x0.shape)))
        if trial.cost < self.best.cost:
            self.best = trial
        if trial.cost < self.ceiling:
            gradient = np.append(*self.objective.gradient(trial)) * self.unit
            if np.isfinite(gradient).all():
                return trial.cost, gradient
        # A diverging step meets a plateau, from which the line search backs away.
        return self.ceiling, np.zeros(len(vector))


def _adam(problem: _Flattened, n_steps: int) -> None:
    vector, rate = problem.flatten(problem.best.point), _LEARNING_RATE
    momentum, power = np.zeros_like(vector), np.zeros_like(vector)
    for k in range(1, n_steps + 1):
        cost, gradient = problem.value_and_gradient(vector)
        if cost >= problem.ceiling:
            vector, rate, momentum = problem.flatten(problem.best.point), rate / 2, 0 * momentum
            continue
        momentum += 0.1 * (gradient - momentum)
        power += 0.001 * (gradient**2 - power)
        vector = vector - rate * momentum / (1 - 0.9**k) / (np.sqrt(power / (1 - 0.999**k)) + 1e-8)
