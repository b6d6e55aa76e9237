"""Whether a slow mode only stands in for a curved gain.

On a staircase or a ramp the input's level tells the time. A gain that grows with the level then
looks like a response that goes on growing, and a linear model explains it by a slow mode. That
ruins its static gain, and hides the nonlinearity from every test. A Hammerstein model, which has
the squares of the inputs too, needs no such mode.
"""

from dataclasses import replace

import numpy as np

from sklpv._linear.basis import Affine
from sklpv._selection.folds import is_long
from sklpv._selection.linear_search import LinearModel, LinearSearch
from sklpv._selection.report import Design
from sklpv._typing import Array

_SLOW = 8  # time constants; a record that holds fewer hardly shows the mode settle
_ROOM = 2.0  # on a time constant, since a curved gain often comes with a varying one
_LOOSEST = 1 / 3  # of the record; a Hammerstein model that needs more has a slow mode too
_TWO_LEVELS = 0.01  # of a square's variance; less is left of it where a line can replace it


def time_constant_limit(search: LinearSearch, model: LinearModel) -> float | None:
    """In rows, if the evidence favours a Hammerstein model without this one's slow mode."""
    n_rows, slowest = len(search.records), _time_constant(model)
    if search.given or is_long(search.records) or _SLOW * slowest < n_rows:
        return None
    straight = min(search.models.values(), key=lambda m: m.cost)
    curved = min(_hammerstein_models(search, straight.design), key=lambda m: m.cost, default=None)
    if curved is None or curved.cost >= straight.cost:
        return None
    limit = _ROOM * _time_constant(curved)
    return limit if limit < min(slowest, _LOOSEST * n_rows) else None


def _hammerstein_models(search: LinearSearch, design: Design) -> list[LinearModel]:
    """Of the same order and of one less, on the same rows."""
    records = search.data(design.delay)[0].without_inputs(search.idle)
    if not (squares := _squares(records.v)).size:
        return []
    records = replace(records, v=np.hstack([records.v, squares]))
    delay = (0,) * records.v.shape[1]
    template = replace(search.template, n_inputs=len(delay))
    wider = LinearSearch(
        template, records, search.settings, search.seed, search.workers, delay, search.forms
    )
    wider.idle = []
    orders = range(max(design.n_states - 1, 1), design.n_states + 1)
    return wider.fit_all([Design(n, design.disturbance, delay) for n in orders])


def _time_constant(model: LinearModel) -> float:
    """The longest, in rows, as the price on the poles reckons it."""
    A = Affine.unpack(model.fit.structure, model.fit.point.theta).A
    decay = (1 - np.abs(np.linalg.eigvals(A)).max() ** 2) / 2
    return float(1 / decay) if decay > 0 else np.inf


def _squares(u: Array) -> Array:
    """What each input's square adds to a line, for those with more than two levels."""
    z = u[:, np.ptp(u, axis=0) > 0]
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    squares = z**2 - 1 - z * np.mean(z**3, axis=0)
    return squares[:, squares.var(axis=0) > _TWO_LEVELS]
