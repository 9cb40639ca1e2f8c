/* The activations and steps that lowering adds to the program. */
#include <math.h>

#include "operands.h"

activation *cbp_new_activation(cbp_model *m, int rank, int64_t c, int64_t h, int64_t w) {
    supported(m, c > 0 && h > 0 && w > 0 && c <= MAX_FLOATS && h <= MAX_SIDE && w <= MAX_LENGTH && h * w <= MAX_FLOATS);
    int64_t plane = h * w == 1 ? 1 : ROUND_UP(h * w, ALIGN);
    supported(m, c * plane <= MAX_FLOATS && m->activation_count < m->most_steps);
    activation *a = &m->activations[m->activation_count++];
    *a = (activation){rank, (int)c, (int)h, (int)w, (int)plane, .born = m->step_count};
    return a;
}

step *cbp_new_step(lowering *l, step_kind kind, activation *in, activation *out) {
    cbp_model *m = l->m;
    supported(m, m->step_count < m->most_steps);
    step *s = &m->steps[m->step_count++];
    *s = (step){kind, in, out, .low = -INFINITY, .high = INFINITY, .channels = out->c, .groups = 1, .spread = {1, 1}};
    if (kind == CONVOLVE || kind == LINEAR || kind == POINTWISE) {
        s->scale = cbp_allocate(m, out->c, sizeof(float));
        s->bias = cbp_allocate(m, out->c, sizeof(float));
        for (int c = 0; c < out->c; c++) s->scale[c] = 1;
    }
    l->values[l->n->output] = out;
    return s;
}
