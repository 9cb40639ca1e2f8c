/* Lowers the nodes that work within one pixel. */
#include <math.h>

#include "lowerers.h"

/* The step that wrote this input, if the node is its only reader and it can take on more work. */
static step *open_producer(const lowering *l, size_t index) {
    activation *a = input(l, index, 0);
    if (a == l->m->input || l->readers[input_value(l, index)] != 1) return NULL;
    step *s = &l->m->steps[a->born];
    return s->scale && s->low == -INFINITY && s->high == INFINITY ? s : NULL;
}

static step *fuse_or_start(lowering *l, step *producer, activation *in) {
    if (!producer) return cbp_new_step(l, POINTWISE, in, shaped_like(l, in));
    l->values[l->n->output] = producer->out;
    return producer;
}

/* A constant that is one number, or one for each of x's channels. */
static float channel_value(const lowering *l, const tensor *t, const activation *x, int c) {
    int channel_axis = t->rank - x->rank + 1;
    bool per_channel = x->rank != PLANE && channel_axis >= 0 && t->count == x->c && t->shape[channel_axis] == x->c;
    supported(l->m, t->rank <= MAX(x->rank, 0) && (t->count == 1 || per_channel));
    return cbp_tensor_value(l->m, t, t->count > 1 ? c : 0);
}

static bool same_pixels(const activation *a, const activation *b) { return a->h == b->h && a->w == b->w; }

void lower_arithmetic(lowering *l) {
    activation *a = l->values[input_value(l, 0)], *b = l->values[input_value(l, 1)];
    const bool add = is(l->n->op, "Add"), multiply = is(l->n->op, "Mul"), subtract = is(l->n->op, "Sub");
    supported(l->m, !a || !b || (a->rank == b->rank && a->c == b->c));
    if (a && b && multiply) {
        activation *x = a->plane < b->plane ? b : a, *gate = x == a ? b : a;
        supported(l->m, same_pixels(x, gate) || gate->plane == 1);
        cbp_new_step(l, GATE, x, shaped_like(l, x))->gate = gate;
        return;
    }
    size_t later = !a || (b && (a == l->m->input || b->born > a->born));
    activation *x = input(l, later, 0);
    step *producer = open_producer(l, later);
    step *s = fuse_or_start(l, producer && !producer->residual ? producer : NULL, x);
    if (a && b) {
        supported(l->m, add && same_pixels(a, b));
        s->residual = later ? a : b;
        return;
    }
    supported(l->m, add || multiply || subtract || !later);
    for (int c = 0; c < x->c; c++) {
        float value = channel_value(l, constant(l, !later), x, c), factor = multiply ? value : 1 / value;
        if (subtract && later) s->scale[c] *= -1, s->bias[c] = value - s->bias[c];
        else if (add || subtract) s->bias[c] += add ? value : -value;
        else s->scale[c] *= factor, s->bias[c] *= factor;
    }
}

void lower_clamp(lowering *l) {
    step *s = fuse_or_start(l, open_producer(l, 0), input(l, 0, 0));
    if (is(l->n->op, "Relu")) s->low = 0;
    if (input_value(l, 1)) s->low = cbp_tensor_value(l->m, constant(l, 1), 0);
    if (input_value(l, 2)) s->high = cbp_tensor_value(l->m, constant(l, 2), 0);
}

void lower_curve(lowering *l) {
    activation *in = input(l, 0, 0);
    const int x = input_value(l, 0);
    const bool swish = is(l->n->op, "HardSwish"), hard = !is(l->n->op, "Sigmoid");
    const float alpha = swish ? 1.0f / 6 : float_attribute(l, "alpha", 0.2f), beta = float_attribute(l, "beta", 0.5f);
    const node *next = swish ? NULL : followed_by(l, "Mul");
    const bool times_x = next && (value_of(next, 0) == x || value_of(next, 1) == x);
    l->n += times_x;
    step *s = cbp_new_step(l, CURVE, in, shaped_like(l, in));
    s->curve = hard ? (swish || times_x ? HARD_SWISH : HARD_SIGMOID) : times_x ? SILU : SIGMOID;
    s->alpha = alpha, s->beta = beta;
}

void lower_slope(lowering *l) {
    activation *in = input(l, 0, 0);
    step *s = cbp_new_step(l, SLOPE, in, shaped_like(l, in));
    s->slopes = cbp_allocate(l->m, in->c, sizeof(float));
    for (int c = 0; c < in->c; c++)
        s->slopes[c] =
            is(l->n->op, "PRelu") ? channel_value(l, constant(l, 1), in, c) : float_attribute(l, "alpha", 0.01f);
}

void lower_softmax(lowering *l) {
    activation *in = input(l, 0, 0);
    supported(l->m, own_axis(l, in, integer_attribute(l, "axis", 0, -1)) == 0);
    cbp_new_step(l, SOFTMAX, in, shaped_like(l, in))->logarithm = is(l->n->op, "LogSoftmax");
}
