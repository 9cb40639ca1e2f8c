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

/* Its output is that of the node at work. */
operation *cbp_new_operation(builder *b, operation_kind kind, array *in);

static inline array *operand(builder *b, size_t index) {
    supported(b->l.m, input_value(&b->l, index));
    return cbp_array_of(b, input_value(&b->l, index));
}

/* In layers.c. Each lowers the node at work with those that it takes along, or returns false. */
bool cbp_lower_layer(builder *b);
bool cbp_lower_gelu(builder *b);
bool cbp_lower_attention(builder *b);

void cbp_place_arrays(builder *b, int longest);

#endif
