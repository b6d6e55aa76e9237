"""Warn of what an experiment cannot show, or shows and the model leaves out."""

import warnings

import numpy as np

from sklpv._estimation.fitting import Settings
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear.excitation import common_period, excitation_orders
from sklpv._linear.feedback import Loop
from sklpv._linear.nonlinearity import LEVEL, p_value
from sklpv._model.units import Units
from sklpv._typing import Array
from sklpv._uncertainty.identified import Identified
from sklpv.exceptions import DataWarning, DivergenceWarning

_MOST_LAG_PER_STATE = 8  # rows; no fewer states can stand in for a dead time
_WORSE = 2.0  # times the training error
_SWIFT = 0.5  # of an output's spread, by which it moves from one reading to the next


def warn_of_doubtful_data(
    records: Records, names: tuple[str, ...], n_states: int, loop: Loop
) -> None:
    """`names` are those of the inputs."""
    orders = excitation_orders(records, len(names))
    enough = min(max(2 * n_states, 3), 5)
    if poor := [name for name, order in zip(names, orders, strict=True) if order < enough]:
        warnings.warn(
            f"Poor excitation: {', '.join(poor)} is constant or holds too few frequencies to "
            "identify the dynamics, so expect wide bands on other inputs. Record a richer "
            "input, such as noise, steps or a sweep.",
            DataWarning,
            stacklevel=2,
        )
    if records.moves_only_between:
        warnings.warn(
            "Poor excitation: the inputs differ between records, but never move within one. Such "
            "records give the static gains and the poles, and not how a response sets in. Begin "
            "each log a few rows before its step.",
            DataWarning,
            stacklevel=2,
        )
    if (period := common_period(records)) > 1 and _moves_swiftly(records.y):
        warnings.warn(
            f"The outputs are read in step with the inputs' moves, on a clock of {period} rows. "
            "Such records do not show the response between readings, so do not trust the dead "
            "time, the means or the bands there. Vary the times of the readings, or keep only the "
            "rows that have one.",
            DataWarning,
            stacklevel=2,
        )
    if loop.hidden:
        warnings.warn(
            "The input is an exact function of the output, as under feedback with a constant set "
            "point. Such a loop hides the plant: the data show only the controller, so do not "
            "trust the gains. Record changes of the set point, or add a dither to the input.",
            DataWarning,
            stacklevel=2,
        )


def _moves_swiftly(y: Array) -> bool:
    readings = (column[np.isfinite(column)] for column in y.T)
    return any(len(r) > 1 and np.diff(r).std() > _SWIFT * r.std() for r in readings)


def warn_of_late_paths(lags: tuple[int, ...], n_states: int, names: tuple[str, ...]) -> None:
    """Only of those that the model has far too few states to hold."""
    for lag, name in zip(lags, names, strict=False):
        if lag > _MOST_LAG_PER_STATE * n_states:
            warnings.warn(
                f"{name} seems to act a second time, {lag} samples later, and the linear model "
                "leaves that out. If the plant has such a path, give the column twice: each copy "
                "gets a dead time of its own.",
                DataWarning,
                stacklevel=2,
            )


def warn_of_curved_gain(slowest: float) -> None:
    if np.isfinite(slowest):
        warnings.warn(
            "Poor excitation: the inputs seldom return to a level, so a slow mode and a gain that "
            "changes with the level fit almost alike. The fit took the second, kept its time "
            f"constants under {slowest:.0f} samples, and widened its bands. To tell the two apart, "
            "step both up and down, or hold a level for longer.",
            DataWarning,
            stacklevel=2,
        )


def warn_of_constant_scheduling(records: Records, units: Units) -> None:
    spans = np.ptp(records.v[:, len(units.input_names) :], axis=0)
    names = [units.feature_names[k] for k in units.scheduling_columns]
    if constant := [name for name, span in zip(names, spans, strict=True) if span == 0]:
        warnings.warn(
            f"Poor excitation: {', '.join(constant)} is constant, so the fit cannot learn how it "
            "schedules the plant, and the bands hold only at that value. Record other values.",
            DataWarning,
            stacklevel=2,
        )


def warn_of_unstable_plant() -> None:
    warnings.warn(
        "The plant looks unstable, and recorded under feedback. A model that is fitted to a free "
        'run cannot be trusted then: use disturbance="auto", and give no noise_covariance.',
        DivergenceWarning,
        stacklevel=2,
    )


def warn_of_new_nonlinearity(
    before: Identified, linear: Identified, template: Structure, raw: Records, settings: Settings
) -> None:
    """For a warm start. The test alone would also flag a small mode that the model lacks."""
    if not np.any(linear.residual_std > _WORSE * before.residual_std):
        return
    records = raw.delayed(linear.delay, linear.pasts)
    if 0 < p_value(linear.fit, template, records, settings) < LEVEL:
        warnings.warn(
            "These records show a nonlinearity, but warm_start keeps the linear model of the first "
            "fit. Set warm_start=False to search for a nonlinear one.",
            DataWarning,
            stacklevel=2,
        )
