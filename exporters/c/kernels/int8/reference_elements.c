/* The operations within one pixel. Each works on a copy of `op`, which its own stores cannot change. */
#include "op.h"

#define EACH_ELEMENT(sum) \
    const cbp_op op = *given; \
    for (size_t pixel = (size_t)top * op.out.w; pixel < (size_t)bottom * op.out.w; pixel++) \
        for (int32_t c = 0; c < op.out.c; c++) { \
            const size_t at = pixel * op.out.c + c; \
            const int32_t x = op.in.data[at] - op.in.zero; \
            cbp_finish(&op, c, at, sum); \
        }

void cbp_pointwise_s8(const cbp_op *given, int32_t top, int32_t bottom) { EACH_ELEMENT(x) }

/* `numbers` has each channel's slope below 0, in 4096ths. */
void cbp_slope_s8(const cbp_op *given, int32_t top, int32_t bottom) { EACH_ELEMENT(x * (x < 0 ? op.numbers[c] : 4096)) }

/* `flag`: the second factor is one pixel, for all of them. */
void cbp_gate_s8(const cbp_op *given, int32_t top, int32_t bottom) {
    EACH_ELEMENT(x * (op.other.data[op.flag ? (size_t)c : at] - op.other.zero))
}

void cbp_curve_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    const size_t pitch = (size_t)op->out.w * op->out.c;
    const uint8_t *restrict from = op->in.data, *restrict table = op->table;
    uint8_t *restrict to = op->out.data;
    for (size_t at = top * pitch; at < bottom * pitch; at++) to[at] = table[from[at]];
}

/* Of x / 65536 >= 1, in 4096ths. */
static int32_t log2_of(uint32_t x) {
    int32_t result = 0;
    for (x >>= 1; x >= 1 << 16; x >>= 1) result++;
    for (int bit = 0; bit < 12; bit++) {
        x = x * x >> 15;
        result = 2 * result + (int32_t)(x >> 16);
        x >>= x >> 16;
    }
    return result;
}

/* `numbers` has exp(-d steps) in 65536ths for each distance d below the largest, and then one step in 4096ths of
 * log 2. The sum is the probability in 32768ths, or with `flag` its logarithm. */
void cbp_softmax_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    for (size_t at = (size_t)top * op->out.w * op->out.c; at < (size_t)bottom * op->out.w * op->out.c;
         at += op->out.c) {
        const uint8_t *x = op->in.data + at;
        int32_t most = 0;
        uint32_t total = 0;
        for (int32_t c = 0; c < op->in.c; c++) most = x[c] > most ? x[c] : most;
        for (int32_t c = 0; c < op->in.c; c++) total += (uint32_t)op->numbers[most - x[c]];
        const int32_t logarithm = op->flag ? log2_of(total) : 0;
        for (int32_t c = 0; c < op->in.c; c++) {
            const int32_t share = (int32_t)(((uint32_t)op->numbers[most - x[c]] << 15) / total);
            cbp_finish(op, c, at + c, op->flag ? (x[c] - most) * op->numbers[256] - logarithm : share);
        }
    }
}
