/* A function for each kind of node, in lower_layers.c, lower_elements.c and lower_moves.c. */
#ifndef CBP_LOWERERS_H
#define CBP_LOWERERS_H

#include "operands.h"

typedef void lowerer(lowering *l);
lowerer lower_conv, lower_transposed, lower_gemm, lower_pool, lower_mean, lower_resize;
lowerer lower_arithmetic, lower_clamp, lower_curve, lower_slope, lower_softmax;
lowerer lower_reshape, lower_slice, lower_split, lower_pad, lower_gather, lower_squeeze, lower_concat, lower_shape;
window cbp_filter_window(const lowering *l, int rank, const tensor *t);
window cbp_pool_window(const lowering *l, int rank);
step *cbp_copy_box(lowering *l, activation *in, box b, activation *out);

#endif
