/* Turns a transformer's nodes into operations. */
#include <math.h>

#include "../plan.h"
#include "arrays.h"

static const struct {
    const char *op;
    operation_kind kind;
    function function;
    int least, most; /* inputs */
} operators[] = {
    {"Add", OP_ELEMENTS, ADD, 2, 2},              {"Sub", OP_ELEMENTS, SUB, 2, 2},
    {"Mul", OP_ELEMENTS, MUL, 2, 2},              {"Div", OP_ELEMENTS, DIV, 2, 2},
    {"Pow", OP_ELEMENTS, POW, 2, 2},              {"Min", OP_ELEMENTS, LEAST, 2, 2},
    {"Max", OP_ELEMENTS, MOST, 2, 2},             {"Equal", OP_ELEMENTS, EQUAL, 2, 2},
    {"Less", OP_ELEMENTS, LESS, 2, 2},            {"LessOrEqual", OP_ELEMENTS, LESS_EQUAL, 2, 2},
    {"Greater", OP_ELEMENTS, GREATER, 2, 2},      {"GreaterOrEqual", OP_ELEMENTS, GREATER_EQUAL, 2, 2},
    {"And", OP_ELEMENTS, AND, 2, 2},              {"Or", OP_ELEMENTS, OR, 2, 2},
    {"Where", OP_ELEMENTS, WHERE, 3, 3},          {"Not", OP_ELEMENTS, NOT, 1, 1},
    {"Neg", OP_ELEMENTS, NEG, 1, 1},              {"Abs", OP_ELEMENTS, ABS, 1, 1},
    {"Sqrt", OP_ELEMENTS, SQRT, 1, 1},            {"Log", OP_ELEMENTS, LOG, 1, 1},
    {"Exp", OP_ELEMENTS, EXP, 1, 1},              {"Erf", OP_ELEMENTS, ERF, 1, 1},
    {"Tanh", OP_ELEMENTS, TANH, 1, 1},            {"Sigmoid", OP_ELEMENTS, LOGISTIC, 1, 1},
    {"Relu", OP_ELEMENTS, RELU, 1, 1},            {"Reciprocal", OP_ELEMENTS, RECIPROCAL, 1, 1},
    {"IsNaN", OP_ELEMENTS, IS_NAN, 1, 1},         {"Cast", OP_ELEMENTS, SAME, 1, 1},
    {"Clip", OP_ELEMENTS, SAME, 1, 3},            {"ReduceSum", OP_REDUCE, SUM, 1, 2},
    {"ReduceMean", OP_REDUCE, AVERAGE, 1, 2},     {"ReduceL2", OP_REDUCE, LENGTH, 1, 2},
    {"ReduceMax", OP_REDUCE, LARGEST, 1, 2},      {"CumSum", OP_REDUCE, RUNNING_SUM, 2, 2},
    {"Softmax", OP_REDUCE, SHARES, 1, 1},         {"Squeeze", OP_SQUEEZE, SAME, 1, 2},
    {"Unsqueeze", OP_UNSQUEEZE, SAME, 2, 2},      {"Reshape", OP_RESHAPE, SAME, 2, 2},
    {"Transpose", OP_TRANSPOSE, SAME, 1, 1},      {"Expand", OP_EXPAND, SAME, 2, 2},
    {"Slice", OP_SLICE, SAME, 3, 5},              {"Split", OP_PART, SAME, 1, 2},
    {"Concat", OP_CONCAT, SAME, 1, MAX_OPERANDS}, {"Shape", OP_SHAPE, SAME, 1, 1},
    {"Range", OP_RANGE, SAME, 3, 3},              {"Resize", OP_RESIZE, SAME, 1, 4},
    {"Gather", OP_GATHER, SAME, 2, 2},            {"GatherElements", OP_GATHER_ELEMENTS, SAME, 2, 2},
    {"GatherND", OP_GATHER_ND, SAME, 2, 2},       {"LayerNormalization", OP_NORM, SAME, 2, 3},
    {"MatMul", OP_MATMUL, SAME, 2, 2},            {"Gemm", OP_MATMUL, SAME, 2, 3},
    {"Conv", OP_SLIDE, SUM, 2, 3},                {"Pad", OP_PAD, SAME, 2, 3},
    {"MaxPool", OP_SLIDE, LARGEST, 1, 1},         {"AveragePool", OP_SLIDE, AVERAGE, 1, 1},
    {"LeakyRelu", OP_ELEMENTS, SLOPED, 1, 1},     {"PRelu", OP_ELEMENTS, SLOPED, 2, 2},
    {"HardSigmoid", OP_ELEMENTS, MUL, 1, 1},      {"HardSwish", OP_ELEMENTS, MUL, 1, 1},
};

enum { MOST_FROM_A_NODE = 5 }; /* operations, as from HardSwish */
enum { ONNX_FLOAT = 1, ONNX_INT32 = 6, ONNX_INT64 = 7, ONNX_BOOL = 9 };

static void then(builder *b, function f, array *other) {
    operation *o = other ? cbp_new_operation(b, OP_ELEMENTS, b->arrays[b->l.n->output]) : NULL;
    if (o) o->function = f, o->in[o->input_count++] = other, o->out->whole = o->in[0]->whole;
}

static array *scalar(builder *b, float number) {
    array *a = cbp_new_list(b, 1, number);
    return a->rank = 0, a;
}

/* The activations whose numbers are attributes, as arithmetic with those. */
static bool lower_activation(builder *b) {
    const lowering *l = &b->l;
    const bool leaky = is(l->n->op, "LeakyRelu"), swish = is(l->n->op, "HardSwish");
    if (!leaky && !swish && !is(l->n->op, "HardSigmoid")) return false;
    b->arrays[l->n->output] = operand(b, 0);
    if (leaky) return then(b, SLOPED, scalar(b, float_attribute(l, "alpha", 0.01f))), true;
    then(b, MUL, scalar(b, swish ? 1.0f / 6 : float_attribute(l, "alpha", 0.2f)));
    then(b, ADD, scalar(b, swish ? 0.5f : float_attribute(l, "beta", 0.5f)));
    then(b, MOST, scalar(b, 0)), then(b, LEAST, scalar(b, 1));
    if (swish) then(b, MUL, operand(b, 0));
    return true;
}

static void read_attributes(builder *b, operation *o) {
    const lowering *l = &b->l;
    const attribute *order = find_attribute(l, "perm");
    o->axis = integer_attribute(l, "axis", 0, o->kind == OP_NORM || o->function == SHARES ? -1 : 0);
    o->keeps_axes = integer_attribute(l, "keepdims", 0, 1);
    o->number = o->kind == OP_NORM ? float_attribute(l, "epsilon", 1e-5f) : float_attribute(l, "cubic_coeff_a", -0.75f);
    o->part = integer_attribute(l, "start", 0, 0), o->parts = integer_attribute(l, "end", 0, MAX_RANK);
    for (const char *const *name = (const char *[]){"reverse", "exclusive", "batch_dims", "noop_with_empty_axes",
                                                    "antialias", "exclude_outside", NULL};
         *name; name++)
        supported(l->m, !integer_attribute(l, *name, 0, 0));
    if (o->kind == OP_TRANSPOSE) {
        supported(l->m, !order || order->values.count <= MAX_RANK);
        o->axis = order ? (int)order->values.count : 0;
        for (int i = 0; i < o->axis; i++) o->order[i] = integer_attribute(l, "perm", (size_t)i, 0);
    } else if (o->kind == OP_RESIZE) {
        supported(l->m, o->in[3] && text_is(l, "mode", "cubic", false) && !find_attribute(l, "axes"));
        supported(l->m, text_is(l, "coordinate_transformation_mode", "half_pixel", true));
    } else if (o->kind == OP_PAD) {
        supported(l->m, text_is(l, "mode", "constant", true));
    } else if (o->kind == OP_RANGE) {
        supported(l->m, o->in[0]->whole);
    } else if (is(l->n->op, "Cast")) {
        const int to = integer_attribute(l, "to", 0, 0);
        supported(l->m, to == ONNX_FLOAT || to == ONNX_INT32 || to == ONNX_INT64 || to == ONNX_BOOL);
        o->out->whole = to != ONNX_FLOAT, o->function = to == ONNX_BOOL ? TRUTH : SAME;
    }
}

static void lower_node(builder *b) {
    const lowering *l = &b->l;
    const bool gemm = is(l->n->op, "Gemm"), clip = is(l->n->op, "Clip");
    supported(l->m, l->n->output_count == 1 || is(l->n->op, "Split"));
    supported(l->m, !gemm || (float_attribute(l, "alpha", 1) == 1 && float_attribute(l, "beta", 1) == 1));
    supported(l->m, !integer_attribute(l, "transA", 0, 0));
    if (cbp_lower_layer(b) || cbp_lower_gelu(b) || cbp_lower_attention(b)) return;

    size_t found = 0, count = sizeof operators / sizeof *operators;
    while (found < count && !is(l->n->op, operators[found].op)) found++;
    supported(l->m, found < count && (int)l->n->inputs.count <= operators[found].most);
    if (lower_activation(b)) return;
    if (operators[found].kind == OP_SLIDE) {
        cbp_lower_window(b, operators[found].function);
        return;
    }
    array *in[MAX_OPERANDS] = {0};
    for (int i = 0; i < operators[found].most; i++)
        in[i] = i < operators[found].least ? operand(b, (size_t)i) : cbp_array_of(b, input_value(l, (size_t)i));
    if (gemm && integer_attribute(l, "transB", 0, 0)) in[1] = cbp_new_operation(b, OP_TRANSPOSE, in[1])->out;
    for (int part = l->n->output_count; part--;) { /* the first comes last, since it is the node's own output */
        operation *o = cbp_new_operation(b, operators[found].kind, in[0]);
        o->function = operators[found].function, o->input_count = clip ? 1 : gemm ? 2 : (int)l->n->inputs.count;
        memcpy(o->in, in, (size_t)o->input_count * sizeof *in);
        o->out->whole = o->kind == OP_SHAPE || in[o->function == WHERE]->whole;
        read_attributes(b, o);
        if (o->kind == OP_PART) o->part = part, o->parts = l->n->output_count;
        b->arrays[l->n->output + part] = o->out;
    }
    if (clip) then(b, MOST, in[1]), then(b, LEAST, in[2]);
    if (gemm) then(b, ADD, in[2]);
}

/* Either all inputs are whole numbers for each token, or none has a free size. */
static void add_inputs(builder *b) {
    const graph *g = b->l.g;
    transformer *t = b->t;
    t->inputs = cbp_allocate(b->l.m, (size_t)(t->input_count = g->input_count), sizeof *t->inputs);
    t->takes_tokens = true;
    for (int i = 0; i < g->input_count; i++) {
        array *a = t->inputs[i] = b->arrays[INPUT_VALUE + i] = cbp_new_array(b);
        const list sizes = g->inputs[i].shape;
        supported(b->l.m, sizes.count < MAX_RANK);
        a->whole = g->inputs[i].type != FLOAT32, a->count = a->shape[a->rank++] = 1;
        for (size_t axis = 0; axis < sizes.count; axis++) {
            const uint64_t size = cbp_little_endian(sizes.at + 4 * axis, 4);
            supported(b->l.m, MAX(1, size) * (uint64_t)a->count <= MAX_FLOATS);
            a->shape[a->rank++] = (int)size, a->count *= (int)MAX(1, size), t->free_length |= !size;
        }
        t->takes_tokens &= a->whole && a->rank == 2 && a->shape[1] == t->inputs[0]->shape[1];
    }
    supported(b->l.m, t->takes_tokens || !t->free_length);
}

void cbp_plan_transformer(cbp_model *m, const graph *g, size_t longest) {
    const size_t values = (size_t)g->value_count;
    builder b = {cbp_start_lowering(m, g), .t = m->transformer = cbp_allocate(m, 1, sizeof(transformer))};
    b.arrays = cbp_allocate(m, values, sizeof *b.arrays), b.quantized = cbp_allocate(m, values, sizeof *b.quantized);
    b.turned = cbp_allocate(m, values, sizeof *b.turned);
    b.most_operations = MIN(MAX_STEPS, MOST_FROM_A_NODE * g->value_count);
    b.t->operations = cbp_allocate(m, (size_t)b.most_operations, sizeof(operation));
    add_inputs(&b);
    for (b.l.n = g->nodes; b.l.n < g->nodes + g->node_count; b.l.n++) {
        const int first = b.t->operation_count;
        m->lowering = (int)(b.l.n - g->nodes) + 1;
        lower_node(&b);
        for (int i = first; i < b.t->operation_count; i++) b.t->operations[i].node = m->lowering;
    }
    m->lowering = 0;
    b.t->outputs = cbp_allocate(m, m->output_count = g->outputs.count, sizeof *b.t->outputs);
    for (size_t i = 0; i < m->output_count; i++) {
        b.t->outputs[i] = cbp_array_of(&b, (int)cbp_little_endian(g->outputs.at + 2 * i, 2));
        supported(m, b.t->outputs[i] != NULL);
    }
    if (!longest) longest = g->longest ? g->longest : USUAL_LENGTH;
    if (b.t->free_length && longest > MAX_LENGTH) cbp_fail(m, CBP_ERROR_LENGTH);
    cbp_place_arrays(&b, b.t->free_length ? (int)longest : last_size(b.t->inputs[0]));
}
