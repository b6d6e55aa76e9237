"""What sklpv does to the process that it runs in."""

import ast
import gc
import inspect
import logging
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import jax
import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sklpv
from sklpv._estimators.checks.limits import _memory
from sklpv._kernels.runtime import request_compiled_loops, single_threaded_blas
from tests import plants
from tests.plants import lpv, record

PUBLIC = ["sklpv"] + [
    f"sklpv.{name}" for name in ("analysis", "datasets", "diagnostics", "metrics", "plotting")
]


def python(code, **environment):
    variables = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"} | environment
    return subprocess.run(
        [sys.executable, "-c", code], env=variables, check=True, capture_output=True, text=True
    ).stdout


def test_importing_loads_no_heavy_optional_module():
    heavy = {"matplotlib", "control", "jaxopt", "cvxpy"}
    imports = f"import sys, {', '.join(PUBLIC)}; from sklpv import *"
    code = f"{imports}; print({heavy} & set(sys.modules))"
    assert python(code) == "set()\n"


def test_the_users_own_xla_option_is_respected():
    flags = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=5"
    assert (
        python("import os, sklpv; print(os.environ['XLA_FLAGS'])", XLA_FLAGS=flags) == flags + "\n"
    )


LOOPS, OPTIONS = "xla_cpu_small_while_loop_byte_threshold=1000000000", "--xla_backend_extra_options"


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("--a=1\n--b", f"--a=1\n--b {OPTIONS}={LOOPS}"),
        (f"{OPTIONS}=x= --b", f"{OPTIONS}=x=,{LOOPS} --b"),
        (f'{OPTIONS}="x=1,y=a b"', f'{OPTIONS}="x=1,y=a b,{LOOPS}"'),
        (f"{OPTIONS}='' --b", f"{OPTIONS}='{LOOPS}' --b"),
    ],
)
def test_xla_flags_survive_in_every_form(given, expected, in_file, monkeypatch, tmp_path):
    (tmp_path / "flags").write_text(given)
    monkeypatch.setattr("sklpv._kernels.runtime.version", lambda name: "0.10.1")
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "flags") if in_file else given)
    for _ in range(2):
        request_compiled_loops()
        assert os.environ["XLA_FLAGS"] == expected


def test_xla_starts_with_the_flags_of_a_file(tmp_path):
    flags = f"--xla_force_host_platform_device_count=3\n{OPTIONS}='xla_cpu_disable_slp_vectorizer='"
    (tmp_path / "flags").write_text(flags)
    code = "import sklpv, jax; print(jax.device_count('cpu'), jax.numpy.ones(2).sum())"
    assert python(code, XLA_FLAGS=str(tmp_path / "flags")) == "3 2.0\n"


def test_blas_threads_come_back_whichever_thread_leaves_last():
    def blas():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        before, first, second = blas(), single_threaded_blas(), single_threaded_blas()
        a.submit(first.__enter__).result()
        b.submit(second.__enter__).result()
        a.submit(first.__exit__, None, None, None).result()
        assert b.submit(blas).result() == {1}
        b.submit(second.__exit__, None, None, None).result()
        assert blas() == before


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", 0), ("RLIMIT_DATA", 5)])
def test_the_memory_guard_sees_what_ulimit_leaves(name, field):
    resource = import_module("resource")
    kind = getattr(resource, name)
    used = int(Path("/proc/self/statm").read_text().split()[field]) * resource.getpagesize()
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 2**28, before[1]))
    try:
        seen = _memory()
    finally:
        resource.setrlimit(kind, before)
    assert seen == pytest.approx(2**28, rel=0.2)


def test_a_pickle_predicts_the_same_in_a_fresh_process_where_jax_started_first(
    fitted_lpv, tmp_path
):
    joblib.dump(fitted_lpv, tmp_path / "model.pkl")
    code = (
        "import jax, joblib, numpy as np; jax.numpy.ones(1); "
        f"print(joblib.load({str(tmp_path / 'model.pkl')!r}).predict_std(np.ones((9, 1))).tolist())"
    )
    assert ast.literal_eval(python(code)) == pytest.approx(
        fitted_lpv.predict_std(np.ones((9, 1))), rel=1e-9
    )


@pytest.mark.parametrize("solver", ["lm", "lbfgs"])
def test_jax_and_blas_are_left_as_they_were(solver):
    threads = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    u, y = record(plants.nonlinear)
    lpv(solver=solver, max_iter=5, n_jobs=2).fit(u, y).predict_std(u)
    assert jax.numpy.ones(1).dtype == np.float32
    assert (
        threads.items()
        <= {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}.items()
    )


@pytest.mark.parametrize("solver", ["lm", "lbfgs"])
def test_fits_and_forecasts_work_where_rank_promotion_is_an_error(solver):
    u, y = plants.drifting(300, 0)
    with jax.numpy_rank_promotion("raise"):
        model = lpv(solver=solver, disturbance="innovation", prior_variance=1, max_iter=3).fit(u, y)
        first = model.make_filter().forecast(u[:3], return_std=True)
        assert np.allclose(model.predict_ahead(u[:3], y[:3], 3, return_std=True), first)
        assert np.isfinite(model.predict(u, y_init=y[:9], return_std=True)).all()


def test_a_new_length_compiles_nothing_and_leaves_no_buffer(caplog):
    def work(n):
        u, y = record(plants.nonlinear, n)
        # A disturbance model's size depends on the data, and each size has its own kernels.
        model = lpv(n_states=3, hidden_layer_sizes=(2,), disturbance="none", max_iter=4).fit(u, y)
        model.predict_std(u, y_init=y[:5])
        model.predict_ahead(u, y, horizon=1 + n % 7)
        return [entry for entry in caplog.messages if "Compiling" in entry]

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        first = work(300)
        assert first
        assert [work(n) for n in (77, 513, 2500)] == [first] * 3
    gc.collect()
    assert len(jax.live_arrays()) < 3


def test_the_package_shows_its_names_before_they_are_loaded():
    code = """
import sklpv
print(set(sklpv.__all__) <= set(dir(sklpv)), sklpv.exceptions.__name__, hasattr(sklpv, "fit"))
from sklpv import *
print(load.__name__)
"""
    assert python(code) == "True sklpv.exceptions False\nload\n"


@pytest.mark.parametrize(
    ("module", "call"),
    [
        ("cvxpy", "analysis.l2_gain(m)"),
        ("matplotlib.pyplot", "plotting.SchedulingDisplay.from_estimator(m, [[0]])"),
    ],
)
def test_a_missing_extra_names_the_install_command(fitted_lpv, monkeypatch, module, call):
    modules = {name: import_module(f"sklpv.{name}") for name in ("analysis", "plotting")}
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[(analysis|plot)\]"'):
        eval(call, {"m": fitted_lpv, **modules})


def test_no_folder_holds_more_than_twelve_modules():
    for root in Path(sklpv.__file__).parent, Path(__file__).parent:
        for package in root.rglob("__init__.py"):
            assert len(list(package.parent.glob("*.py"))) <= 12, package.parent


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_argument_is_documented(module):
    public = [getattr(import_module(module), name) for name in import_module(module).__all__]
    methods = [
        m
        for cls in public
        for name, m in inspect.getmembers(cls, inspect.isroutine)
        if name[0] != "_" and callable(m)
    ]
    estimators = [sklpv.BLAEstimator, sklpv.LPVSSRegressor]
    for function in filter(inspect.isfunction, public), methods, estimators:
        for one in function:
            if one.__module__.startswith("sklpv"):
                documented = set(
                    re.findall(r"\w+", " ".join(re.findall(r"^\s*([\w, ]+) :", one.__doc__, re.M)))
                )
                assert set(inspect.signature(one).parameters) - {"self"} <= documented, one
