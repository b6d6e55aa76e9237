"""Attack the certificates by simulation."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklpv import analysis
from tests import plants
from tests.analysis.models import delayed, plant, random_model, run

N = 80
KINDS = [
    {},
    {"hidden": ()},
    {"hidden": (2, 2), "activation": "relu"},
    {"activation": "softplus"},
    {"activation": "logistic", "scheduling_map": "unbounded"},
    {"scheduling_map": "measured"},
    {"activation": "identity"},
]


def probes(rng, columns, n=N, runs=60):
    """Steps, sinusoids and noise, each with a peak of at most 1."""
    omega = rng.choice([0, np.pi, *rng.uniform(0, np.pi, 2)], (runs, 1, 1))
    waves = np.cos(omega * np.arange(n)[:, None]) * rng.uniform(-1, 1, (runs, 1, columns))
    waves[::5] = rng.uniform(-1, 1, waves[::5].shape)
    return waves


def worst_ratio(model, box, reference, change, x):
    """The greatest gain up to any sample at which both runs have stayed in the box."""
    change = change * np.isin(np.arange(change.shape[2]), model.input_columns)
    with np.errstate(all="ignore"):
        (_, y, rho), (_, y0, rho0) = run(model, reference + change, x), run(model, reference, x)
        inside = ((box[:, 0] <= [rho, rho0]) & ([rho, rho0] <= box[:, 1])).all(axis=(0, 3))
        energies = [np.cumsum(np.sum(signal**2, axis=2), axis=1) for signal in (y - y0, change)]
        return np.sqrt(energies[0] / (energies[1] + 1e-300))[np.cumprod(inside, axis=1) > 0].max(
            initial=0
        )


def attack_gain(model, certificate, u, rng, n=N):
    """Return the greatest gain seen about a constant input, over the certified one."""
    change = probes(rng, len(u), n) * 10 ** rng.uniform(-3, 2, (60, 1, 1))
    reference = np.zeros_like(change) + u
    for column in model.scheduling_columns:
        reference[..., column] = probes(rng, 1, n)[..., 0]
    # Late starts meet the reference at other points of its way, and at rest.
    change[1::3, :2], change[2::3, :40] = 1e-5, 1e-5
    zero = np.zeros(model.n_states)
    return worst_ratio(model, certificate.box, reference, change, zero) / certificate.gain


def attack_increments(model, certificate, limit, rng):
    first, second = (limit * probes(rng, len(model.feature_names)) for _ in range(2))
    change = (second - first) * 10 ** rng.uniform(-3, 0, (60, 1, 1))
    starts = rng.normal(size=(2, model.n_states))
    (a, _, rho), (b, _, _) = (run(model, np.tile(first, (1, 3, 1)), x) for x in starts)
    if np.all((certificate.box[:, 0] <= rho[:, N:]) & (rho[:, N:] <= certificate.box[:, 1])):
        distance = np.sqrt(np.einsum("rki,ij,rkj->rk", a - b, certificate.P, a - b))[:, 20:]
        assert np.all(distance[:, 1:] <= certificate.rate * distance[:, :-1] + 1e-9)
    zero = np.zeros(model.n_states)
    return worst_ratio(model, certificate.box, first, change, zero) / certificate.gain


def test_no_simulation_of_a_random_model_breaks_a_certificate():
    rng, gains, increments = np.random.default_rng(0), [], []
    for seed in range(28):
        model = random_model(seed, strength=rng.choice([0.1, 0.3, 0.8]), **KINDS[seed % len(KINDS)])
        model = delayed(model, 3) if seed % 3 == 0 else model
        u = rng.normal(size=len(model.feature_names)) * (seed % 2)
        if certificate := analysis.l2_gain(model, operating_input=u):
            gains.append(attack_gain(model, certificate, u, rng))
        if seed % 2 and (certificate := analysis.incremental_stability(model, (-0.5, 0.5))):
            increments.append(attack_increments(model, certificate, 0.5, rng))
    assert len(gains) >= 14
    assert len(increments) >= 5
    for ratios in gains, increments:
        assert max(ratios) <= 1
        assert np.median(ratios) > 0.5


@pytest.fixture(scope="module")
def saturating():
    """The offsets carry most of this input's effect."""
    u, x = plants.inputs(400, 0), [0.0]
    for value in u[:-1, 0]:
        x.append(0.5 * x[-1] + np.tanh(3 * value))
    return plants.lpv(n_states=1, n_restarts=1, max_iter=30).fit(u, plants.noisy(np.array(x), 0))


def test_no_simulation_of_a_fitted_model_breaks_its_gain(fitted):
    certificate, u = analysis.l2_gain(fitted), np.zeros(fitted.n_features_in_)
    assert 0.4 < attack_gain(fitted.model_, certificate, u, np.random.default_rng(0)) <= 1


def test_the_gain_counts_what_the_offsets_carry(saturating):
    model, rng = saturating.model_, np.random.default_rng(0)
    assert 0.6 < attack_gain(model, analysis.l2_gain(model), np.zeros(1), rng) <= 1
    certificate = analysis.incremental_stability(saturating)
    assert 0.5 < attack_increments(model, certificate, 2.0, rng) <= 1


def test_the_gain_holds_on_the_way_from_the_zero_state_to_rest():
    """The scheduling multiplies a state that is zero at both ends, and large in between."""
    model = replace(
        plant([[[0.6, 0, 0], [0, 0.3, 0], [0, 0, 0]]] * 2, [[0], [0], [0]], [[0, 0, 1]]),
        A=[np.diag([0.6, 0.3, 0]), [[0, 0, 0], [0, 0, 0], [40, -70, 0]]],
        state_offset=[[0.7, 0.7, 0], [0, 0, 0]],
        layers=((np.eye(1, 4, 3), np.zeros(1)),),
    )
    certificate, kick = analysis.l2_gain(model), 1e-3 * np.eye(1, N, 1)[..., None]
    assert 20 < worst_ratio(model, certificate.box, 0 * kick, kick, 0.0) <= certificate.gain


def test_a_model_with_two_equilibria_is_only_called_bounded():
    model = replace(plant([[[0.5]], [[0.0]]], [[1]], [[1]]), state_offset=[[0.0], [2.0]])
    assert model.equilibrium([0], [3])[1] > 1 > -1 > model.equilibrium([0], [-3])[1]
    assert "bounded" in str(analysis.quadratic_stability(model))
    for certificate in analysis.l2_gain(model), analysis.incremental_stability(model, (-1, 1)):
        assert not certificate
        assert "Try" in str(certificate)
        assert "Evidence, not proof" in str(certificate)


def test_a_claim_that_the_scheduling_can_escape_says_so():
    for model, box, local in (
        (random_model(0, strength=0.1), None, False),
        (random_model(0, strength=0.1), np.tile([-0.1, 0.1], (2, 1)), True),
        (random_model(0, strength=0.1, scheduling_map="unbounded", activation="relu"), None, True),
    ):
        for certify in analysis.quadratic_stability, analysis.l2_gain:
            certificate = certify(model, box)
            assert certificate
            assert ("only while" in str(certificate)) == local


def test_a_long_dead_time_changes_no_gain_and_the_whole_state_contracts():
    model = random_model(3, strength=0.1)
    late = delayed(model, 80)
    assert analysis.l2_gain(late).gain == pytest.approx(analysis.l2_gain(model).gain, rel=1e-3)
    certificate = analysis.quadratic_stability(late)
    root = np.linalg.cholesky(certificate.P).T
    for rho in late.corners(certificate.box):
        stretch = np.linalg.norm(root @ late.matrices(rho)[0] @ np.linalg.inv(root), 2)
        assert stretch <= certificate.rate + 1e-9 < 1


@pytest.mark.parametrize(("u_unit", "y_unit"), [(1e-9, 1.0), (1e5, 1e-3), (1e-4, 1e4)])
def test_the_gain_follows_the_units(u_unit, y_unit):
    model = random_model(3)
    (W, b), *rest = model.layers
    W = W / np.append(np.ones(model.n_states), [u_unit] * 2)
    scaled = replace(model, B=model.B / u_unit, C=model.C * y_unit, layers=((W, b), *rest))
    scaled = replace(
        scaled, D=model.D * y_unit / u_unit, output_offset=model.output_offset * y_unit
    )
    expected = analysis.l2_gain(model).gain * y_unit / u_unit
    assert analysis.l2_gain(scaled).gain == pytest.approx(expected, rel=0.01)


def test_a_certificate_covers_no_model_whose_offsets_break_it(saturating):
    model, certificate = saturating.model_, pickle.loads(pickle.dumps(analysis.l2_gain(saturating)))
    assert certificate.covers(model)
    assert not certificate.covers(replace(model, state_offset=2 * model.state_offset))


def test_a_pipeline_that_rescales_is_refused_where_units_matter(fitted_lpv):
    pipeline = make_pipeline(StandardScaler(), fitted_lpv)
    for door in (
        analysis.l2_gain,
        analysis.incremental_stability,
        analysis.synthesize_controller,
        lambda model: analysis.operating_point(model, u=0),
        lambda model: analysis.frequency_response_band(model, [fitted_lpv.model_]),
    ):
        with pytest.raises(ValueError, match="units of X"):
            door(pipeline)
    assert analysis.quadratic_stability(pipeline)
    unscaled = make_pipeline(plants.bla(), "passthrough", fitted_lpv)
    assert analysis.l2_gain(unscaled).gain == analysis.l2_gain(fitted_lpv).gain
