/* The predictor over many rows: its run, its gradient and its Jacobian.

   The first two take up to four records at once. */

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
    Step steps[WINDOW / LANES];
    Cotangents d;
} Run;

/* A row of derivatives that a window owes: of an output, or of the state after the window. */
typedef struct {
    Index step;
    const double *whitener; /* its weight on each output; NULL for a state */
    Index state;
    double *out;
} Target;

/* Whole records, end to end: the share of one lane. */
typedef struct { Index start, stop; } Stretch;

static inline bool ends_record(const Run *run, Index k) {
    return k + 1 == run->length || run->first[k + 1];
}

/* Cut the rows as evenly as the records allow. Return the length of the longest stretch. */
static inline Index share_out(const Run *run, Stretch *stretches) {
    Index start = 0, stop = 0, longest = 0;
    for (int lane = 0; lane < LANES; lane++, start = stop) {
        Index even = start + (run->length - start) / (LANES - lane);
        for (Index k = start; k < run->length && (stop == start || k - even < even - stop); k++)
            if (ends_record(run, k)) stop = k + 1;
        stretches[lane] = (Stretch){start, stop};
        if (stop - start > longest) longest = stop - start;
    }
    return longest;
}

/* Row t of each stretch. One that has ended repeats row 0, to no effect. */
static inline void rows_at(const Stretch *stretches, Index t, Index *rows, bool *live) {
    for (int lane = 0; lane < LANES; lane++) {
        live[lane] = stretches[lane].start + t < stretches[lane].stop;
        rows[lane] = live[lane] ? stretches[lane].start + t : 0;
    }
}

static inline void predict_rows(const Run *run, const Index *rows, const Step *at) {
    const Layout *s = run->model.layout;
    gather(at->z, run->states, s->order, rows);
    gather(at->neurons + s->n_states, run->v, s->n_signals, rows);
    gather(at->y, run->y, s->n_outputs, rows);
    predict(&run->model, at);
}

/* The states hold each record's first, and have one more row for the last. */
KERNEL simulate(Run *run, double *predictions) {
    Index order = run->model.layout->order, n_y = run->model.layout->n_outputs, rows[LANES];
    const Step *at = run->steps;
    Stretch stretches[LANES];
    bool live[LANES];
    for (Index t = 0, longest = share_out(run, stretches); t < longest; t++) {
        rows_at(stretches, t, rows, live);
        predict_rows(run, rows, at);
        advance(&run->model, at);
        for (int lane = 0; lane < LANES; lane++) {
            Index k = rows[lane];
            if (!live[lane]) continue;
            extract(predictions + k * n_y, at->prediction, n_y, lane);
            if (k + 1 == run->length || !ends_record(run, k))
                extract(run->states + (k + 1) * order, at->z, order, lane);
        }
    }
}

/* The sum of J[k]' w[k]. d_z0 is as long as the states, and gets each record's first row. */
KERNEL pull_back(Run *run, const double *w, double *d_theta, double *d_z0) {
    const Layout *s = run->model.layout;
    const Cotangents *d = &run->d;
    Stretch stretches[LANES];
    Index rows[LANES];
    bool live[LANES];
    for (Index t = share_out(run, stretches); t--;) {
        rows_at(stretches, t, rows, live);
        predict_rows(run, rows, run->steps);
        gather(d->prediction, w, s->n_outputs, rows);
        for (int lane = 0; lane < LANES; lane++)
            for (Index i = 0; !live[lane] && i < s->n_outputs; i++) d->prediction[i][lane] = 0;
        step_adjoint(&run->model, run->steps, OWN_LANE, d);
        for (int lane = 0; lane < LANES; lane++) {
            if (!live[lane] || !run->first[rows[lane]]) continue;
            extract(d_z0 + rows[lane] * s->order, d->z_next, s->order, lane);
            for (Index i = 0; i < s->order; i++) d->z_next[i][lane] = 0;
        }
    }
    for (Index j = 0; j < s->n_parameters; j++)
        for (int lane = 0; lane < LANES; lane++) d_theta[j] += d->theta[j][lane];
}

/* Prepare the steps of a window of n rows from row k on, one row in each lane. */
static inline void retrace(const Run *run, Index k, Index n) {
    for (Index t = 0, rows[LANES]; t < n; t += LANES) {
        for (int lane = 0; lane < LANES; lane++) rows[lane] = t + lane < n ? k + t + lane : k;
        predict_rows(run, rows, run->steps + t / LANES);
    }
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
        step_adjoint(&run->model, run->steps + t / LANES, t % LANES, d);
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
            for (Index i = 0; kept[k] && i < n_y; i++, J += width)
                targets[n++] = (Target){t, whiteners + (k * n_y + i) * n_y, .out = J};
            t++, k++;
        } while (k < run->length && !run->first[k] && t < WINDOW && n + n_y <= enough);
        retrace(run, k - t, t);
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
