"""A model that runs away where the records say nothing is brought back, at no cost on them."""

from dataclasses import replace

import numpy as np
import pytest

from sklpv._estimation.fitting import Settings, residuals_of, stage
from sklpv._estimation.records import Records
from sklpv._kernels.structure import Structure
from sklpv._linear import linear
from sklpv._parallel import Workers
from sklpv._selection.folds import make_folds
from sklpv._selection.nonlinear.ensemble import Ensemble
from sklpv._selection.nonlinear.probe import Probe
from sklpv._selection.nonlinear.restarts import Candidate, race
from tests import plants

STRUCTURE = Structure(2, 2, 1)


def twins(records):
    """The linear model, and one that adds 100 times the difference of two equal inputs."""
    fit = linear.Starts(STRUCTURE, records, Settings(), 0).best(False, False)
    theta = fit.point.theta.copy()
    STRUCTURE.unpack(theta).output[0, 0, 2:4] += 100, -100
    wild = replace(fit, point=fit.point._replace(theta=theta), prior_mean=theta)
    return fit, wild


def error(fit, records):
    return np.exp(residuals_of(fit, records, False).log_rms)


@pytest.fixture(scope="module")
def records():
    u, y = plants.record(plants.linear, 1000)
    return Records.single(np.hstack([u, u]), y[:, None])


def test_the_tether_moves_only_what_the_records_leave_open(records):
    fit, wild = twins(records)
    probe = Probe.of(STRUCTURE, fit, records, 0)
    assert not probe.passes(stage(wild, records, Settings()).fit)
    held = probe.tether.stage(wild, records, Settings()).fit
    assert probe.passes(held)
    assert held.point.x0.shape == fit.point.x0.shape
    assert error(held, records) == pytest.approx(plants.NOISE, rel=0.1)


def test_a_restart_that_fails_the_probe_goes_on_tethered(records):
    fold = make_folds(records)[0]
    fit, wild = twins(fold.training)
    probe, baseline = Probe.of(STRUCTURE, fit, fold.training, 0), fold.score(fit, Settings())
    tame, held = (
        race([Candidate(None, start, fold, baseline)], probe, Settings(), Workers())[0]
        for start in (fit, wild)
    )
    assert not tame.tethered
    assert held.tethered
    assert held.gain == pytest.approx(0, abs=0.05)


def test_so_does_a_member_in_its_refit(records):
    fit, wild = twins(records)
    probe = Probe.of(STRUCTURE, fit, records, 0)
    ensemble = Ensemble([Candidate(None, wild, None, None)], [wild], np.ones(1))
    assert probe.passes(ensemble.refitted(records, probe, Settings(), Workers()).members[0])
