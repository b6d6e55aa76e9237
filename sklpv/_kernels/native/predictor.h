/* One step of the predictor. The letters are those of Structure's docstring. */

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef int64_t Index;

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
    const double *z, *v, *y;
    double *neurons, *slopes, *phi_f, *phi_h, *w;
} Step;

#define CLEAR(a, n) memset(a, 0, (n) * sizeof *(a))
#define COPY(to, from, n) memcpy(to, from, (n) * sizeof *(to))

/* Row i of W, times a. Four partial sums, since the compiler may not reorder a single one. */
static inline double dot(const Model *model, Matrix W, Index i, const double *a) {
    const double *row = model->theta + W.offset + i * W.columns;
    double sums[4] = {0};
    Index j = 0;
    for (; j + 4 <= W.columns; j += 4)
        for (int k = 0; k < 4; k++) sums[k] += row[j + k] * a[j + k];
    double sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    for (; j < W.columns; j++) sum += row[j] * a[j];
    return sum;
}

static inline void activate(Index activation, double *a, double *slope) {
    switch (activation) {
    case TANH: /* libm's own is several times slower */
        *a = 1 - 2 / (1 + exp(2 * *a));
        *slope = 1 - *a * *a;
        break;
    case RELU:
        *slope = *a > 0;
        *a = *a < 0 ? 0 : *a;
        break;
    case LOGISTIC:
        *a = 1 / (1 + exp(-*a));
        *slope = *a * (1 - *a);
        break;
    case SOFTPLUS:
        *slope = 1 / (1 + exp(-*a));
        *a = fmax(*a, 0) + log1p(exp(-fabs(*a)));
        break;
    default:
        *slope = 1;
    }
}

static inline void schedule(const Model *model, const Step *at) {
    const Layout *s = model->layout;
    COPY(at->neurons, at->z, s->n_states);
    COPY(at->neurons + s->n_states, at->v, s->n_signals);
    Index in = 0;
    for (const Layer *layer = s->layers; layer < s->layers + s->n_layers; layer++) {
        Index out = in + layer->weights.columns;
        for (Index i = 0; i < layer->weights.rows; i++) {
            double bias = layer->bias.rows ? model->theta[layer->bias.offset + i] : 0;
            at->neurons[out + i] = dot(model, layer->weights, i, at->neurons + in) + bias;
        }
        for (Index i = out; i < out + layer->weights.rows; i++)
            activate(layer->activation, at->neurons + i, at->slopes + i);
        in = out;
    }
}

/* phi = [1, rho] kron [x, u, 1], without u if W has no columns for it. */
static inline void features(const Layout *s, Matrix W, const double *neurons, double *phi) {
    Index n = W.columns / (s->n_scheduling + 1);
    COPY(phi, neurons, n - s->intercept);
    if (s->intercept) phi[n - 1] = 1;
    for (Index i = 0; i < s->n_scheduling; i++)
        for (Index j = 0; j < n; j++) phi[(i + 1) * n + j] = neurons[s->rho + i] * phi[j];
}

static inline void step(const Model *model, const Step *at, double *z_next, double *prediction) {
    const Layout *s = model->layout;
    Index n = s->n_states, n_y = s->n_outputs;
    schedule(model, at);
    features(s, s->state, at->neurons, at->phi_f);
    features(s, s->output, at->neurons, at->phi_h);
    for (Index i = 0; i < n_y; i++) {
        double h = dot(model, s->output, i, at->phi_h);
        double expected = dot(model, s->arma, i, at->z + n);
        prediction[i] = h + expected;
        at->w[i] = isfinite(at->y[i]) ? at->y[i] - h : expected;
    }
    for (Index i = 0; i < n; i++)
        z_next[i] = dot(model, s->state, i, at->phi_f) + dot(model, s->gain, i, at->w);
    for (Index i = n; i < s->order; i++)
        z_next[i] = i < n + n_y ? model->ma_pole * at->z[i] + (1 - model->ma_pole) * at->w[i - n]
                                : at->z[i - n_y];
}
