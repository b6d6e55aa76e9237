import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

from sklpv import BLAEstimator, LPVSSRegressor
from sklpv._estimation.noise import drop_spikes
from sklpv.exceptions import DataWarning
from tests import plants
from tests.plants import NOISE, bla, inputs, lpv, noisy, record, rms


def test_the_linear_model_recovers_a_transfer_function():
    system = bla().fit(*record(plants.linear, 2000)).to_control()
    omega, true = np.linspace(0.01, 3, 50), control.tf([0.3, 0.15], [1, -1.2, 0.52], True)
    assert_allclose(system(np.exp(1j * omega)), true(np.exp(1j * omega)), atol=0.01)


@pytest.mark.parametrize("delay", [0, 5, pytest.param(12, marks=pytest.mark.slow)])
def test_the_automatic_order_includes_dead_time(delay):
    u = inputs(1500, 0)
    y = noisy(lfilter([0] * delay + [1], [1], plants.linear(u)), 0)
    model = bla(n_states=None).fit(u, y)
    assert delay + 1 <= model.n_states_ <= delay + 2
    assert rms(model.predict(u) - y) < 1.03 * NOISE


@pytest.mark.parametrize("solver", ["lm", "lbfgs"])
def test_each_solver_learns_what_a_linear_model_cannot(solver):
    model = lpv(solver=solver, n_restarts=1, disturbance="none").fit(
        *record(plants.nonlinear, 1500)
    )
    u = inputs(500, 1)
    assert rms(model.predict(u) - plants.nonlinear(u)) < NOISE
    assert rms(model.prior_.predict(u) - plants.nonlinear(u)) > 3 * NOISE


def test_both_solvers_find_the_same_map_estimate():
    u, y = record(plants.linear)
    options = {
        "n_scheduling": 0,
        "lti_prior_variance": 1e-4,
        "noise_covariance": NOISE**2,
        "tol": 1e-6,
    }
    prior = control.ss(control.tf([0.33, 0.1], [1, -1.15, 0.5], True))
    fits = [lpv(solver=solver, prior=prior, **options).fit(u, y) for solver in ("lm", "lbfgs")]
    assert_allclose(fits[0].predict(u), fits[1].predict(u), atol=1e-4)


@pytest.mark.parametrize("solver", ["lm", "lbfgs"])
def test_a_solver_that_is_cut_short_says_so(solver):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = lpv(solver=solver, max_iter=2, prior_variance=10, tol=0).fit(
            *record(plants.nonlinear)
        )
    assert model.n_iter_ == 2


def test_the_default_falls_back_to_the_linear_model_on_a_linear_plant():
    model, u = LPVSSRegressor(2, random_state=0).fit(*record(plants.linear)), inputs(500, 1)
    errors = [rms(one.predict(3 * u) - plants.linear(3 * u)) for one in (model, model.prior_)]
    assert errors[0] < 1.5 * errors[1]


@pytest.mark.slow
def test_a_sensor_that_drops_the_sign_is_learned():
    u, y = record(lambda u: np.abs(plants.linear(u + 0.3)), 800)
    new = inputs(300, 1)
    error = LPVSSRegressor(2, random_state=0).fit(u, y).predict(new) - np.abs(
        plants.linear(new + 0.3)
    )
    assert rms(error) < 0.1 * y.std()


def test_the_full_noise_covariance_is_estimated_or_taken_as_given(make):
    u, true = inputs(3000, 0, 2), np.array([[4e-4, -3e-4], [-3e-4, 9e-4]])
    y = plants.two_outputs(u) + np.random.default_rng(1).multivariate_normal([0, 0], true, len(u))
    assert_allclose(make(n_states=4).fit(u, y).noise_covariance_, true, rtol=0.15)
    if make is lpv:
        assert_allclose(
            lpv(n_states=4, n_scheduling=0, noise_covariance=true).fit(u, y).noise_covariance_, true
        )


def test_the_papers_form_has_no_offsets_and_no_feedthrough():
    options = {"feedthrough": False, "fit_intercept": False, "scheduling_map": "unbounded"}
    u, y = record(plants.nonlinear)
    estimator = lpv(**options).fit(u, y)
    model = estimator.model_
    assert not np.dstack([model.D, model.output_offset]).any()
    assert not model.state_offset.any()
    assert_allclose(
        plants.numpy_simulation(model, u, estimator.x0_)[:, 0], estimator.predict(u), atol=1e-10
    )


def test_the_result_does_not_depend_on_n_jobs():
    u, y = record(plants.nonlinear)
    serial, parallel = (lpv(n_restarts=4, n_jobs=n).fit(u, y) for n in (1, 2))
    assert np.array_equal(serial.predict(u, return_std=True), parallel.predict(u, return_std=True))


@pytest.mark.parametrize("estimator", [BLAEstimator, LPVSSRegressor])
def test_a_whole_search_does_not_depend_on_n_jobs(estimator):
    u, y = record(plants.nonlinear)
    u, y = np.column_stack([u, u[::-1]]), y.copy()
    y[40:45] = np.nan
    serial, parallel = (estimator(n_jobs=n, random_state=0).fit(u, y) for n in (1, 2))
    assert serial.selection_ == parallel.selection_
    assert np.array_equal(serial.predict(u, return_std=True), parallel.predict(u, return_std=True))


def test_warm_start_resumes_where_the_fit_stopped():
    u, y = record(plants.nonlinear, 1500)
    model = lpv(prior_variance=10, max_iter=1, warm_start=True).fit(u, y)
    errors = [rms(model.predict(u) - y)] + [rms(model.fit(u, y).predict(u) - y) for _ in range(15)]
    assert errors[0] > 1.1 * errors[-1]
    assert errors[-1] < 1.05 * NOISE
    assert (
        model.fit(*record(plants.nonlinear, seed=3)).score(*record(plants.nonlinear, seed=4)) > 0.99
    )
    with pytest.raises(ValueError, match="warm_start cannot change"):
        model.set_params(n_states=3).fit(u, y)


@pytest.mark.filterwarnings("error::sklpv.exceptions.DataWarning")
def test_a_warm_start_says_that_it_kept_a_linear_model_and_warns_if_the_records_object():
    model = LPVSSRegressor(2, random_state=0, warm_start=True).fit(*record(plants.linear))
    reason = model.selection_.reason
    model.fit(*record(plants.linear, seed=1))
    with pytest.warns(DataWarning, match="show a nonlinearity.*warm_start=False"):
        model.fit(*record(plants.nonlinear, seed=2))
    assert model.selection_.linear
    assert model.selection_.reason == f"a warm start kept this from the first fit, where {reason}"


def test_the_summary_says_when_no_dead_time_was_looked_for():
    u, y = record(plants.linear)
    assert "turns its search off" in bla(n_states=2).fit(u, y).summary()
    for options in {"n_states": None}, {"n_states": 2, "delay": 0}:
        assert "no delay\n" in bla(**options).fit(u, y).summary()


@pytest.mark.parametrize("scheduling_map", ["measured", "bounded"])
def test_a_measured_signal_schedules_the_model_without_being_an_input(scheduling_map):
    def experiment(seed):
        u, speed = inputs(1000, seed)[:, 0], 50 + 20 * np.sin(np.arange(1000) / (40 + seed))
        y = np.zeros(1000)
        for k in range(999):
            y[k + 1] = speed[k] / 80 * y[k] + 0.5 * u[k]
        return np.column_stack([speed, u]), y

    X, y = experiment(0)
    model = lpv(n_states=1, scheduling_features=[0], scheduling_map=scheduling_map).fit(
        X, noisy(y, 0)
    )
    X, y = experiment(9)
    assert rms(model.predict(X) - y) < NOISE
    assert model.model_.B.shape == (2, 1, 1)
    assert_allclose(
        plants.numpy_simulation(model.model_, X, model.x0_)[:, 0], model.predict(X), atol=1e-9
    )
    if scheduling_map == "measured":
        assert model.model_.matrices([60])[0].item() == pytest.approx(0.75, abs=0.01)


def test_a_scheduling_signal_that_never_moves_is_warned_of():
    u, y = record(plants.linear, 200)
    with pytest.warns(DataWarning, match=r"Poor excitation: u\[0\] is constant, so"):
        lpv(scheduling_features=[0]).fit(np.column_stack([np.full(200, 1500), u]), y)


def test_gross_spikes_barely_move_a_robust_fit_or_its_bands(make):
    u, y = record(plants.linear if make is bla else plants.nonlinear, 1500)
    spiked, rng = y.copy(), np.random.default_rng(0)
    spiked[rng.choice(len(y), 15, replace=False)] += rng.choice([-100, 30], 15)
    new = inputs(300, 1)
    mean, std = make().fit(u, y).predict(new, return_std=True)
    robust_mean, robust_std = make(loss="robust").fit(u, spiked).predict(new, return_std=True)
    assert rms(robust_mean - mean) < NOISE / 2
    assert robust_std.mean() == pytest.approx(std.mean(), rel=0.1)
    with pytest.warns(DataWarning, match='lone spike.*loss="robust"'):
        assert rms(make().fit(u, spiked).predict(new) - mean) > 3 * NOISE


@pytest.mark.parametrize("rows", [slice(200, 204), slice(0, 30), slice(400, 600)])
def test_a_fault_code_of_any_length_is_dropped_by_a_robust_fit_or_else_warned_of(rows):
    (u, y), new = record(plants.linear), inputs(300, 1)
    y[rows] = np.resize([-999, -888], len(y[rows]))
    model = BLAEstimator(loss="robust", random_state=0).fit(u, y)
    assert rms((model.predict(new) - plants.linear(new))[30:]) < NOISE / 2
    with pytest.warns(DataWarning, match=f"^{rows.stop - rows.start} .*fault code"):
        bla().fit(u, y)


@pytest.mark.parametrize("door", ["fit", "warm_start", "update_posterior"])
def test_a_long_fault_code_is_dropped_without_a_disturbance_model_too(door):
    """In a fifth of the rows, it would break the robust loss's own scale."""
    model = lpv(n_scheduling=0, loss="robust", disturbance="none", warm_start=door == "warm_start")
    (u, y), new = record(plants.linear, 300, seed=2), inputs(300, 1)
    y[50:110] = -999
    getattr(model.fit(*record(plants.linear)), door.replace("warm_start", "fit"))(u, y)
    mean, std = model.predict(new, return_std=True)
    assert rms((mean - plants.linear(new))[30:]) < NOISE / 2
    assert std[30:].max() < 1.3 * NOISE


def test_a_short_rest_before_a_step_is_no_pulse_that_would_excuse_a_spike():
    u = 1.0 * (np.arange(300) >= 20)
    y = noisy(lfilter([0, 0.2], [1, -0.8], u), 0, 0.01)
    y[10] = 30
    assert np.isnan(drop_spikes(y[:, None], u[:, None])[10, 0])


@pytest.mark.parametrize("seed", range(3))
def test_a_robust_fit_keeps_the_answers_to_a_pulse_test(seed):
    u = np.where(np.arange(600) % 100 == 50, 1.0, 0.0)
    y = noisy(lfilter([0, 1], [1, -0.2], u), seed, 0.01)
    y[320] = 30
    model = BLAEstimator(loss="robust", random_state=0).fit(u[:, None], y)
    assert model.to_control().dcgain() == pytest.approx(1.25, abs=0.05)


@pytest.mark.filterwarnings("error::sklpv.exceptions.DataWarning")
def test_neither_a_load_that_steps_nor_the_answer_to_a_pulse_is_taken_for_a_spike():
    u = inputs(600, 0)
    u[[100, 300]] += 30
    y = noisy(plants.linear(u) + u[:, 0], 0) + 3 * (np.arange(600) >= 400)
    errors = (y - bla().fit(u, y).predict_ahead(u, y))[20:]
    assert np.max(errors**2) > np.sum(errors**2) / 3  # as heavy as the spikes that get a warning


def test_a_stable_fit_stays_bounded_under_a_huge_input():
    model = lpv(stable=True).fit(*record(plants.nonlinear, 1500))
    u = inputs(2000, 1)
    assert rms(model.predict(u) - plants.nonlinear(u)) < NOISE
    assert np.abs(model.predict(1e6 * u)).max() < 1e8
    assert all(np.abs(system.poles()).max() < 1 for system in model.model_.vertices([[-1, 1]]))


def test_verbose_shows_progress_and_the_default_is_silent(capsys):
    lpv().fit(*record(plants.nonlinear, 200))
    assert capsys.readouterr() == ("", "")
    lpv(verbose=1).fit(*record(plants.nonlinear, 200))
    assert "restarts" in capsys.readouterr().err
