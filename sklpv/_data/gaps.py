"""Decide which gaps in a log are bridged, and where a new record starts."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sklpv._data.calendars import CALENDARS, ROWS, SECONDS, Clock
from sklpv._data.grid import find_grid
from sklpv._typing import Array
from sklpv.exceptions import DataWarning

SHORT_GAP = 10  # missing samples
_DISORDER = 0.2  # the share of steps that may go backwards, as between stacked experiments
_LATE = 8  # rows by which one may be out of order
_UNITS = 1.0, 60.0  # in seconds, to which loggers round their stamps
_MANY, _EVEN = 20, 0.4  # random losses have spacings with a spread of over 0.7 of their mean
_MAX_BRIDGED = 10_000_000  # samples


@dataclass(frozen=True)
class Sampling:
    """What was made of the time stamps. A fitted model keeps it, as plain data."""

    calendar: str | None = None  # None if there were no stamps to go by
    step: float | None = None  # in seconds, or in row numbers
    max_gap: int = SHORT_GAP
    n_bridged: int = 0  # samples
    n_cuts: int = 0  # records started by a gap, or by time going back
    n_moved: int = 0  # rows with a stray, late or repeated stamp
    n_clock_changes: int = 0
    changes_only: bool = False
    fault: str | None = None  # why the stamps were set aside

    def __post_init__(self) -> None:
        if (
            self.calendar not in (*CALENDARS, None)
            or not (self.step is None or 0 < self.step < np.inf)
            or not 0 <= self.max_gap < np.inf
        ):
            raise ValueError(f"{self} describes no time grid")


class Rules(NamedTuple):
    """What is known of time before the stamps are read."""

    max_gap: int | None = None  # None is automatic
    expected: Sampling = Sampling()
    # Release 0.1.0 started a record at every gap, and its models have a state for each.
    old_keys: frozenset[str] | None = None


def count_samples(clock: Clock, rules: Rules, X: Array | None) -> tuple[Array, Sampling]:
    """Return the samples from each row's predecessor to it, with NaN where a record starts."""
    steps, expected = clock.steps, rules.expected
    inside = ~np.isnan(steps)
    consecutive = np.where(inside, 1.0, np.nan)
    limit = expected.max_gap if rules.max_gap is None else rules.max_gap
    if not inside.any():
        return consecutive, Sampling(clock.calendar, max_gap=limit)
    if np.mean(steps[inside] <= 0) > _DISORDER:
        _warn(
            "The rows of X are not in time order: its index is shuffled, reversed or repeats, as "
            "after train_test_split or KFold with shuffle=True. Rows are taken as consecutive "
            "samples, so sort them by time, or split with shuffle=False."
        )
        return consecutive, Sampling(max_gap=limit, fault="out of order")
    steps, n_strays = _without_strays(steps)
    if clock.calendar != ROWS:
        _refuse_mixed_rates(steps)
    comparable = (expected.calendar == ROWS) == (clock.calendar == ROWS)
    grid = find_grid(steps, expected.step if comparable else None)
    if grid is None:
        _warn(
            "The time index of X is irregular: its steps are not multiples of one sampling time. "
            "Rows are taken as evenly spaced, so resample them to a fixed rate."
        )
        consecutive[(steps <= 0) | (steps > 10 * np.nanmedian(steps))] = np.nan
        n_cuts = int(np.isnan(consecutive[inside]).sum())
        return consecutive, Sampling(max_gap=limit, n_cuts=n_cuts, fault="irregular")

    counts = _without_bursts(grid.counts)
    changed = None if X is None else np.count_nonzero(np.diff(X, axis=0, prepend=X[:1]), axis=1) > 0
    long_holds = None if rules.max_gap is not None else _longest_hold(counts, changed)
    limit = max(limit, long_holds or 0)
    counts[(counts > limit + 1) | _restarts(counts)] = np.nan
    n_bridged = int(np.nansum(counts[counts != 0] - 1))
    if n_bridged > max(_MAX_BRIDGED, SHORT_GAP * len(counts)):
        raise ValueError(
            f"Bridging the gaps in X, of up to {np.nanmax(counts) - 1:,.0f} samples, would add "
            f"{n_bridged:,} samples to its {len(counts):,} rows. Lower max_gap, or resample X."
        )
    sampling = Sampling(
        clock.calendar,
        grid.step,
        limit,
        n_bridged,
        int(np.isnan(counts[inside]).sum()),
        n_strays + int(np.sum(counts <= 0)),
        clock.n_changes,
        long_holds is not None,
    )
    if changed is not None:
        _warn_of_rounding(counts, sampling)
        _warn_of_guesses(counts, changed, sampling)
    return counts, sampling


def _refuse_mixed_rates(steps: Array) -> None:
    """A record that skips samples throughout, and evenly, lost none: its rate is another."""
    rates = []
    for run in np.split(steps, np.flatnonzero(~(steps >= 0))):
        if len(run) > 20:
            even = run[1:][np.abs(run[1:] - np.median(run[1:])) < 0.25 * np.median(run[1:])]
            rates += [even.mean()] if len(even) > 0.8 * len(run) else []
    if rates and max(rates) > 1.05 * min(rates):
        raise ValueError(
            f"The records of X have different rates: one is sampled every {min(rates):g} s, and "
            f"another every {max(rates):g} s. Resample them to one rate."
        )


def _without_strays(steps: Array) -> tuple[Array, int]:
    """Put a row whose stamp is far from both its neighbours' between them, if they leave room."""
    usual, steps = np.median(steps[steps > 0]), steps.copy()
    across = steps[:-1] + steps[1:]
    far = np.minimum(np.abs(steps[:-1]), np.abs(steps[1:])) > _LATE * usual
    rows = np.flatnonzero(far & (across > 1.5 * usual) & (across < SHORT_GAP * usual))
    steps[rows], steps[rows + 1] = usual, across[rows] - usual
    return steps, len(rows)


def _without_bursts(counts: Array) -> Array:
    """Rows that a busy logger stamped late, all at once, belong in the gap before them."""
    counts = counts.copy()
    edges = np.flatnonzero(np.diff(counts == 0, prepend=False, append=False))
    for first, end in edges.reshape(-1, 2):
        if counts[first - 1] > end - first:
            counts[first - 1] -= end - first
            counts[first:end] = 1
    return counts


def _restarts(counts: Array) -> Array:
    """Where time goes back, but for a row that comes late and fills a hole."""
    restarts, positions = counts < 0, np.nancumsum(counts)
    for row in np.flatnonzero(restarts & (counts >= -_LATE)):
        window = slice(max(row - _LATE - 1, 0), row)
        before = positions[window]
        unbroken = np.all(np.abs(counts[window][1:]) <= _LATE + 1)
        restarts[row] = not (unbroken and positions[row] > before[0]) or positions[row] in before
    return restarts


def _longest_hold(counts: Array, changed: Array | None) -> int | None:
    """In a log of changes, a gap says that nothing happened. Return how long one may be.

    Such a log has many gaps, long ones among them, and inputs that mostly stand still. A logger
    that works in bursts has long gaps only, and few.
    """
    missing = counts[counts > 1] - 1
    share = len(missing) / np.sum(counts > 0)
    common = np.sum(missing > 3) >= max(3, 0.1 * len(missing))
    beyond_chance = np.sum(missing > 5) >= max(3, 2 * len(missing) * share**5)  # of random losses
    if share < 0.05 or not (common or beyond_chance):
        return None
    if share < 0.25 and np.mean(missing <= SHORT_GAP) < 0.2:
        return None
    if changed is not None and 2 * np.sum(changed[counts == 1]) > np.sum(counts == 1):
        return None
    usual = [np.quantile(missing, 0.9, method="lower")]
    # The longest quiet spells are those that a change of the input ends.
    spells = missing[:0] if changed is None else missing[changed[counts > 1]]
    if len(spells) >= 3:
        usual.append(np.quantile(spells, 0.5, method="lower"))
    affordable = [10 * n for n in usual if missing[missing <= 10 * n].sum() <= 1000 * len(counts)]
    return int(max(affordable)) if affordable else None


def _warn_of_rounding(counts: Array, sampling: Sampling) -> None:
    """In stamps cut to whole units, a slightly slower logger skips at even intervals."""
    if sampling.calendar != SECONDS or sampling.step not in _UNITS:
        return
    spacings = np.diff(min((np.flatnonzero(counts == n) for n in (1, 2)), key=len))
    if len(spacings) >= _MANY and spacings.std() < _EVEN * spacings.mean():
        period = sampling.step * counts[(counts == 1) | (counts == 2)].mean()
        _warn(
            f"X seems to lose samples at even intervals, and is read with a step of "
            f"{sampling.step:g} s. If its stamps were rounded, and it lost none, pass X without "
            f"its time, and dt={period:.3g}."
        )


def _warn_of_guesses(counts: Array, changed: Array, sampling: Sampling) -> None:
    n_rows, single = len(counts), counts == 1
    if sampling.n_cuts > max(_DISORDER * n_rows, 1):
        _warn(
            f"The index of X has {sampling.n_cuts} gaps of more than {sampling.max_gap} samples "
            f"in {n_rows} rows, and each starts a new record. If the inputs stood still during "
            "them, raise max_gap. If rows were dropped for a missing output, keep them, with NaN "
            "in y."
        )
    if (
        sampling.n_bridged > max(0.1 * n_rows, SHORT_GAP)
        and 2 * changed[single].sum() > single.sum()
    ):
        _warn(
            f"X lacks {sampling.n_bridged} samples between its {n_rows} rows. Its inputs are held "
            "over those gaps, although they change at most samples. If rows were dropped for a "
            "missing output, keep them, with NaN in y. Otherwise put them back, with interpolated "
            "inputs and NaN in y, or set max_gap=0 to start a new record at each gap."
        )
    if (clashes := (counts == 0) & changed).any():
        _warn(
            f"{clashes.sum()} row(s) of X fall on the same sample as the row before, with other "
            "inputs. The last row of each sample counts. If they are samples of their own, give "
            "them finer time stamps, or pass X without its time."
        )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
