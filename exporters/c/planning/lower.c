/* Turns the graph's nodes into steps: works out shapes, and fuses what follows a layer into it. */
#include <math.h>

#include "lowerers.h"
#include "plan.h"

static const struct {
    const char *op;
    lowerer *lower;
} operators[] = {
    {"Conv", lower_conv},         {"ConvTranspose", lower_transposed}, {"Gemm", lower_gemm},
    {"MaxPool", lower_pool},      {"AveragePool", lower_pool},         {"ReduceMean", lower_mean},
    {"Resize", lower_resize},     {"Add", lower_arithmetic},           {"Sub", lower_arithmetic},
    {"Mul", lower_arithmetic},    {"Div", lower_arithmetic},           {"Relu", lower_clamp},
    {"Clip", lower_clamp},        {"Sigmoid", lower_curve},            {"HardSigmoid", lower_curve},
    {"HardSwish", lower_curve},   {"LeakyRelu", lower_slope},          {"PRelu", lower_slope},
    {"Softmax", lower_softmax},   {"LogSoftmax", lower_softmax},       {"Reshape", lower_reshape},
    {"Slice", lower_slice},       {"Split", lower_split},              {"Pad", lower_pad},
    {"Gather", lower_gather},     {"Concat", lower_concat},            {"Squeeze", lower_squeeze},
    {"Unsqueeze", lower_squeeze}, {"Shape", lower_shape},              {"Transpose", lower_reshape},
};

/* An activation takes the range of the last value that was fused into it. */
static void take_ranges(const lowering *l) {
    for (size_t i = 0; i < l->g->ranges.count; i++) {
        const uint8_t *at = l->g->ranges.at + RANGE_SIZE * i;
        const int value = (int)cbp_little_endian(at, 2);
        activation *a = l->values[value];
        if (a && value > a->ranged_by)
            a->ranged_by = value, a->low = cbp_float_at(at + 2, 0), a->high = cbp_float_at(at + 2, 1);
    }
}

/* The last three are in GELU's two forms, and in norms that are written out. */
bool cbp_is_transformer(const graph *g) {
    static const char *const signs[] = {"MatMul", "LayerNormalization", "Erf", "Pow", "Sqrt"};
    bool found = g->inputs[0].type != FLOAT32;
    for (const node *n = g->nodes; n < g->nodes + g->node_count; n++)
        for (size_t i = 0; i < sizeof signs / sizeof *signs; i++) found |= is(n->op, signs[i]);
    return found;
}

void cbp_lower(cbp_model *m, const graph *g) {
    const list sizes = g->inputs[0].shape;
    const size_t axes = sizes.count;
    supported(m, g->input_count == 1 && g->inputs[0].type == FLOAT32 && axes >= 1 && axes <= 3);
    lowering l = cbp_start_lowering(m, g);
    m->most_steps = 1;
    for (l.n = g->nodes; l.n < g->nodes + g->node_count; l.n++)
        m->most_steps = MIN(m->most_steps + 1 + (int)l.n->inputs.count + l.n->output_count, MAX_STEPS);
    m->steps = cbp_allocate(m, m->most_steps, sizeof(step));
    m->activations = cbp_allocate(m, m->most_steps, sizeof(activation));

    int64_t shape[3] = {1, 1, 1};
    for (size_t i = 0; i < axes; i++)
        shape[i ? 3 - axes + i : 0] = (int64_t)cbp_little_endian(sizes.at + 4 * i, 4);
    m->input = l.values[INPUT_VALUE] = cbp_new_activation(m, (int)axes + 1, shape[0], shape[1], shape[2]);
    for (l.n = g->nodes; l.n < g->nodes + g->node_count; l.n++) {
        m->lowering = (int)(l.n - g->nodes) + 1;
        size_t i = 0, count = sizeof operators / sizeof *operators;
        while (i < count && !is(l.n->op, operators[i].op)) i++;
        supported(m, i < count && (l.n->output_count == 1 || is(l.n->op, "Split")));
        operators[i].lower(&l);
    }
    m->lowering = 0;
    m->output_count = g->outputs.count;
    m->outputs = cbp_allocate(m, m->output_count, sizeof *m->outputs);
    for (size_t i = 0; i < m->output_count; i++) {
        m->outputs[i] = l.values[cbp_little_endian(g->outputs.at + 2 * i, 2)];
        supported(m, m->outputs[i] != NULL);
    }
    take_ranges(&l);
}
