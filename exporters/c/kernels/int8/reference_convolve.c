/* Convolutions and fully connected layers. The padding counts as the input's zero, which `offset` takes out again. */
#include "op.h"

static int32_t sum_at(const cbp_op *op, int32_t y, int32_t x, int32_t output) {
    const int32_t depth = op->in.c / op->groups, first = output / (op->out.c / op->groups) * depth, bits = op->bits;
    const uint8_t *row = op->weights + output * cbp_row_bytes(op);
    int32_t sum = 0;
    size_t bit = 0;
    for (int32_t i = 0; i < op->window.size[0]; i++)
        for (int32_t j = 0; j < op->window.size[1]; j++) {
            const uint8_t *pixel = cbp_under(op, y, x, i, j);
            for (int32_t c = 0; c < depth; c++, bit += bits) {
                const int32_t code = row[bit / 8] >> bit % 8 & ((1 << bits) - 1);
                sum += (pixel ? pixel[first + c] : op->in.zero) * (bits == 8 ? (code ^ 128) - 128 : op->levels[code]);
            }
        }
    return sum;
}

void cbp_convolve_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    size_t at = (size_t)top * op->out.w * op->out.c;
    for (int32_t y = top; y < bottom; y++)
        for (int32_t x = 0; x < op->out.w; x++)
            for (int32_t c = 0; c < op->out.c; c++) cbp_finish(op, c, at++, sum_at(op, y, x, c));
}
