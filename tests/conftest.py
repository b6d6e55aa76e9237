import matplotlib
import pytest
from hypothesis import settings

from sklpv._kernels.native import calls
from tests import plants

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=[plants.bla, plants.lpv], ids=["bla", "lpv"])
def make(request):
    """Builds each of the two estimators in turn."""
    return request.param


@pytest.fixture(scope="session")
def fitted_lpv():
    return plants.lpv(dt=0.1).fit(*plants.record(plants.nonlinear, 1500))


@pytest.fixture(scope="session")
def fitted_bla():
    return plants.bla(dt=0.1).fit(*plants.record(plants.two_outputs, columns=2))


@pytest.fixture(params=["fitted_bla", "fitted_lpv"])
def fitted(request):
    """Shared between tests: copy it before changing it."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["C", "NumPy and XLA"])
def either_backend(request, monkeypatch):
    if request.param != "C":
        monkeypatch.setattr(calls, "library", None)
    elif not calls.library:
        pytest.skip("installed without a C compiler")
