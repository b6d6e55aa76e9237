"""The Kalman filter as C99 source: CasADi's code for the recursion, behind a small interface."""

from sklpv._export.casadi import c_numbers, generate_c
from sklpv._export.kalman import Kalman
from sklpv._forecasting.filter import Filter

_HEADER = """\
/* The extended Kalman filter of {name}, exported by sklpv. C99; link with -lm.
 * It gives the means of make_filter(drift=...). u and y are as in {name}.h.
 *
 *     {name}_filter filter;
 *     {name}_filter_init(&filter);
 *     then, at each sample, call {name}_filter_update(&filter, u, y);
 *
 * Calls keep about {stack} kB on the stack, and nothing in static memory.
 */
#ifndef SKLPV_{name}_filter_H
#define SKLPV_{name}_filter_H

#include "{name}.h"

#ifdef __cplusplus
extern "C" {{
#endif

/* Plain data: copy or store it to carry on later. */
typedef struct {{
    double memory[{size}];
}} {name}_filter;

void {name}_filter_init({name}_filter *filter);

/* Take one sample. NAN in y marks an output that was not measured. Return 0; or 1 if
 * the state had run away, and the filter started afresh; or -1, with nothing changed,
 * if u is not finite or y is infinite. */
int {name}_filter_update({name}_filter *filter, const double *u, const double *y);

/* Write the state for the next sample to x, as {name}_step takes it. */
void {name}_filter_state(const {name}_filter *filter, double *x);

/* Predict the next n samples, disturbance included. u and y hold n rows, one after another. */
void {name}_filter_forecast(const {name}_filter *filter, int n, const double *u, double *y);

#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
/* Exported by sklpv. See {name}_filter.h. The interface is at the end. */
#include "{name}_filter.h"

{kernels}
static const {name}_filter {name}_filter_start = {{{{
{start}
}}}};

/* Take in y and move on. Write the output that was expected. */
static int {name}_filter_sample(
    {name}_filter *filter, const double *u, const double *y, double *expected)
{{
    {name}_filter corrected;
    double lost, w[{sz_w}];
    casadi_int iw[{sz_iw}];
    const double *arg[{sz_arg}] = {{filter->memory, u, y}};
    double *res[{sz_res}] = {{corrected.memory, expected, &lost}};
    {name}_kalman_correct(arg, res, iw, w, 0);
    arg[0] = corrected.memory;
    arg[1] = u;
    res[0] = filter->memory;
    {name}_kalman_advance(arg, res, iw, w, 0);
    return lost != 0.0;
}}

void {name}_filter_init({name}_filter *filter)
{{
    *filter = {name}_filter_start;
}}

int {name}_filter_update({name}_filter *filter, const double *u, const double *y)
{{
    double expected[{NAME}_N_OUTPUTS];
    for (int i = 0; i < {NAME}_N_INPUTS; i++)
        if (!isfinite(u[i]))
            return -1;
    for (int i = 0; i < {NAME}_N_OUTPUTS; i++)
        if (isinf(y[i]))
            return -1;
    return {name}_filter_sample(filter, u, y, expected);
}}

void {name}_filter_state(const {name}_filter *filter, double *x)
{{
    double w[{sz_w}];
    casadi_int iw[{sz_iw}];
    const double *arg[{sz_arg}] = {{filter->memory}};
    double *res[{sz_res}] = {{x}};
    {name}_kalman_state(arg, res, iw, w, 0);
}}

void {name}_filter_forecast(const {name}_filter *filter, int n, const double *u, double *y)
{{
    {name}_filter ahead = *filter;
    double unknown[{NAME}_N_OUTPUTS];
    for (int i = 0; i < {NAME}_N_OUTPUTS; i++)
        unknown[i] = NAN;
    for (int k = 0; k < n; k++, u += {NAME}_N_INPUTS, y += {NAME}_N_OUTPUTS)
        {name}_filter_sample(&ahead, u, unknown, y);
}}
"""


def filter_files(running: Filter, name: str) -> dict[str, str]:
    """Return the text of the header and of the source, by file name."""
    kalman = Kalman(running)
    builders = kalman.correct, kalman.advance, kalman.state
    functions = [build(f"{name}_kalman_{build.__name__}") for build in builders]
    kernels, sizes = generate_c(functions, f"{name}_kalman")
    size, start = len(kalman.start), c_numbers(kalman.start)
    stack = 8 * (sum(sizes.values()) + 2 * size) // 1000 + 1
    fields = {"name": name, "NAME": name.upper(), **sizes}
    return {
        f"{name}_filter.h": _HEADER.format(size=size, stack=stack, **fields),
        f"{name}_filter.c": _SOURCE.format(kernels=kernels, start=start, **fields),
    }
