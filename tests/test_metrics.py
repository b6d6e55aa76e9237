from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from sklpv import metrics
from sklpv.datasets import make_msd, simulate_msd
from sklpv.diagnostics import residual_correlations
from tests import plants
from tests.forecasting.cases import model_of, new_record

NAN = np.nan
REFERENCE = Path(__file__).parents[2] / "shared" / "data" / "msd.npz"


def test_metrics_equal_their_closed_forms_and_skip_missing_entries():
    y, mean, std = (
        np.array([[1, 2], [-1, -2], [NAN, NAN]]),
        np.array([[0, 2], [0, -2], [9, 9]]),
        np.full((3, 2), 0.5),
    )
    assert metrics.best_fit_rate(y, mean) == pytest.approx(100 * (1 - np.sqrt(2 / 10)))
    assert_allclose(metrics.best_fit_rate(y, mean, multioutput="raw_values"), [0, 100])
    assert metrics.root_mean_squared_error(y, mean) == pytest.approx(np.sqrt(0.5))
    assert metrics.coverage(y, mean, std) == 0.5
    assert metrics.log_predictive_density(y, mean, std) == pytest.approx(
        norm.logpdf([1, 0], scale=0.5).mean()
    )


def test_the_region_uses_the_correlation_and_the_measured_outputs_only():
    y, covariance = (
        np.array([[2, 2], [1, -1], [2.1, NAN], [1.9, NAN]]),
        np.tile([[1, 0.9], [0.9, 1]], (4, 1, 1)),
    )
    assert list(metrics.in_confidence_region(y, np.zeros((4, 2)), covariance)) == [
        True,
        False,
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("y", "mean", "message"),
    [
        ([1, 2], [1, 2, 3], "shape"),
        ([1, 2], [1, NAN], "NaN"),
        ([1, 1], [1, 2], "constant"),
        ([NAN], [1], "all NaN"),
    ],
)
def test_an_undefined_metric_is_an_error(y, mean, message):
    with pytest.raises(ValueError, match=message):
        metrics.best_fit_rate(y, mean)


def test_tables_with_their_columns_in_another_order_are_refused():
    y = pd.DataFrame({"level": [1.0, 2.0], "flow": [10.0, 30.0]})
    with pytest.raises(ValueError, match=r"y_pred are \['flow', 'level'\].*Reorder"):
        metrics.root_mean_squared_error(y, y[["flow", "level"]])
    with pytest.raises(ValueError, match="y_std are"):
        metrics.coverage(y, y, y[["flow", "level"]])
    assert metrics.root_mean_squared_error(y, (y + 1).add_suffix("_predicted")) == 1


def test_the_scorer_sets_the_state_from_the_warmup_and_does_not_score_it(fitted_lpv):
    u, y = (signal[50:] for signal in plants.record(plants.nonlinear, 150, 3))
    mean, std = fitted_lpv.predict(u, y_init=y[:10], return_std=True)
    for name, results in ("best_fit_rate", [mean]), ("log_predictive_density", [mean, std]):
        expected = getattr(metrics, name)(y[10:], *(result[10:] for result in results))
        assert metrics.make_simulation_scorer(10, metric=name)(fitted_lpv, u, y) == pytest.approx(
            expected
        )
    with pytest.raises(ValueError, match="nothing to score"):
        metrics.make_simulation_scorer(100)(fitted_lpv, u, y)


def test_residual_correlations_find_a_missed_input_at_its_lag_and_nothing_else(fitted_lpv):
    u, y = plants.record(plants.nonlinear, 3000, 2)
    clean = residual_correlations(fitted_lpv, u, y)
    assert np.mean(np.abs(clean.cross_correlation) > clean.cross_correlation_bound) < 0.15
    assert np.mean(np.abs(clean.autocorrelation[1:]) > clean.autocorrelation_bound) < 0.2
    y += 0.02 * np.roll(u[:, 0], 7)
    found, errors = residual_correlations(fitted_lpv, u, y), y - fitted_lpv.predict(u)
    assert found.cross_lags[np.argmax(found.cross_correlation)] == 7
    assert found.cross_correlation.max() == pytest.approx(
        np.corrcoef(errors[7:], u[:-7, 0])[0, 1], abs=0.005
    )


def test_with_a_disturbance_model_the_innovations_are_tested():
    model, (u, y) = model_of("innovation"), new_record("innovation", 2000, lost=0.05)

    def beyond_chance(found):
        return np.mean(np.abs(found.autocorrelation[1:]) > found.autocorrelation_bound)

    white, coloured = (residual_correlations(model, u, y, kind=k) for k in ("auto", "simulation"))
    assert (white.kind, coloured.kind) == ("innovation", "simulation")
    assert beyond_chance(white) < 0.15 < 0.3 < beyond_chance(coloured)
    assert np.mean(np.abs(white.cross_correlation) > white.cross_correlation_bound) < 0.1
    y[:, 1] += 0.05 * np.roll(u[:, 0], 7)
    missed = residual_correlations(model, u, y, y_init=y[:10])
    assert missed.cross_lags[np.argmax(missed.cross_correlation[:, 1, 0])] == 7
    assert residual_correlations(model_of("none"), u, y).kind == "simulation"
    with pytest.raises(ValueError, match="kind must be"):
        residual_correlations(model, u, y, kind="forecast")


def test_the_benchmark_has_the_papers_sizes_and_noise_level():
    data = make_msd(random_state=0)
    assert (data.X_train.shape, data.y_test.shape, data.dt) == ((3460, 2), (600, 2), 0.05)
    snr = np.mean(data.w_train**2, axis=0) / np.var(data.y_train - data.w_train, axis=0)
    assert_allclose(10 * np.log10(snr), 35, atol=0.3)


@pytest.mark.skipif(not REFERENCE.exists(), reason="needs a record from an independent simulator")
def test_the_benchmark_agrees_with_an_independent_simulator():
    reference = np.load(REFERENCE)
    assert_allclose(simulate_msd(reference["u_train"]), reference["w_train"], atol=1e-9, rtol=0)
