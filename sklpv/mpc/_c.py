"""The controller as C99 source: `MPC.step`, over CasADi's code for its parts."""

from typing import TYPE_CHECKING

import numpy as np

from sklpv._export.c import enumerators
from sklpv._export.casadi import c_numbers, generate_c
from sklpv._export.kalman import Kalman
from sklpv.mpc._c_kernels import kernels_of
from sklpv.mpc._c_solver import SOLVER
from sklpv.mpc._qp import HALVINGS, SMALL_CHANGE

if TYPE_CHECKING:
    from sklpv.mpc._controller import MPC

_HEADER = """\
/* {name}_mpc: a model predictive controller, exported by sklpv. C99; link with -lm.
 * Signals are in the units of the training data. {sampling}
 *
 *     {name}_mpc controller;
 *     {name}_mpc_init(&controller, NULL);
 *     then, at each sample, call {name}_mpc_step(&controller, y, setpoint, measured, u);
 *
 * A step keeps about {stack} kB on the stack, and nothing in static memory.
 */
#ifndef SKLPV_{name}_mpc_H
#define SKLPV_{name}_mpc_H

#ifdef __cplusplus
extern "C" {{
#endif

/* Where each signal is: Y in y and setpoint, U in u, and M in measured. */
enum {{
{signals}
}};

/* Plain data: copy or store it to carry on later. */
typedef struct {{
    double memory[{size}], plan[{n_plan}];
    int resting;
}} {name}_mpc;

/* u is the input under which the plant rests now. With NULL its state is unknown, and moves
 * count from the mean input in training. */
void {name}_mpc_init({name}_mpc *controller, const double *u);

/* Take the latest y, in which NAN marks an output that was not measured, and write the input
 * to apply to u. It is always within the limits. With no measured inputs, measured may be NULL.
 * Return 0; 1 if the state had run away and started afresh; 2 if no plan was found, so the
 * input is held; or -1, with the input held and nothing changed, if an argument is not finite. */
int {name}_mpc_step({name}_mpc *controller, const double *y, const double *setpoint,
    const double *measured, double *u);

#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
/* Exported by sklpv. See {name}_mpc.h. The interface is at the end. */
#include "{name}_mpc.h"

#include <string.h>

{kernels}
enum {{ N_U = {n_u}, N_Y = {n_y}, N_MEASURED = {n_measured}, N_PLAN = {n_plan} }};
enum {{ N_X = {n_x}, N_ROWS = {n_rows}, N_NONZEROS = {n_nonzeros} }};

{tables}

/* The arguments that every kernel takes, but for the plan. */
typedef struct {{
    const double *memory, *previous, *y, *setpoint, *measured;
}} sample;

typedef int kernel(const double **, double **, casadi_int *, double *, int);
typedef double *results[6];

static void call(kernel *f, const sample *s, const double *plan, results out)
{{
    double w[{sz_w}], *res[{sz_res}];
    casadi_int iw[{sz_iw}];
    const double *arg[{sz_arg}] = {{s->memory, s->previous, s->y, s->setpoint, s->measured, plan}};
    memcpy(res, out, sizeof(results));
    f(arg, res, iw, w, 0);
}}

static int all_finite(const double *values, int n)
{{
    for (int i = 0; i < n; i++)
        if (!isfinite(values[i]))
            return 0;
    return 1;
}}

static double clip(double value, double lower, double upper)
{{
    return fmin(fmax(value, lower), upper);
}}

{solver}
/* Write the best plan for outputs that are linear about this one, and this one's cost. */
static int solve(const sample *s, const double *plan, double *target, double *cost)
{{
    program p;
    double change[N_X];
    call({name}_mpc_program, s, plan, (results){{cost, *p.H, p.g, p.A, p.lower, p.upper}});
    if (!isfinite(*cost) || !minimise(&p, change))
        return 0;
    for (int i = 0; i < N_PLAN; i++)
        target[i] = plan[i] + change[i] * scale[i % N_U];
    return 1;
}}

/* Gauss-Newton, in place. A large change must lower the cost. Return 0 if there is no plan. */
static int improve(const sample *s, double *plan)
{{
    for (int iteration = 0; iteration < {max_iter}; iteration++) {{
        double target[N_PLAN], before, after;
        if (!solve(s, plan, target, &before))
            return iteration > 0;
        for (int halving = 0;; halving++) {{
            int small = 1;
            if (halving == {halvings})
                return 1;
            for (int i = 0; i < N_PLAN; i++)
                small &= fabs(target[i] - plan[i]) < {small_change} * scale[i % N_U];
            if (small) {{
                memcpy(plan, target, sizeof target);
                return 1;
            }}
            call({name}_mpc_cost, s, target, (results){{&after}});
            if (after <= before)
                break;
            for (int i = 0; i < N_PLAN; i++)
                target[i] = (target[i] + plan[i]) / 2;
        }}
        memcpy(plan, target, sizeof target);
    }}
    return 1;
}}

void {name}_mpc_init({name}_mpc *controller, const double *u)
{{
    memcpy(controller->memory, start, sizeof start);
    controller->resting = u != NULL;
    for (int i = 0; i < N_PLAN; i++) {{
        int j = i % N_U;
        controller->plan[i] = clip(u && isfinite(u[j]) ? u[j] : usual_input[j], lower[j], upper[j]);
    }}
}}

int {name}_mpc_step({name}_mpc *controller, const double *y, const double *setpoint,
    const double *measured, double *u)
{{
    double corrected[{size}], previous[N_U], lost, *plan = controller->plan;
    sample s = {{controller->memory, previous, y, setpoint, measured}};
    int found, valid = all_finite(setpoint, N_Y) && all_finite(measured, N_MEASURED);
    for (int i = 0; i < N_Y; i++)
        valid &= !isinf(y[i]);
    memcpy(previous, plan, sizeof previous);
    if (!valid) {{
        memcpy(u, previous, sizeof previous);
        return -1;
    }}
    /* Give the filter a past like this sample. One measurement leaves the state open. */
    for (int k = 0; controller->resting && k < {rest_length}; k++) {{
        sample earlier = {{corrected, previous, y, setpoint, measured}};
        call({name}_mpc_correct, &s, plan, (results){{corrected}});
        call({name}_mpc_advance, &earlier, plan, (results){{controller->memory}});
    }}
    controller->resting = 0;
    call({name}_mpc_correct, &s, plan, (results){{corrected, &lost}});
    s.memory = corrected;
    memmove(plan, plan + N_U, (N_PLAN - N_U) * sizeof *plan);
    found = improve(&s, plan);
    /* The solver meets the limits to its tolerance; an actuator needs them met exactly. */
    for (int j = 0; j < N_U; j++)
        plan[j] = clip(plan[j], previous[j] + least_move[j], previous[j] + most_move[j]);
    for (int i = 0; i < N_PLAN; i++)
        plan[i] = found ? clip(plan[i], lower[i % N_U], upper[i % N_U]) : previous[i % N_U];
    call({name}_mpc_advance, &s, plan, (results){{controller->memory}});
    memcpy(u, plan, sizeof previous);
    return !found ? 2 : lost != 0.0;
}}
"""


def controller_files(controller: "MPC", name: str) -> dict[str, str]:
    """Return the text of the header and of the source, by file name."""
    program, kalman = controller._program, Kalman(controller._first_filter)
    if controller._back_off:
        raise ValueError(
            "confidence cannot be exported, since the filter in C has no bands. Build the MPC "
            "without it, and narrow output_bounds by the margin that you need."
        )
    functions = kernels_of(controller, kalman, name)
    kernels, fields = generate_c(list(functions.values()), f"{name}_mpc")
    A = functions["program"].sparsity_out(3)
    (n_x, n_rows), pattern = A.shape, {"row_start": A.colind(), "column": A.row()}
    tables = {
        "start": kalman.start,
        "usual_input": controller._usual_input,
        "scale": program.scale,
        **dict(zip(("lower", "upper"), program.input_bounds, strict=True)),
        **dict(zip(("least_move", "most_move"), program.move_bounds, strict=True)),
    }
    names = controller._output_names, controller._input_names, controller._measured_names
    signals = [
        line
        for letter, labels in zip("YUM", names, strict=True)
        for line in enumerators(f"{name.upper()}_MPC_{letter}", labels)
    ]
    size, n_plan, dt = len(kalman.start), controller.plan.size, kalman.units.dt
    n_doubles = sum(fields.values()) + size + n_plan + 2 * (n_x**2 + n_rows + 2 * n_x) + A.nnz()
    shared = {"name": name, "size": size, "n_plan": n_plan}
    return {
        f"{name}_mpc.h": _HEADER.format(
            sampling=f"One step is {dt:g}." if dt else "One step is one row.",
            stack=8 * n_doubles // 1000 + 1,
            signals=",\n".join(signals),
            **shared,
        ),
        f"{name}_mpc.c": _SOURCE.format(
            kernels=kernels,
            tables="\n".join(
                f"static const {kind} {key}[] = {{\n{c_numbers(np.asarray(values))}\n}};"
                for kind, group in (("double", tables), ("int", pattern))
                for key, values in group.items()
            ),
            solver=SOLVER,
            n_x=n_x,
            n_rows=n_rows,
            n_nonzeros=A.nnz(),
            small_change=SMALL_CHANGE,
            max_iter=controller._max_iter,
            halvings=HALVINGS,
            rest_length=controller._rest_length,
            **dict(zip(("n_y", "n_u", "n_measured"), map(len, names), strict=True)),
            **shared,
            **fields,
        ),
    }
