/* Checked access to the inputs and attributes of the node that is being lowered, and what the lowerings share. */
#ifndef CBP_OPERANDS_H
#define CBP_OPERANDS_H

#include <string.h>

#include "../program.h"
#include "../reading/file.h"

typedef struct {
    cbp_model *m;
    const graph *g;
    const node *n;
    activation **values;      /* by value number; NULL for constants */
    const tensor **constants; /* likewise */
    int *readers;             /* likewise: how many nodes read it */
    window padding;           /* what a Pad has left to the Conv after it */
    int padded;               /* and that Pad's value */
} lowering;

/* A box of the input, by channel, y and x. It may reach outside the input. */
typedef struct {
    int start[3], stride[3], size[3];
} box;

lowering cbp_start_lowering(cbp_model *m, const graph *g);
activation *cbp_new_activation(cbp_model *m, int rank, int64_t c, int64_t h, int64_t w);
step *cbp_new_step(lowering *l, step_kind kind, activation *in, activation *out);

static inline bool is(list name, const char *text) {
    return name.count == strlen(text) && memcmp(name.at, text, name.count) == 0;
}

static inline int value_of(const node *n, size_t index) {
    return index < n->inputs.count ? (int)cbp_little_endian(n->inputs.at + 2 * index, 2) : 0;
}

static inline int input_value(const lowering *l, size_t index) { return value_of(l->n, index); }

/* An input that is computed from the image. Rank 0 accepts any. */
static inline activation *input(const lowering *l, size_t index, int rank) {
    activation *a = l->values[input_value(l, index)];
    supported(l->m, a && (!rank || a->rank == rank));
    return a;
}

/* One with channels, and one or two axes after them. */
static inline activation *spatial_input(const lowering *l) {
    supported(l->m, input(l, 0, 0)->rank > 2);
    return input(l, 0, 0);
}

static inline activation *shaped_like(const lowering *l, const activation *a) {
    return cbp_new_activation(l->m, a->rank, a->c, a->h, a->w);
}

static inline const tensor *constant(const lowering *l, size_t index) {
    supported(l->m, l->constants[input_value(l, index)] != NULL);
    return l->constants[input_value(l, index)];
}

/* The next node, if it is this operator and alone reads this node's result. */
static inline const node *followed_by(const lowering *l, const char *op) {
    const node *next = l->n + 1;
    if (next == l->g->nodes + l->g->node_count || !is(next->op, op) || next->output_count != 1) return NULL;
    return l->readers[l->n->output] == 1 && (value_of(next, 0) == l->n->output || value_of(next, 1) == l->n->output)
               ? next
               : NULL;
}

/* ONNX marks an open end with a huge number. Clamping keeps sums of these in range. */
static inline int integer_at(const uint8_t *bytes, size_t index) {
    int64_t value = (int64_t)cbp_little_endian(bytes + 8 * index, 8);
    return (int)MAX(-2 * MAX_FLOATS, MIN(value, 2 * MAX_FLOATS));
}

static inline int constant_integer(const lowering *l, size_t index, int64_t item) {
    const tensor *t = constant(l, index);
    supported(l->m, t->encoding == INT64 && item >= 0 && item < t->count);
    return integer_at(t->data, (size_t)item);
}

/* An ONNX axis of this activation as 0 for its channels, 1 for y, or 2 for x. The batch is refused. */
static inline int own_axis(const lowering *l, const activation *a, int axis) {
    axis += axis < 0 ? a->rank : 0;
    supported(l->m, a->rank != PLANE && axis > 0 && axis < a->rank);
    return a->rank == 3 && axis == 2 ? 2 : axis - 1;
}

static inline const attribute *find_attribute(const lowering *l, const char *name) {
    for (int i = 0; i < l->n->attribute_count; i++)
        if (is(l->n->attributes[i].name, name)) return &l->n->attributes[i];
    return NULL;
}

static inline int integer_attribute(const lowering *l, const char *name, size_t item, int otherwise) {
    const attribute *a = find_attribute(l, name);
    if (!a) return otherwise;
    supported(l->m, (a->kind == 0 || a->kind == 3) && item < a->values.count);
    return integer_at(a->values.at, item);
}

static inline float float_attribute(const lowering *l, const char *name, float otherwise) {
    const attribute *a = find_attribute(l, name);
    supported(l->m, !a || (a->kind == 1 && a->values.count == 1));
    return a ? cbp_float_at(a->values.at, 0) : otherwise;
}

static inline bool text_is(const lowering *l, const char *name, const char *text, bool otherwise) {
    const attribute *a = find_attribute(l, name);
    return a ? a->kind == 2 && is(a->values, text) : otherwise;
}

#endif
