"""Faults of a log: each gets a warning whose remedy works, and their look-alikes get none."""

import re

import numpy as np
import pandas as pd
import pytest

from sklpv import BLAEstimator
from sklpv._data import faults
from sklpv._estimation.records import Records
from sklpv.exceptions import DataWarning
from tests import cases
from tests.plants import rms

pytestmark = pytest.mark.filterwarnings("error::sklpv.exceptions.DataWarning")


def record(seed, n=900):
    rng = np.random.default_rng(seed)
    u = cases.steps(rng, 23, n)
    clean = cases.lag(u, 12, 2)
    return u[:, None], clean + 0.02 * rng.normal(size=n), clean


def fit(X, y, records=None, **options):
    return BLAEstimator(random_state=0, **options).fit(X, y, records=records)


def error(model, offset=0):
    u, _, truth = record(1)
    X = (
        pd.DataFrame(u, columns=model.feature_names_in_)
        if hasattr(model, "feature_names_in_")
        else u
    )
    return rms((model.predict(X) - offset - truth)[60:])


def held(y, length):
    return y[::length].repeat(length)[: len(y)]


def lengths(u, *outputs):
    return faults.hold_lengths(Records.single(u, np.column_stack(outputs)))


@pytest.mark.parametrize("length", [2, 5, 30])
def test_only_the_held_output_is_found(length):
    u, y, _ = record(length)
    assert lengths(u, y, held(y, length)) == [1, length]


def test_a_sensor_on_a_clock_of_its_own_is_found():
    u, y, _ = record(0)
    latest = (np.arange(len(y)) // 4.3 * 4.3).astype(int)
    assert lengths(u, y[latest]) == [4]


@pytest.mark.parametrize("seed", range(5))
def test_other_repeats_are_no_hold(seed):
    u, y, clean = record(seed)
    coarse, clipped, static = np.round(clean / 0.1) * 0.1, y.clip(-0.5, 0.5), 2 * u[:, 0]
    sparse = np.where(np.arange(len(y)) % 5, np.nan, y)
    assert lengths(u, coarse, clipped, static, sparse) == [1, 1, 1, 1]


def test_a_held_output():
    u, y, _ = record(0)
    log = pd.Series(held(y, 6), name="assay")
    with pytest.warns(DataWarning, match="assay repeats each reading for about 6 samples"):
        naive = fit(u, log)
    assert error(fit(u, log.mask(log.diff() == 0))) < 0.01 < 0.1 < error(naive)


@pytest.mark.parametrize("loss", ["squared_error", "robust"])
def test_a_frozen_sensor(loss):
    u, y, _ = record(0)
    y[300:420] = y[300]
    with pytest.warns(DataWarning, match="stands still in rows 300 to 419"):
        fit(u, y, loss=loss)
    y[300:420] = np.nan
    assert error(fit(u, y, loss=loss)) < 0.01


@pytest.mark.parametrize("seed", range(5))
def test_a_limit_a_dead_zone_and_a_coarse_sensor_are_not_frozen(seed):
    _, y, clean = record(seed)
    dead_zone = y - y.clip(-0.5, 0.5)
    for output in y.clip(-0.5, 0.5), dead_zone, np.round(clean / 0.5) * 0.5:
        assert not faults.frozen_stretches(output)


def test_a_logger_that_froze_whole():
    u, y, _ = record(0)
    u[300:420], y[300:420] = u[300], y[300]
    with pytest.warns(DataWarning, match="stands still in rows 300 to 419"):
        fit(u, y)


@pytest.mark.parametrize("step", [1e-2, 1e-4, 1e-12])
def test_a_quiet_plant_that_settles_is_not_frozen(step):
    u = cases.steps(np.random.default_rng(0), 150, 1500)
    assert not faults.frozen_stretches(np.round(cases.lag(u, 3, 2) / step) * step)


@pytest.mark.parametrize("loss", ["squared_error", "robust"])
def test_zeros_for_lost_readings(loss):
    u, y, _ = record(0)
    log = np.where(np.random.default_rng(0).uniform(size=len(y)) < 0.2, 0, y + 3)
    with pytest.warns(DataWarning, match="leaps to 0 and back"):
        naive = fit(u, log, loss=loss)
    mended = fit(u, np.where(log == 0, np.nan, log), loss=loss)
    assert error(mended, offset=3) < 0.01 < 0.1 < error(naive, offset=3)


def test_a_pump_that_is_switched_off_has_no_dropouts():
    u, y, _ = record(0)
    flow = np.where(u[:, 0] > -0.3, y + 3, 0)
    assert not faults.dropouts(flow, errors=np.diff(flow, prepend=0)).any()


def test_a_fault_code_in_an_input_is_named_by_its_rows_of_x():
    u, y, _ = record(0)
    X, kept = pd.DataFrame({"valve": u[:, 0]}), np.delete(np.arange(len(y)), [50, 51, 52])
    X.iloc[[400, 401]] = -999
    with pytest.warns(DataWarning, match=r"valve lies far outside its range in row\(s\) 397, 398,"):
        naive = fit(X.iloc[kept], y[kept])
    mended = fit(X.mask(X == -999).interpolate().iloc[kept], y[kept])
    assert error(mended) < 0.01 < 0.5 < error(naive)


@pytest.mark.parametrize("time_constant", [2, 15, 60])
def test_a_pulse_test_has_no_wild_inputs(time_constant):
    rng = np.random.default_rng(time_constant)
    u = 0.01 * rng.normal(size=(900, 1))
    u[[200, 600]] = 5
    y = cases.lag(u[:, 0], time_constant, time_constant) + 0.05 * rng.normal(size=900)
    assert not faults.wild_inputs(Records.single(u, y[:, None])).any()
    assert faults.wild_inputs(Records.single(u[::-1], y[:, None])).sum() == 2


def test_experiments_that_were_joined_without_labels():
    (u, y, _), rows = record(0), np.r_[:200, 330:900]
    with pytest.warns(DataWarning, match=r"jumps in row\(s\) 200,"):
        fit(u[rows], y[rows])
    assert error(fit(u[rows], y[rows], records=rows >= 330)) < 0.01


def test_a_sensor_that_was_reset():
    u, y, _ = record(0)
    after = np.arange(len(y)) >= 500
    with pytest.warns(DataWarning, match=r"jumps in row\(s\) 500,"):
        naive = fit(u, y - 1 + after)
    u_new, _, truth = record(1)
    mended = fit(np.column_stack([u, after]), y - 1 + after)
    assert rms((mended.predict(np.column_stack([u_new, np.ones(900)])) - truth)[60:]) < 0.01
    assert error(naive) > 0.1


def test_an_output_whose_clock_runs_early():
    (u, y, _), (u_new, _, truth) = record(0), record(1)
    early = pd.Series(y).shift(-6)
    with pytest.warns(DataWarning, match="before the inputs that explain it") as caught:
        fit(u, early)
    shift = int(re.search(r"shift\((\d+)\)", str(caught[0].message))[1])
    mended = fit(u, early.shift(shift))
    assert rms((mended.predict(u_new) - np.roll(truth, shift - 6))[60:]) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_is_no_early_clock(seed):
    assert fit(*cases.under_pi_control(seed, amplitude=0.1, dither=0.03)).selection_.feedback
