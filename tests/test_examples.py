"""The figures that the examples promise. These take minutes."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from sklpv.analysis import operating_point

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_papers_structure_reaches_the_papers_best_fit_rates():
    experiment = runpy.run_path(str(EXAMPLES / "paper_experiment.py"))["experiment"]
    medians = np.median([experiment(draw, "lm", "auto") for draw in range(5)], axis=0)
    assert medians[2] >= 96.46
    assert medians[5] >= 86.96


def test_the_controller_tracks_the_true_plant_within_its_limits():
    result = runpy.run_path(str(EXAMPLES / "plot_control.py"))
    settled = result["level"].reshape(4, -1)[:, -30:].mean(axis=1)
    assert settled[:3] == pytest.approx([2, 5, 5], abs=0.03)
    assert 6.6 < settled[3] < result["level"].max() < 7
    assert 0 <= result["pump"].min() < result["pump"].max() <= 10
    assert [point.gain.item() for point in result["points"]] == pytest.approx([0.943, 1.633], 0.05)


def test_the_gain_of_the_drifting_plant_is_right():
    model = runpy.run_path(str(EXAMPLES / "plot_drift.py"))["model"]
    assert operating_point(model, u=[1.0]).gain.item() == pytest.approx(2, rel=0.1)
