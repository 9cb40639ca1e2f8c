/* The activations and steps that lowering adds to the program. */
#include <math.h>

#include "operands.h"

lowering cbp_start_lowering(cbp_model *m, const graph *g) {
    lowering l = {m, g, NULL, cbp_allocate(m, g->value_count, sizeof *l.values),
                  cbp_allocate(m, g->value_count, sizeof *l.constants), cbp_allocate(m, g->value_count, sizeof(int)),
                  .padded = 0};
    supported(m, g->outputs.count > 0);
    for (int i = 0; i < g->tensor_count; i++) l.constants[INPUT_VALUE + g->input_count + i] = &g->tensors[i];
    for (size_t i = 0; i < g->outputs.count; i++) l.readers[cbp_little_endian(g->outputs.at + 2 * i, 2)]++;
    for (const node *n = g->nodes; n < g->nodes + g->node_count; n++)
        for (size_t i = 0; i < n->inputs.count; i++) l.readers[value_of(n, i)]++;
    return l;
}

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
