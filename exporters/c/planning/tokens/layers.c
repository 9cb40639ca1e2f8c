/* Finds a transformer's layers, tables, GELUs and attention among its nodes. */
#include <math.h>

#include "../weights.h"
#include "arrays.h"

static const tensor *packed(const builder *b, size_t index, int rank) {
    const tensor *t = b->l.constants[input_value(&b->l, index)];
    return t && t->scale_count && t->rank == rank ? t : NULL;
}

static packed_rows sizes_of(const tensor *t) {
    return (packed_rows){.rows = (int)t->shape[0], .columns = (int)(t->count / t->shape[0])};
}

packed_rows cbp_rows_of(cbp_model *m, const tensor *t) {
    packed_rows w = sizes_of(t);
    w.bits = t->decoded ? t->bits : t->level_count ? bits_for(t->level_count) : 8;
    w.levels = cbp_allocate(m, 256, sizeof(float)), w.scales = cbp_allocate(m, (size_t)w.rows, sizeof(float));
    for (int code = 0; code < 256; code++)
        w.levels[code] = t->level_count ? t->levels[code % MAX_LEVELS] : (float)((code ^ 128) - 128);
    for (int row = 0; row < w.rows; row++) w.scales[row] = cbp_tensor_scale(t, row);
    if (t->decoded) return w.codes = t->data, w;
    if (!t->scale_count) {
        w.floats = cbp_allocate(m, (size_t)t->count, sizeof(float));
        for (int64_t i = 0; i < t->count; i++) w.floats[i] = cbp_tensor_value(m, t, i);
        return w;
    }
    uint8_t *codes = cbp_allocate(m, (size_t)CEIL_DIV(t->count * w.bits, 8), 1);
    for (int64_t i = 0; i < t->count; i++)
        codes[i * w.bits / 8] |= (uint8_t)((t->level_count ? cbp_tensor_code(m, t, i) : t->data[i]) << i * w.bits % 8);
    return w.codes = codes, w;
}

/* The other input of the next node, if that is `op` and alone reads this one's result. */
static int next_operand(const builder *b, const char *op) {
    const node *next = followed_by(&b->l, op);
    const int other = next && next->inputs.count == 2 ? value_of(next, value_of(next, 0) == b->l.n->output) : 0;
    return other == b->l.n->output || (other && is(next->op, "Div") && other != value_of(next, 1)) ? 0 : other;
}

/* NaN unless it is a constant of one number. */
static float number_of(const builder *b, int value) {
    const tensor *t = b->l.constants[value];
    return t && t->count == 1 && t->rank <= 1 && t->encoding <= FLOAT16 ? cbp_tensor_value(b->l.m, t, 0) : NAN;
}

/* To the 8-bit kernels, a layer is a convolution of one pixel. With a zero of 1, its sums are those of its levels. */
static void take_byte_weights(cbp_model *m, step *s, const tensor *t) {
    operation *o = s->operation;
    activation in = {2, o->weights.columns, 1, 1, 1, .zero = 1}, out = {2, o->weights.rows, 1, 1, 1, .zero = 0};
    s->window = (window){.size = {1, 1}, .stride = {1, 1}, .dilation = {1, 1}};
    s->op = (cbp_op){.in.c = in.c, .window = s->window, .groups = 1};
    s->in = &in, s->out = &out, s->tensor = t, s->groups = 1;
    for (int c = 0; c < out.c; c++) s->scale[c] = cbp_tensor_scale(t, c);
    int32_t *sums = cbp_allocate(m, (size_t)out.c + OVERREAD, sizeof *sums);
    o->row_sums = memcpy(sums, cbp_load_byte_weights(m, s), (size_t)out.c * sizeof *sums);
    o->scratch = CEIL_DIV(s->panels.scratch, sizeof(float));
    s->in = s->out = NULL;
}

/* Queries, keys and values share the one `quantized`. */
operation *cbp_new_layer(builder *b, array *x, array **quantized, int weights, const tensor *t, const tensor *bias) {
    cbp_model *m = b->l.m;
    supported(m, t->count <= MAX_FLOATS && (!bias || bias->count == t->shape[0]));
    if (m->int8 && !*quantized) *quantized = cbp_new_operation(b, OP_QUANTIZE, x)->out;
    operation *o = cbp_new_operation(b, OP_LAYER, x);
    step *s = o->layer = cbp_allocate(m, 1, sizeof *s);
    s->operation = o;
    o->weights = m->int8 ? sizes_of(t) : cbp_rows_of(m, t);
    s->scale = cbp_allocate(m, (size_t)o->weights.rows + OVERREAD, sizeof(float));
    s->bias = cbp_allocate(m, (size_t)o->weights.rows + OVERREAD, sizeof(float));
    for (int c = 0; bias && c < o->weights.rows; c++) s->bias[c] = cbp_tensor_value(m, bias, c);
    if (!m->int8) return o;
    o->in[o->input_count++] = *quantized;
    take_byte_weights(m, s, t);
    const int *readers = b->l.readers, stored = INPUT_VALUE + b->l.g->input_count + (int)(t - b->l.g->tensors);
    if (readers[weights] == 1 && readers[stored] == 1 && (m->memory.owns_file || t->decoded))
        cbp_release_pages(t->data, t->size);
    return o;
}

bool cbp_lower_layer(builder *b) {
    lowering *l = &b->l;
    const int x = input_value(l, 0), weights = input_value(l, 1);
    const tensor *t;
    if (is(l->n->op, "Transpose") && (t = packed(b, 0, 2)) && integer_attribute(l, "perm", 0, 1) == 1) {
        supported(l->m, !integer_attribute(l, "perm", 1, 0));
        b->turned[l->n->output] = t;
    } else if (is(l->n->op, "Gather") && (t = packed(b, 0, 2)) && !integer_attribute(l, "axis", 0, 0)) {
        cbp_new_operation(b, OP_LOOKUP, operand(b, 1))->weights = cbp_rows_of(l->m, t);
    } else if (is(l->n->op, "MatMul") && (t = b->turned[weights])) {
        array *in = operand(b, 0);
        const tensor *bias = l->constants[next_operand(b, "Add")];
        bias = bias && bias->rank == 1 && bias->count == t->shape[0] ? bias : NULL;
        l->n += bias != NULL;
        cbp_new_layer(b, in, &b->quantized[x], weights, t, bias);
    } else if (is(l->n->op, "Gemm") && (t = packed(b, 1, 2)) && integer_attribute(l, "transB", 0, 0)) {
        cbp_new_layer(b, operand(b, 0), &b->quantized[x], weights, t, optional_bias(l));
    } else {
        return false;
    }
    return true;
}

static bool is_near(float x, float wanted) { return fabsf(x - wanted) < 1e-6f; }

/* x (1 + erf(x / √2)) / 2, with its two products in either order. */
bool cbp_lower_gelu(builder *b) {
    builder ahead = *b;
    const int x = input_value(&b->l, 0);
    if (!is(b->l.n->op, "Div") || !is_near(number_of(b, input_value(&b->l, 1)), 1.41421356f)) return false;
    if (!followed_by(&ahead.l, "Erf")) return false;
    ahead.l.n++;
    if (!is_near(number_of(b, next_operand(&ahead, "Add")), 1)) return false;
    ahead.l.n++;
    const int first = next_operand(&ahead, "Mul");
    if (!first) return false;
    ahead.l.n++;
    const int second = next_operand(&ahead, "Mul");
    if ((first != x && second != x) || !is_near(number_of(b, first == x ? second : first), 0.5f)) return false;
    array *in = operand(b, 0);
    b->l.n = ahead.l.n + 1;
    return cbp_new_operation(b, OP_GELU, in), true;
}

/* softmax(factor * q kᵀ + terms) v */
bool cbp_lower_attention(builder *b) {
    builder ahead = *b;
    lowering *l = &ahead.l;
    int values[5] = {input_value(l, 0), input_value(l, 1)}, count = 3;
    if (!is(l->n->op, "MatMul")) return false;
    float factor = number_of(b, next_operand(&ahead, "Mul"));
    if (isnan(factor)) factor = 1 / number_of(b, next_operand(&ahead, "Div"));
    l->n += !isnan(factor);
    while (count < 5 && (values[count] = next_operand(&ahead, "Add"))) count++, l->n++;
    if (!followed_by(l, "Softmax")) return false;
    l->n++;
    values[2] = next_operand(&ahead, "MatMul");
    if (!values[2] || integer_attribute(l, "axis", 0, -1) != -1 || value_of(l->n + 1, 1) != values[2]) return false;
    b->l.n = l->n + 1;
    operation *o = cbp_new_operation(b, OP_ATTENTION, NULL);
    for (int i = 0; i < count; i++) supported(l->m, (o->in[i] = cbp_array_of(b, values[i])) != NULL);
    o->input_count = count, o->number = isnan(factor) ? 1 : factor;
    return true;
}
