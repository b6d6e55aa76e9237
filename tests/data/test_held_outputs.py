"""A slow sensor whose log was filled forward."""

import numpy as np
import pandas as pd
import pytest

from sklpv import BLAEstimator
from sklpv._data.faults import hold_lengths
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


def held(y, length):
    return y[::length].repeat(length)[: len(y)]


def lengths(u, *outputs):
    return hold_lengths(Records.single(u, np.column_stack(outputs)))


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


def test_the_warning_names_the_output_and_its_remedy_works():
    (u, y, _), (u_new, _, truth) = record(0), record(1)
    log = pd.Series(held(y, 6), name="assay")
    with pytest.warns(DataWarning, match="assay repeats each reading for about 6 samples"):
        naive = BLAEstimator(random_state=0).fit(u, log)
    mended = BLAEstimator(random_state=0).fit(u, log.mask(log.diff() == 0))
    errors = [rms((model.predict(u_new) - truth)[60:]) for model in (mended, naive)]
    assert errors[0] < 0.02 < 0.1 < errors[1]
