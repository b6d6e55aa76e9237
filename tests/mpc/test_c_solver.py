"""The solver in C meets the Karush-Kuhn-Tucker conditions, on degenerate programs too."""

import numpy as np
import pytest
from scipy.optimize import nnls

from sklpv.mpc._c_solver import SOLVER
from tests.export.test_exports import compiled

N = 8
STEPS = np.eye(N) - np.eye(N, k=-1)


@pytest.fixture(scope="module")
def minimise(tmp_path_factory):
    """For N unknowns and 3 N dense rows."""
    path = tmp_path_factory.mktemp("solver") / "solver.c"
    starts, columns = (
        ", ".join(map(str, v)) for v in (range(0, 3 * N * N + 1, N), [*range(N)] * 3 * N)
    )
    path.write_text(
        f"""#include <math.h>
        #include <string.h>
        enum {{ N_X = {N}, N_ROWS = 3 * N_X, N_NONZEROS = N_ROWS * N_X }};
        static const int row_start[] = {{{starts}}}, column[] = {{{columns}}};
        {SOLVER}
        int run(program *p, double *x) {{ return minimise(p, x); }}
        """
    )
    library = compiled([path, path])

    def solve(*program):
        flat, x = np.concatenate([part.ravel() for part in program]), np.empty(N)
        return x if library.run(flat.ctypes, x.ctypes) else None

    return solve


@pytest.mark.parametrize("condition", [1e1, 1e6, 1e12])
def test_the_result_is_feasible_and_stationary(minimise, condition):
    rng, n_degenerate = np.random.default_rng(0), 0
    for _ in range(300):
        Q = np.linalg.qr(rng.normal(size=(N, N)))[0]
        root = Q * np.geomspace(1, 1 / condition, N) ** 0.5
        H, g = root @ root.T, root @ rng.normal(0, 30, N)  # of a least-squares cost, as the MPC's
        # Whole numbers make limits meet in a point. Zero is within them all.
        A = np.vstack([np.eye(N), STEPS, rng.integers(-1, 2, (N, N))])
        lower, upper = rng.choice([0, 1, 1, 2, np.inf], (2, 3 * N), p=[0.05, 0.3, 0.3, 0.2, 0.15])
        x = minimise(H, g, A, -lower, upper)
        room = np.concatenate([A @ x + lower, upper - A @ x])
        assert room.min() > -1e-8
        normals = np.vstack([A, -A])[room < 1e-6]
        assert nnls(normals.T, H @ x + g)[1] < 1e-6 * np.linalg.norm(g)
        n_degenerate += len(normals) > np.linalg.matrix_rank(normals)
    assert n_degenerate > 100


def test_a_program_without_a_solution_fails(minimise):
    H, g, A, ones = np.eye(N), np.ones(N), np.vstack([np.eye(N), STEPS, STEPS]), np.ones(3 * N)
    assert minimise(H, g, A, -ones, ones) == pytest.approx(-g)
    assert minimise(H, g, A, 0.5 * ones, ones) is None
    assert minimise(-H, g, A, -ones, ones) is None
    assert minimise(H, np.nan * g, A, -ones, ones) is None
