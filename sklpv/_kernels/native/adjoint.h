/* The adjoint of one step, for several cotangents at once: one in each lane of a vector. */

#include "predictor.h"

enum { LANES = 4 };
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

/* Derivatives with respect to each of these. Those up to z lie end to end. */
typedef struct {
    Lanes *neurons, *phi_f, *phi_h, *w, *h, *expected, *z;
    Lanes *z_next, *prediction;
    Lanes *z0, *theta; /* end to end too, like the columns of a Jacobian; z0 stays 0 */
} Cotangents;

static inline void columns_adjoint(const double *weights, Matrix W, const double *in,
                                   const Lanes *d_out, Lanes *d_in, Lanes *d_W, int size) {
    Lanes sums[LANES];
    double inputs[LANES];
    for (int j = 0; j < size; j++) sums[j] = d_in[j], inputs[j] = in[j];
    for (Index i = 0; i < W.rows; i++) {
        Lanes d = d_out[i];
        for (int j = 0; j < size; j++) {
            sums[j] += d * weights[i * W.columns + j];
            d_W[i * W.columns + j] += d * inputs[j];
        }
    }
    for (int j = 0; j < size; j++) d_in[j] = sums[j];
}

/* For out = W in. A few columns at a time, whose sums stay in registers. */
static inline void product_adjoint(const Model *model, Matrix W, const double *in,
                                   const Lanes *d_out, Lanes *d_in, Lanes *d_theta) {
    const double *weights = model->theta + W.offset;
    Lanes *d_W = d_theta + W.offset;
    Index j = 0;
    for (; j + LANES <= W.columns; j += LANES)
        columns_adjoint(weights + j, W, in + j, d_out, d_in + j, d_W + j, LANES);
    for (; j < W.columns; j++) columns_adjoint(weights + j, W, in + j, d_out, d_in + j, d_W + j, 1);
}

static inline void schedule_adjoint(const Model *model, const Step *at, const Cotangents *d) {
    const Layout *s = model->layout;
    Index out = s->rho;
    for (Index depth = s->n_layers; depth--;) {
        const Layer *layer = s->layers + depth;
        Index in = out - layer->weights.columns;
        Lanes *d_out = d->neurons + out;
        for (Index i = 0; i < layer->weights.rows; i++) d_out[i] *= at->slopes[out + i];
        for (Index i = 0; i < layer->bias.rows; i++) d->theta[layer->bias.offset + i] += d_out[i];
        product_adjoint(model, layer->weights, at->neurons + in, d_out, d->neurons + in, d->theta);
        out = in;
    }
}

static inline void features_adjoint(const Layout *s, Matrix W, const Step *at, const double *phi,
                                    const Lanes *d_phi, Lanes *d_neurons) {
    Index n = W.columns / (s->n_scheduling + 1);
    for (Index j = 0; j < s->n_states; j++) d_neurons[j] += d_phi[j];
    for (Index i = s->rho; i < s->rho + s->n_scheduling; i++) {
        Lanes d_rho = d_neurons[i];
        d_phi += n;
        for (Index j = 0; j < s->n_states; j++) d_neurons[j] += d_phi[j] * at->neurons[i];
        for (Index j = 0; j < n; j++) d_rho += d_phi[j] * phi[j];
        d_neurons[i] = d_rho;
    }
}

/* Add to d->theta, and move d->z_next a step back. d->prediction is used up. */
static inline void step_adjoint(const Model *model, const Step *at, const Cotangents *d) {
    const Layout *s = model->layout;
    Index n = s->n_states, n_y = s->n_outputs;
    CLEAR(d->neurons, d->z + s->order - d->neurons);
    for (Index i = n; i < s->order; i++) {
        if (i < n + n_y) {
            d->z[i] += d->z_next[i] * model->ma_pole;
            d->w[i - n] += d->z_next[i] * (1 - model->ma_pole);
        } else {
            d->z[i - n_y] += d->z_next[i];
        }
    }
    product_adjoint(model, s->gain, at->w, d->z_next, d->w, d->theta);
    product_adjoint(model, s->state, at->phi_f, d->z_next, d->phi_f, d->theta);
    for (Index i = 0; i < n_y; i++) {
        d->h[i] = d->expected[i] = d->prediction[i];
        if (isfinite(at->y[i])) d->h[i] -= d->w[i];
        else d->expected[i] += d->w[i];
        d->prediction[i] = (Lanes){0};
    }
    product_adjoint(model, s->arma, at->z + n, d->expected, d->z + n, d->theta);
    product_adjoint(model, s->output, at->phi_h, d->h, d->phi_h, d->theta);
    features_adjoint(s, s->state, at, at->phi_f, d->phi_f, d->neurons);
    features_adjoint(s, s->output, at, at->phi_h, d->phi_h, d->neurons);
    schedule_adjoint(model, at, d);
    for (Index i = 0; i < s->order; i++) d->z_next[i] = i < n ? d->neurons[i] : d->z[i];
}
