import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from sklpv import BLAEstimator
from tests.plants import lpv

# test_predict.py tests causality in their place.
MEMORY = {
    "check_methods_sample_order_invariance": "Rows are consecutive samples: order matters.",
    "check_methods_subset_invariance": "Each output depends on the rows before it.",
}
ESTIMATORS = [BLAEstimator(n_states=2, max_iter=5), lpv(n_restarts=1, max_iter=3)]
WHITE = [clone(estimator).set_params(disturbance="none") for estimator in ESTIMATORS]
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklpv.exceptions.DataWarning", "ignore::sklpv.exceptions.DivergenceWarning"
)


@parametrize_with_checks(WHITE, expected_failed_checks=lambda estimator: MEMORY)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=lambda estimator: MEMORY)
def test_scikit_learn_conventions_with_a_search_for_the_disturbance_model(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=["bla", "lpv"])
def test_feature_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
