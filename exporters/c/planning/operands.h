/* Checked access to the inputs and attributes of the node that lower.c is working on. */
#ifndef CBP_OPERANDS_H
#define CBP_OPERANDS_H

#include <string.h>

#include "../internal.h"

typedef struct {
    cbp_model *m;
    const graph *g;
    const node *n;
    activation **values; /* by value number; NULL for tensors */
    int *readers;        /* likewise: how many nodes read it */
} lowering;

static bool is(list name, const char *text) {
    return name.count == strlen(text) && memcmp(name.at, text, name.count) == 0;
}

static int input_value(const lowering *l, size_t index) {
    return index < l->n->inputs.count ? (int)cbp_little_endian(l->n->inputs.at + 2 * index, 2) : 0;
}

/* An input that is computed from the image. Rank 0 accepts any. */
static activation *input(const lowering *l, size_t index, int rank) {
    activation *a = l->values[input_value(l, index)];
    supported(l->m, a && (!rank || a->rank == rank));
    return a;
}

static const tensor *constant(const lowering *l, size_t index) {
    int number = input_value(l, index) - FIRST_TENSOR;
    supported(l->m, number >= 0 && number < l->g->tensor_count);
    return &l->g->tensors[number];
}

/* ONNX marks an open end with a huge number. Clamping keeps sums of these in range. */
static int integer_at(const uint8_t *bytes, size_t index) {
    int64_t value = (int64_t)cbp_little_endian(bytes + 8 * index, 8);
    return (int)MAX(-2 * MAX_FLOATS, MIN(value, 2 * MAX_FLOATS));
}

static int constant_integer(const lowering *l, size_t index, int64_t item) {
    const tensor *t = constant(l, index);
    supported(l->m, t->encoding == INT64 && item < t->count);
    return integer_at(t->data, (size_t)item);
}

static const attribute *find_attribute(const lowering *l, const char *name) {
    for (int i = 0; i < l->n->attribute_count; i++)
        if (is(l->n->attributes[i].name, name)) return &l->n->attributes[i];
    return NULL;
}

static int integer_attribute(const lowering *l, const char *name, size_t item, int otherwise) {
    const attribute *a = find_attribute(l, name);
    if (!a) return otherwise;
    supported(l->m, (a->kind == 0 || a->kind == 3) && item < a->values.count);
    return integer_at(a->values.at, item);
}

static void expect_text(const lowering *l, const char *name, const char *text) {
    const attribute *a = find_attribute(l, name);
    supported(l->m, !a || (a->kind == 2 && is(a->values, text)));
}

static void expect_one(const lowering *l, const char *name) {
    const attribute *a = find_attribute(l, name);
    supported(l->m, !a || (a->kind == 1 && a->values.count == 1 && cbp_float_at(a->values.at, 0) == 1));
}

#endif
