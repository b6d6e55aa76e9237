"""The figures that the examples promise. These take minutes."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_papers_structure_reaches_the_papers_best_fit_rates():
    experiment = runpy.run_path(EXAMPLES / "paper_experiment.py")["experiment"]
    medians = np.median([experiment(draw, "lm", "auto") for draw in range(5)], axis=0)
    assert medians[2] >= 96.46
    assert medians[5] >= 86.96


def test_the_controller_rejects_a_disturbance_on_the_true_system():
    responses = runpy.run_path(EXAMPLES / "plot_control.py")["responses"]
    assert np.std(responses["LPV design"][:800]) < 0.5 * np.std(responses["open loop"][:800])
    assert np.ptp(responses["LPV design"][-100:], axis=0).max() < 0.02
