"""Levenberg-Marquardt, with steps that bend along the cost's curved valleys."""

from collections.abc import Callable

import numpy as np

from sklpv._estimation.normal_equations import NormalEquations, Point
from sklpv._estimation.objective import X0_VARIANCE, Evaluation, Objective, Solution
from sklpv._estimation.solvers import trust_region
from sklpv._typing import Array

_MAX_TRIALS = 12
_MAX_CORRECTIONS = 3
_GOOD_ENOUGH = 0.5  # of the predicted gain; such a step is not corrected
MIN_DAMPING = 1e-3  # the prior's precision is in the Hessian anyway


def minimise(
    objective: Objective,
    current: Evaluation,
    max_iter: int,
    min_gain: float,
    damping: float | None = None,
    on_iteration: Callable[[], object] = lambda: None,
) -> Solution:
    """Descend until two iterations running lower the cost by less than `min_gain`."""
    equations, stalled = None, 0
    for iteration in range(1, max_iter + 1):
        equations = objective.normal_equations(current, thinned=True)
        on_iteration()
        if not equations.is_finite():
            return Solution(current, iteration, False)
        metric, curvature = trust_region.metric(
            objective.structure, equations.theta_theta, objective.prior.variance
        )
        before = damping or 1e-3 * curvature
        better, damping = _step(objective, current, equations, metric, before)
        if better is current:
            return Solution(current, iteration, True, equations)
        # A small gain from a step that only the damping held back is no sign of the end.
        held_back = damping < before / 2 and damping > 1
        stalled = stalled + 1 if current.cost - better.cost < min_gain and not held_back else 0
        current = better
        if stalled == 2:
            return Solution(current, iteration, True, equations, damping)
    return Solution(current, max_iter, False, equations, damping)


def _step(
    objective: Objective,
    current: Evaluation,
    equations: NormalEquations,
    metric: Array,
    damping: float,
) -> tuple[Evaluation, float]:
    """Raise the damping until a step lowers the cost."""
    for attempt in range(_MAX_TRIALS):
        trial, predicted = _bent_step(objective, current, equations, metric, damping)
        if trial.cost < current.cost:
            ratio = min((current.cost - trial.cost) / predicted, 1.0)
            return trial, max(damping * max(0.3, 1 - (2 * ratio - 1) ** 3), MIN_DAMPING)
        damping *= 3 * 2**attempt
    return current, damping


def _bent_step(
    objective: Objective,
    current: Evaluation,
    equations: NormalEquations,
    metric: Array,
    damping: float,
) -> tuple[Evaluation, float]:
    """Return the damped step's end, and the gain that the quadratic model predicted.

    Where the model's curvature spoils the step, solve the same equations again
    for the residuals found at its end. This is geodesic acceleration to higher
    order, and costs a simulation and an adjoint pass instead of a Jacobian.
    """
    theta_damping, x0_damping = damping * metric, damping / X0_VARIANCE
    factors = equations.factor(theta_damping, x0_damping)

    def damp(step: Point) -> Point:
        return Point(theta_damping @ step.theta, x0_damping * step.x0)

    back = factors.solve(equations.gradient)
    predicted = max(back.dot(equations.gradient.plus(damp(back))) / 2, np.finfo(float).tiny)
    trial = objective.evaluate(current.point.plus(back, -1))
    for _ in range(_MAX_CORRECTIONS):
        if not 1e3 * current.cost > trial.cost > current.cost - _GOOD_ENOUGH * predicted:
            break
        corrected_back = back.plus(
            factors.solve(objective.gradient(trial, current).plus(damp(back), -1))
        )
        corrected = objective.evaluate(current.point.plus(corrected_back, -1))
        if corrected.cost >= trial.cost:
            break
        back, trial = corrected_back, corrected
    return trial, predicted
