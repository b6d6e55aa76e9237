/* One step of the predictor, at a row in each lane. The letters are those of Structure. */

#include <string.h>

#include "lanes.h"

/* A block of theta, row by row. One that the model lacks has no rows. */
typedef struct { Index offset, rows, columns; } Matrix;

enum { TANH, RELU, LOGISTIC, SOFTPLUS, IDENTITY }; /* in the order of partials.ACTIVATIONS */
typedef struct { Matrix weights, bias; Index activation; } Layer;

/* The vector that calls._layout writes. The neurons are x and v, then each layer's outputs. */
typedef struct {
    Index n_states, order, n_signals, n_outputs, n_scheduling, n_parameters, intercept;
    Index n_neurons, rho; /* where among them rho begins */
    Matrix state, output, gain, arma;
    Index n_layers;
    Layer layers[];
} Layout;

typedef struct {
    const Layout *layout;
    const double *theta;
    double ma_pole;
} Model;

/* One step's signals, and what it leaves for its adjoint. y is NaN where it is not measured. */
typedef struct {
    Lanes *z, *y, *neurons; /* given, and of the neurons only v */
    Lanes *slopes, *phi_f, *phi_h, *w, *prediction;
} Step;

#define CLEAR(a, n) memset(a, 0, (n) * sizeof *(a))
#define COPY(to, from, n) memcpy(to, from, (n) * sizeof *(to))

/* out += W in. Four partial sums, since the compiler may not reorder a single one. */
static inline void product(const Model *model, Matrix W, const Lanes *in, Lanes *out) {
    const double *row = model->theta + W.offset;
    for (Index i = 0; i < W.rows; i++, row += W.columns) {
        Lanes sums[4] = {out[i]};
        Index j = 0;
        for (; j + 4 <= W.columns; j += 4)
            for (int k = 0; k < 4; k++) sums[k] += row[j + k] * in[j + k];
        for (; j < W.columns; j++) sums[0] += row[j] * in[j];
        out[i] = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    }
}

static inline void activate(Index activation, Lanes *a, Lanes *slope) {
    Lanes e = activation == TANH ? 2 * *a : -*a;
    switch (activation) {
    case TANH:
        exponentiate(&e);
        *a = 1 - 2 / (1 + e);
        *slope = 1 - *a * *a;
        break;
    case RELU:
        *slope = WHERE(*a > 0, ALL(1), ALL(0));
        *a = WHERE(*a < 0, ALL(0), *a);
        break;
    case LOGISTIC:
        exponentiate(&e);
        *a = 1 / (1 + e);
        *slope = *a * (1 - *a);
        break;
    case SOFTPLUS:
        e = WHERE(*a < 0, *a, e);
        exponentiate(&e);
        *slope = WHERE(*a < 0, e, ALL(1)) / (1 + e);
        log_one_plus(&e);
        *a = WHERE(*a < 0, ALL(0), *a) + e;
        break;
    default:
        *slope = ALL(1);
    }
}

static inline void schedule(const Model *model, const Step *at) {
    const Layout *s = model->layout;
    for (Index i = 0; i < s->n_states; i++) at->neurons[i] = at->z[i];
    Index in = 0;
    for (const Layer *layer = s->layers; layer < s->layers + s->n_layers; layer++) {
        Index out = in + layer->weights.columns;
        for (Index i = 0; i < layer->weights.rows; i++)
            at->neurons[out + i] = ALL(layer->bias.rows ? model->theta[layer->bias.offset + i] : 0);
        product(model, layer->weights, at->neurons + in, at->neurons + out);
        for (Index i = out; i < out + layer->weights.rows; i++)
            activate(layer->activation, at->neurons + i, at->slopes + i);
        in = out;
    }
}

/* phi = [1, rho] kron [x, u, 1], without u if W has no columns for it. */
static inline void features(const Layout *s, Matrix W, const Lanes *neurons, Lanes *phi) {
    Index n = W.columns / (s->n_scheduling + 1);
    for (Index j = 0; j < n; j++) phi[j] = j < n - s->intercept ? neurons[j] : ALL(1);
    for (Index i = 0; i < s->n_scheduling; i++)
        for (Index j = 0; j < n; j++) phi[(i + 1) * n + j] = neurons[s->rho + i] * phi[j];
}

/* Everything but the next state, which an adjoint does not need. */
static inline void predict(const Model *model, const Step *at) {
    const Layout *s = model->layout;
    schedule(model, at);
    features(s, s->state, at->neurons, at->phi_f);
    features(s, s->output, at->neurons, at->phi_h);
    for (Index i = 0; i < s->n_outputs; i++) at->prediction[i] = at->w[i] = ALL(0);
    product(model, s->output, at->phi_h, at->prediction);
    product(model, s->arma, at->z + s->n_states, at->w);
    for (Index i = 0; i < s->n_outputs; i++) {
        Lanes h = at->prediction[i], expected = at->w[i];
        at->prediction[i] = h + expected;
        at->w[i] = WHERE(IS_FINITE(at->y[i]), at->y[i] - h, expected);
    }
}

/* Move at->z on, after `predict`. */
static inline void advance(const Model *model, const Step *at) {
    const Layout *s = model->layout;
    Index n = s->n_states, n_y = s->n_outputs;
    for (Index i = s->order; i--;) {
        if (i >= n + n_y) at->z[i] = at->z[i - n_y];
        else if (i >= n) at->z[i] = model->ma_pole * at->z[i] + (1 - model->ma_pole) * at->w[i - n];
        else at->z[i] = ALL(0);
    }
    product(model, s->state, at->phi_f, at->z);
    product(model, s->gain, at->w, at->z);
}
