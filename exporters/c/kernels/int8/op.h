/* The 8-bit operations, as plain data. This header and the reference_*.c files define the integer arithmetic:
 * C99 with no heap and no floating point. Every other path gives the same bytes.
 *
 * No sum overflows, because planning keeps to these bounds:
 *   |sum| <= 2^30 and |offset| < 2^30;
 *   limit * |multiplier| <= 2^30, 255 * other_multiplier <= 2^29, and |bias| < 2^29. */
#ifndef CBP_OP_H
#define CBP_OP_H

#include <stddef.h>
#include <stdint.h>

enum { CBP_FRACTION = 18 }; /* bits below one step of the output */

/* [h][w][c] bytes, each standing for (byte - zero) steps. */
typedef struct {
    uint8_t *data;
    int32_t c, h, w, zero;
} cbp_map;

typedef struct {
    int32_t size[2], stride[2], dilation[2], before[2], after[2]; /* y, then x */
} cbp_window;

typedef struct {
    cbp_map in, out;
    cbp_map other; /* what is added to the result, or cbp_gate's second factor */
    cbp_window window;

    /* A row of weights for each output, in the order y, x, channel, padded to whole 32-bit words. */
    const uint8_t *weights;
    int32_t groups, bits; /* 1, 2 or 4 bits index `levels`, and 8 are the weight itself */
    int8_t levels[16];

    /* cbp_finish's terms, by output channel. */
    const int32_t *offset, *limit, *multiplier, *bias;
    int32_t shift, other_multiplier, low, high;
    int32_t wide; /* the output is int32 with CBP_FRACTION bits below the step: a model's last result */

    const uint8_t *table;   /* [256], from byte to byte */
    const int32_t *numbers; /* slopes, exponentials or taps, as each operation says */
    int32_t flag;           /* likewise */

    /* cbp_copy: out[y][x][first + c] = in[(start + (c, y, x) * step) / spread], or zero off the input or between. */
    int32_t first, channels, start[3], step[3], spread[2];
} cbp_op;

/* Each computes the output's rows from `top` up to `bottom`. */
typedef void cbp_kernel(const cbp_op *op, int32_t top, int32_t bottom);
cbp_kernel cbp_convolve_s8, cbp_max_pool_s8, cbp_average_pool_s8, cbp_mean_s8, cbp_resize_s8;
cbp_kernel cbp_pointwise_s8, cbp_curve_s8, cbp_slope_s8, cbp_gate_s8, cbp_softmax_s8;
cbp_kernel cbp_copy_s8, cbp_flatten_s8, cbp_shuffle_s8;

static inline int32_t cbp_clamp(int32_t x, int32_t low, int32_t high) { return x < low ? low : x > high ? high : x; }

static inline size_t cbp_row_bytes(const cbp_op *op) {
    return ((size_t)op->window.size[0] * op->window.size[1] * (op->in.c / op->groups) * op->bits + 31) / 32 * 4;
}

/* From a sum of channel c to steps of the output, with their fraction. Right shifts round down, also below 0. */
static inline int32_t cbp_scaled(const cbp_op *op, int32_t c, int32_t sum) {
    const int32_t y = cbp_clamp((sum + op->offset[c]) >> op->shift, -op->limit[c], op->limit[c]);
    return y * op->multiplier[c] + op->bias[c];
}

static inline void cbp_store(const cbp_op *op, size_t at, int32_t y) {
    if (op->other_multiplier) y += op->other.data[at] * op->other_multiplier;
    if (op->wide) ((int32_t *)(void *)op->out.data)[at] = y;
    else op->out.data[at] = (uint8_t)cbp_clamp(y >> CBP_FRACTION, op->low, op->high);
}

static inline void cbp_finish(const cbp_op *op, int32_t c, size_t at, int32_t sum) {
    cbp_store(op, at, cbp_scaled(op, c, sum));
}

/* The input's pixel under one tap of the window, or NULL in the padding. */
static inline const uint8_t *cbp_under(const cbp_op *op, int32_t y, int32_t x, int32_t i, int32_t j) {
    y = y * op->window.stride[0] + i * op->window.dilation[0] - op->window.before[0];
    x = x * op->window.stride[1] + j * op->window.dilation[1] - op->window.before[1];
    return y < 0 || y >= op->in.h || x < 0 || x >= op->in.w ? NULL
                                                            : op->in.data + ((size_t)y * op->in.w + x) * op->in.c;
}

#endif
