"""The reading of time, which needs no fit."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sklpv import BLAEstimator
from sklpv.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error::sklpv.exceptions.DataWarning")
N = 600
K = np.arange(N)
STEPS = np.random.default_rng(0).uniform(size=N).repeat(15)


def read(X, records=None, **options):
    return BLAEstimator(**options)._read_first_inputs(X, records).layout


def indexed(index, records=None, **options):
    return read(pd.DataFrame({"u": STEPS[: len(index)]}, index=index), records, **options)


def kept(seed, share=0.03):
    keep = np.random.default_rng(seed).uniform(size=N) > share
    keep[0] = True
    return K[keep]


@pytest.mark.parametrize("period", [1.1, 1.25, 1.5, 1.7])
def test_stamps_cut_to_whole_seconds_get_a_warning_that_random_losses_do_not(period):
    rng = np.random.default_rng(0)
    with pytest.warns(DataWarning, match=f"stamps were rounded.*dt={period}"):
        indexed(np.floor(np.cumsum(period + rng.normal(0, 0.01, N))))
    assert indexed(np.cumsum(1.0 + (rng.uniform(size=N) < period - 1))).dt == 1


@pytest.mark.parametrize("share", [0, 0.03, 0.15])
@pytest.mark.parametrize("jitter", [0, 0.05, 0.2, 0.3])
def test_the_grid_is_found_under_jitter_and_lost_rows(jitter, share):
    for seed in range(10):
        k, rng = kept(seed, share), np.random.default_rng([seed, 1])
        layout = indexed(1.7e9 + 0.02 * (k + rng.uniform(-jitter, jitter, len(k))))
        assert_array_equal(layout.positions, k)
        assert layout.dt == pytest.approx(0.02, rel=2e-3)


@pytest.mark.parametrize("rate", [30, 128, 300, 400])
def test_stamps_rounded_to_milliseconds_lose_no_samples(rate):
    layout = indexed(pd.to_timedelta(np.rint(1000 * K / rate), unit="ms"))
    assert_array_equal(layout.positions, K)
    assert layout.dt == pytest.approx(1 / rate, rel=1e-3)


def test_a_loop_that_drifts_loses_no_samples():
    for seed in range(10):
        times = np.cumsum(np.random.default_rng(seed).uniform(0.8, 1.2, N))
        assert_array_equal(indexed(times).positions, K)


@pytest.mark.parametrize("n", [30, N])
def test_stamps_with_no_grid_get_a_warning(n):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        for steps in rng.uniform(0.4, 1.6, n), rng.exponential(size=n):
            with pytest.warns(DataWarning, match="irregular"):
                assert indexed(np.cumsum(steps)).dt is None


@pytest.mark.parametrize(
    ("missing", "max_gap", "n_records"),
    [(10, "auto", 1), (11, "auto", 2), (200, 200, 1), (200, 199, 2), (1, 0, 2)],
)
def test_a_gap_is_bridged_up_to_max_gap(missing, max_gap, n_records):
    assert len(indexed(np.r_[:100, 100 + missing : N], max_gap=max_gap).pieces) == n_records


def test_inputs_are_held_and_outputs_are_missing_on_the_grid():
    layout, values = indexed([0, 1, 2, 5, 6]), np.arange(5.0)
    assert_array_equal(layout.hold(values), [0, 1, 2, 2, 2, 3, 4])
    assert_array_equal(layout.to_grid(values), [0, 1, 2, np.nan, np.nan, 3, 4])
    assert_array_equal(layout.to_rows(layout.to_grid(values)), values)


@pytest.mark.parametrize("year", ["1970", "2200"])
@pytest.mark.parametrize("row", [0, 300, N - 1])
def test_a_stray_stamp_allocates_nothing(row, year):
    times = pd.date_range("2024", periods=N, freq="ms")
    layout = indexed(times.where(row != K, pd.Timestamp(year)))
    assert_array_equal(layout.positions, K)
    assert (layout.dt, len(layout.pieces)) == (0.001, 1 if row == 300 else 2)


def test_a_max_gap_that_would_fill_the_memory_is_refused():
    with pytest.raises(ValueError, match="Lower max_gap"):
        indexed(np.r_[:100, 10**12], max_gap=10**13)


@pytest.mark.parametrize(
    ("stamps", "samples"),
    [
        ([5, 6, 6, 7], [5, 6, 6, 7]),  # written twice
        ([5, 7, 6, 8], [5, 7, 6, 8]),  # swapped
        ([7, 7, 7, 8], [5, 6, 7, 8]),  # stamped late, all at once
    ],
)
def test_rows_that_are_repeated_or_late_stay_in_their_record(stamps, samples):
    head, tail = np.arange(5), np.arange(samples[-1] + 1, 40)
    layout = read(pd.DataFrame({"u": 1.0}, index=0.1 * np.r_[head, stamps, tail]))
    assert_array_equal(layout.positions, np.r_[head, samples, tail])


def test_different_rows_on_one_sample_get_a_warning():
    with pytest.warns(DataWarning, match="same sample"):
        indexed(np.r_[:15, 14:40])


def test_many_lost_rows_of_a_restless_input_get_a_warning():
    with pytest.warns(DataWarning, match="held"):
        read(pd.DataFrame({"u": np.sin(K)}).iloc[kept(0, 0.3)])


def test_an_outage_among_lost_rows_and_a_logger_in_bursts_are_no_logs_of_changes():
    k = kept(0, 0.1)
    assert len(indexed(k[(k < 200) | (k > 260)]).pieces) == 2
    assert len(indexed(K + 500 * (K // 15)).pieces) == N // 15


DAY = 86400
MONTH = 365.2425 * DAY / 12


@pytest.mark.parametrize("lost", [[], [7, 30, 31]])
@pytest.mark.parametrize(
    ("freq", "zone", "dt"),
    [
        ("D", "Europe/Amsterdam", DAY),
        ("D", "America/New_York", DAY),
        ("h", "Europe/Amsterdam", 3600),
        ("24h", "Europe/Amsterdam", DAY),
        ("W", "Europe/Amsterdam", 7 * DAY),
        ("28D", None, 28 * DAY),
        ("B", None, DAY),
        ("B", "Asia/Tokyo", DAY),
        ("MS", None, MONTH),
        ("ME", "Europe/Amsterdam", MONTH),
        ("BME", None, MONTH),
        ("QS", None, 3 * MONTH),
        ("YS", None, 12 * MONTH),
    ],
)
def test_calendars_are_regular(freq, zone, dt, lost):
    k = np.delete(np.arange(100), lost)
    layout = indexed(
        pd.date_range(
            "2024-03-09" if freq != "h" else "2024-03-29", periods=100, freq=freq, tz=zone
        )[k]
    )
    assert_array_equal(layout.positions, k)
    assert (layout.dt, len(layout.pieces)) == (pytest.approx(dt, rel=1e-9), 1)


@pytest.mark.parametrize("freq", ["h", "10min"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Amsterdam", "2024-03-30"),
        ("Europe/London", "2024-10-26"),
        ("America/Chicago", "2025-03-08"),
        ("America/Chicago", "2025-11-01"),
    ],
)
def test_a_clock_change_in_stamps_with_no_zone_is_undone(zone, start, freq):
    layout = indexed(pd.date_range(start, periods=N, freq=freq, tz=zone).tz_localize(None))
    assert_array_equal(layout.positions, K)
    assert (len(layout.pieces), layout.sampling.n_clock_changes) == (1, 1)


TIMES = pd.date_range("2024-03-12 22:00", periods=N, freq="30s")[kept(1)]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y%m%dT%H%M%S",
        " %Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M:%S UTC",
        "%H:%M:%S",
        "%I:%M:%S %p",
    ],
)
def test_text_is_read_as_time_where_its_spelling_is_unambiguous(spelling):
    text = list(TIMES.strftime(spelling))
    columns = {"t": text, "u": STEPS[: len(text)]}
    for layout in (
        indexed(text),
        *(read(f(columns)) for f in (pd.DataFrame, pl.DataFrame, pa.table)),
    ):
        assert_array_equal(layout.positions, kept(1))
        assert layout.dt == 30


def test_text_with_two_offsets_is_regular_across_the_clock_change():
    for freq, dt in ("h", 3600), ("D", DAY):
        times = pd.date_range("2024-03-29", periods=100, freq=freq, tz="Europe/Paris")
        layout = indexed(times.astype(str))
        assert (layout.dt, len(layout.sources)) == (dt, 100)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ([f"01/{k:02}/2024" for k in range(1, 13)], "day or the month"),
        (["2024-01-01", "2024-01-02", "n/a"], "'n/a' at row 2"),
        (["2024-01-01 00:00", "2024-01-01 01:00Z"], "only some have a zone"),
    ],
)
def test_text_that_may_be_misread_is_named_with_a_remedy(text, cause):
    with pytest.raises(ValueError, match=f"'stamp'.*{cause}.*to_datetime"):
        read(pd.DataFrame({"stamp": text, "u": 1.0}))
    with pytest.warns(DataWarning, match=f"'stamp'.*{cause}.*to_datetime"):
        indexed(pd.Index(text, name="stamp"))


@pytest.mark.parametrize(
    "column",
    [
        TIMES.time,
        TIMES.to_pydatetime().astype(object),
        TIMES.to_period("s"),
        (TIMES - TIMES[0]).astype(str),
        pd.Categorical(TIMES.astype(str)),
        pd.array(TIMES.time, pd.ArrowDtype(pa.time64("us"))),
        pd.array(TIMES - TIMES[0], pd.ArrowDtype(pa.duration("ms"))),
        pd.array(TIMES.tz_localize("Asia/Tokyo"), pd.ArrowDtype(pa.timestamp("s", "Asia/Tokyo"))),
    ],
    ids=lambda column: str(column.dtype),
)
def test_time_of_any_type_is_read_as_a_column_or_as_the_index(column):
    for layout in indexed(column), read(pd.DataFrame({"u": 1.0, "t": column})):
        assert_array_equal(layout.positions, kept(1))
        assert layout.dt == 30


def test_dates_are_read_in_every_library():
    columns = {"day": [datetime.date(2024, 1, k) for k in (1, 2, 3, 5, 6)], "u": [1.0] * 5}
    for frame in pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch:
        assert_array_equal(read(frame(columns)).positions, [0, 1, 2, 4, 5])


def test_labels_in_the_index_are_no_time():
    assert indexed([f"row {k}" for k in K]).dt is None
    assert indexed(pd.MultiIndex.from_arrays([TIMES, ["rig"] * len(TIMES)])).dt == 30


def test_row_numbers_leave_no_holes_between_interleaved_records():
    labels = np.random.default_rng(0).integers(3, size=N)
    layout = indexed(K, labels)
    assert (len(layout.sources), len(layout.pieces)) == (N, 3)


@pytest.mark.parametrize("slow", [0.2, 0.25, 1.0, 5.0])
@pytest.mark.parametrize("n_slow", [50, 300, 550])
def test_records_at_different_rates_are_refused(slow, n_slow):
    index = np.r_[0.1 * K[: N - n_slow], slow * K[:n_slow]]
    for records in None, N - n_slow <= K:
        with pytest.raises(ValueError, match="different rates"):
            indexed(index, records)


@settings(max_examples=300)
@given(
    steps=st.lists(st.sampled_from([1] * 12 + [2, 2, 3, 0, -1, -2, 0.5, 1.4, 12, 1e9, -1e9])),
    dt=st.sampled_from([None, 1.0, 0.5]),
    n_labels=st.integers(1, 3),
)
def test_any_stamps_give_each_row_a_sample_in_its_own_record(steps, dt, n_labels):
    rows = np.arange(len(steps) + 1)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        layout = indexed(np.cumsum([0.0, *steps]), rows * n_labels // len(rows), dt=dt)
    assert_array_equal(np.sort(np.concatenate([piece.rows for piece in layout.pieces])), rows)
    assert len(layout.sources) <= 1000 * len(rows)
    for piece in layout.pieces:
        assert set(layout.sources[piece.samples]) <= set(piece.rows)
        samples = layout.positions[piece.rows]
        assert (samples.min(), samples.max() + 1) == (piece.samples.start, piece.samples.stop)
