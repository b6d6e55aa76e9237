/* The adjoint of one step, for several cotangents at once: one in each lane of a vector. */

#include "predictor.h"

/* The cotangents all belong to the row in one lane of the step, or each to that in its own. */
enum { OWN_LANE = -1 };
#define SEEN(a) (lane == OWN_LANE ? (a) : ALL((a)[lane]))

/* Derivatives with respect to each of these. Those up to z lie end to end. */
typedef struct {
    Lanes *neurons, *phi_f, *phi_h, *w, *h, *expected, *z;
    Lanes *z_next, *prediction;
    Lanes *z0, *theta; /* end to end too, like the columns of a Jacobian; z0 stays 0 */
} Cotangents;

static inline void columns_adjoint(const double *weights, Matrix W, const Lanes *in, int lane,
                                   const Lanes *d_out, Lanes *d_in, Lanes *d_W, int size) {
    Lanes sums[LANES], inputs[LANES];
    for (int j = 0; j < size; j++) sums[j] = d_in[j], inputs[j] = SEEN(in[j]);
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
static inline void product_adjoint(const Model *model, Matrix W, const Lanes *in, int lane,
                                   const Lanes *d_out, Lanes *d_in, Lanes *d_theta) {
    const double *weights = model->theta + W.offset;
    Lanes *d_W = d_theta + W.offset;
    Index j = 0;
    for (; j + LANES <= W.columns; j += LANES)
        columns_adjoint(weights + j, W, in + j, lane, d_out, d_in + j, d_W + j, LANES);
    for (; j < W.columns; j++)
        columns_adjoint(weights + j, W, in + j, lane, d_out, d_in + j, d_W + j, 1);
}

static inline void schedule_adjoint(const Model *model, const Step *at, int lane,
                                    const Cotangents *d) {
    const Layout *s = model->layout;
    Index out = s->rho;
    for (Index depth = s->n_layers; depth--;) {
        const Layer *layer = s->layers + depth;
        Index in = out - layer->weights.columns;
        Lanes *d_out = d->neurons + out;
        for (Index i = 0; i < layer->weights.rows; i++) d_out[i] *= SEEN(at->slopes[out + i]);
        for (Index i = 0; i < layer->bias.rows; i++) d->theta[layer->bias.offset + i] += d_out[i];
        product_adjoint(model, layer->weights, at->neurons + in, lane, d_out, d->neurons + in,
                        d->theta);
        out = in;
    }
}

static inline void features_adjoint(const Layout *s, Matrix W, const Step *at, const Lanes *phi,
                                    int lane, const Lanes *d_phi, Lanes *d_neurons) {
    Index n = W.columns / (s->n_scheduling + 1);
    for (Index j = 0; j < s->n_states; j++) d_neurons[j] += d_phi[j];
    for (Index i = s->rho; i < s->rho + s->n_scheduling; i++) {
        Lanes rho = SEEN(at->neurons[i]), d_rho = d_neurons[i];
        d_phi += n;
        for (Index j = 0; j < s->n_states; j++) d_neurons[j] += d_phi[j] * rho;
        for (Index j = 0; j < n; j++) d_rho += d_phi[j] * SEEN(phi[j]);
        d_neurons[i] = d_rho;
    }
}

/* Add to d->theta, and move d->z_next a step back. d->prediction is used up. */
static inline void step_adjoint(const Model *model, const Step *at, int lane, const Cotangents *d) {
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
    product_adjoint(model, s->gain, at->w, lane, d->z_next, d->w, d->theta);
    product_adjoint(model, s->state, at->phi_f, lane, d->z_next, d->phi_f, d->theta);
    for (Index i = 0; i < n_y; i++) {
        Bits measured = IS_FINITE(SEEN(at->y[i]));
        d->h[i] = d->prediction[i] - WHERE(measured, d->w[i], ALL(0));
        d->expected[i] = d->prediction[i] + WHERE(measured, ALL(0), d->w[i]);
        d->prediction[i] = ALL(0);
    }
    product_adjoint(model, s->arma, at->z + n, lane, d->expected, d->z + n, d->theta);
    product_adjoint(model, s->output, at->phi_h, lane, d->h, d->phi_h, d->theta);
    features_adjoint(s, s->state, at, at->phi_f, lane, d->phi_f, d->neurons);
    features_adjoint(s, s->output, at, at->phi_h, lane, d->phi_h, d->neurons);
    schedule_adjoint(model, at, lane, d);
    for (Index i = 0; i < s->order; i++) d->z_next[i] = i < n ? d->neurons[i] : d->z[i];
}
