/* The predictor over many rows: its run, its gradient and its Jacobian. */

#include <stdbool.h>

#include "adjoint.h"

/* Where the loader can choose between copies, one of them uses AVX2. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define KERNEL __attribute__((flatten, target_clones("arch=x86-64-v3", "default"))) static void
#else
#define KERNEL static void
#endif

enum { WINDOW = 32, TILE = 8 }; /* the most rows lifted at once; columns summed in registers */
static const double TINY = 1e-150; /* a forgotten initial state would end subnormal, and slow */

typedef struct {
    Model model;
    Index length;
    const bool *first; /* whether a row begins a record */
    const double *v, *y;
    double *states;
    double *unused; /* room for a z and a prediction */
    Step steps[WINDOW];
    Cotangents d;
} Run;

/* A row of derivatives that a window owes: of an output, or of the state after the window. */
typedef struct {
    Index step;
    const double *whitener; /* its weight on each output; NULL for a state */
    Index state;
    double *out;
} Target;

static inline void advance(Run *run, Index k, Step *at, double *z_next, double *prediction) {
    const Layout *s = run->model.layout;
    at->z = run->states + k * s->order;
    at->v = run->v + k * s->n_signals;
    at->y = run->y + k * s->n_outputs;
    step(&run->model, at, z_next, prediction);
}

static inline void retrace(Run *run, Index k, Step *at) {
    advance(run, k, at, run->unused, run->unused + run->model.layout->order);
}

/* The states hold each record's first, and have one more row for the last. */
KERNEL simulate(Run *run, double *predictions) {
    const Layout *s = run->model.layout;
    for (Index k = 0; k < run->length; k++) {
        bool ends = k + 1 < run->length && run->first[k + 1];
        double *z_next = ends ? run->unused : run->states + (k + 1) * s->order;
        advance(run, k, run->steps, z_next, predictions + k * s->n_outputs);
    }
}

/* The sum of J[k]' w[k]. d_z0 gets a row for each record, the last one first. */
KERNEL pull_back(Run *run, const double *w, double *d_theta, double *d_z0) {
    const Layout *s = run->model.layout;
    const Cotangents *d = &run->d;
    for (Index k = run->length; k--;) {
        retrace(run, k, run->steps);
        for (Index i = 0; i < s->n_outputs; i++) d->prediction[i] += w[k * s->n_outputs + i];
        step_adjoint(&run->model, run->steps, d);
        for (Index i = 0; run->first[k] && i < s->order; i++) {
            *d_z0++ = d->z_next[i][0];
            d->z_next[i] = (Lanes){0};
        }
    }
    for (Index j = 0; j < s->n_parameters; j++) d_theta[j] = d->theta[j][0];
}

/* The chain rule through the window's first state, for `size` columns from j on. */
static inline void chain(const Run *run, const Target *targets, const double *S, Index j,
                         int size) {
    Index order = run->model.layout->order, width = order + run->model.layout->n_parameters;
    Lanes sums[TILE];
    for (int k = 0; k < size; k++) sums[k] = run->d.z0[j + k];
    for (Index i = 0; i < order; i++)
        for (int k = 0; k < size; k++) sums[k] += run->d.z_next[i] * S[i * width + j + k];
    for (int lane = 0; lane < LANES; lane++)
        for (int k = 0; k < size; k++) targets[lane].out[j + k] = sums[k][lane];
}

/* One adjoint pass for `LANES` targets, the latest last. S is the first state's sensitivity. */
static inline void differentiate(Run *run, const Target *targets, const double *S) {
    const Layout *s = run->model.layout;
    const Cotangents *d = &run->d;
    CLEAR(d->z_next, s->order);
    CLEAR(d->theta, s->n_parameters);
    for (Index t = targets[LANES - 1].step; t >= 0; t--) {
        for (int lane = 0; lane < LANES; lane++) {
            const Target *target = targets + lane;
            if (target->step != t) continue;
            if (!target->whitener) d->z_next[target->state][lane] = 1;
            for (Index i = 0; target->whitener && i < s->n_outputs; i++)
                d->prediction[i][lane] = target->whitener[i];
        }
        step_adjoint(&run->model, run->steps + t, d);
    }
    Index j = 0, width = s->order + s->n_parameters;
    for (; j + TILE <= width; j += TILE) chain(run, targets, S, j, TILE);
    for (; j < width; j++) chain(run, targets, S, j, 1);
}

/* J gets the kept rows, each times its whitener. S holds the sensitivity of z to its record's
   initial state and to theta, and room for another. It comes back as that after the last row.

   To carry S over a row costs `order` times as much as an adjoint step. So, as in sensitivity.py,
   it is carried over a window at once, which ends when it has about as many outputs as states. */
KERNEL jacobian(Run *run, const bool *kept, const double *whiteners, double *S, double *J) {
    const Layout *s = run->model.layout;
    Index order = s->order, n_y = s->n_outputs, width = order + s->n_parameters;
    Index enough = (2 * order + 2 * LANES - 1) / LANES * LANES - order;
    Target targets[enough + n_y + order + LANES];
    double *now = S, *next = S + order * width;
    for (Index k = 0; k < run->length;) {
        if (run->first[k]) {
            CLEAR(now, order * width);
            for (Index i = 0; i < order; i++) now[i * width + i] = 1;
        }
        Index t = 0, n = 0;
        do {
            retrace(run, k, run->steps + t);
            for (Index i = 0; kept[k] && i < n_y; i++, J += width)
                targets[n++] = (Target){t, whiteners + (k * n_y + i) * n_y, .out = J};
            t++, k++;
        } while (k < run->length && !run->first[k] && t < WINDOW && n + n_y <= enough);
        for (Index i = 0; i < order; i++) targets[n++] = (Target){t - 1, NULL, i, next + i * width};
        for (; n % LANES; n++) targets[n] = targets[n - 1];
        for (Index i = 0; i < n; i += LANES) differentiate(run, targets + i, now);
        for (Index i = 0; i < order; i++)
            for (double *a = next + i * width; a < next + i * width + order; a++)
                *a = fabs(*a) < TINY ? 0 : *a;
        double *last = now;
        now = next, next = last;
    }
    if (now != S) COPY(S, now, order * width);
}
