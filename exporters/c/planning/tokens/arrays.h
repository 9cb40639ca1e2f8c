/* What the lowering of a transformer's nodes shares. */
#ifndef CBP_ARRAYS_H
#define CBP_ARRAYS_H

#include "../../tokens.h"
#include "../operands.h"

typedef struct {
    lowering l;
    transformer *t;
    array **arrays, **quantized; /* by value number */
    const tensor **turned;       /* likewise: the packed weights that it is the Transpose of */
    int most_operations;
    int64_t constant_floats;
} builder;

array *cbp_new_array(builder *b);
array *cbp_array_of(builder *b, int value); /* NULL for an omitted input */
void cbp_make_constant(builder *b, array *a);
array *cbp_new_list(builder *b, int count, float first); /* a constant that counts up from `first` */

/* Its output is that of the node at work. */
operation *cbp_new_operation(builder *b, operation_kind kind, array *in);

static inline array *operand(builder *b, size_t index) {
    supported(b->l.m, input_value(&b->l, index));
    return cbp_array_of(b, input_value(&b->l, index));
}

static inline const tensor *optional_bias(const lowering *l) { return input_value(l, 2) ? constant(l, 2) : NULL; }

/* The axis of the input that a Transpose puts at `axis`, as it moves the channels to the end or back to the second. */
static inline int moved_axis(bool to_last, int rank, int axis) {
    return !axis ? 0 : to_last ? axis % (rank - 1) + 1 : axis == 1 ? rank - 1 : axis - 1;
}

static inline array *moving_channels(operation *transpose, bool to_last, int rank) {
    for (int axis = 0; axis < rank; axis++) transpose->order[axis] = moved_axis(to_last, rank, axis);
    return transpose->axis = rank, transpose->out;
}

/* In layers.c. Each lowers the node at work with those that it takes along, or returns false. */
bool cbp_lower_layer(builder *b);
bool cbp_lower_gelu(builder *b);
bool cbp_lower_attention(builder *b);

packed_rows cbp_rows_of(cbp_model *m, const tensor *t);
operation *cbp_new_layer(builder *b, array *x, array **quantized, int weights, const tensor *t, const tensor *bias);

void cbp_lower_window(builder *b, function f); /* a convolution is a SUM */
bool cbp_keep_channels_last(builder *b);       /* once the shapes are known. False if it had nothing to do. */
void cbp_place_arrays(builder *b, int longest);

#endif
