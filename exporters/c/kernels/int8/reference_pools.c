/* The operations that gather several pixels of one channel. */
#include <string.h>

#include "op.h"

static void raise_to(uint8_t *restrict to, const uint8_t *restrict from, int32_t count) {
    for (int32_t c = 0; c < count; c++) to[c] = from[c] > to[c] ? from[c] : to[c];
}

void cbp_max_pool_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    uint8_t *to = op->out.data + (size_t)top * op->out.w * op->out.c;
    memset(to, 0, (size_t)(bottom - top) * op->out.w * op->out.c);
    for (int32_t y = top; y < bottom; y++)
        for (int32_t x = 0; x < op->out.w; x++, to += op->out.c)
            for (int32_t i = 0; i < op->window.size[0]; i++)
                for (int32_t j = 0; j < op->window.size[1]; j++) {
                    const uint8_t *from = cbp_under(op, y, x, i, j);
                    if (from) raise_to(to, from, op->out.c);
                }
}

/* The sum is 256 times the average. `flag` counts the padding. */
void cbp_average_pool_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    const cbp_window *w = &op->window;
    size_t at = (size_t)top * op->out.w * op->out.c;
    for (int32_t y = top; y < bottom; y++)
        for (int32_t x = 0; x < op->out.w; x++)
            for (int32_t c = 0; c < op->out.c; c++) {
                int32_t sum = 0, count = 0;
                for (int32_t i = 0; i < w->size[0]; i++)
                    for (int32_t j = 0; j < w->size[1]; j++) {
                        const uint8_t *from = cbp_under(op, y, x, i, j);
                        sum += from ? from[c] - op->in.zero : 0;
                        count +=
                            from || (op->flag &&
                                     y * w->stride[0] + i * w->dilation[0] < op->in.h + w->before[0] + w->after[0] &&
                                     x * w->stride[1] + j * w->dilation[1] < op->in.w + w->before[1] + w->after[1]);
                    }
                cbp_finish(op, c, at++, count ? sum * 256 / count : 0);
            }
}

void cbp_mean_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    for (int32_t first = 0; top < bottom && first < op->in.c; first += 64) {
        const int32_t count = cbp_clamp(op->in.c - first, 0, 64);
        int32_t sums[64] = {0};
        for (size_t pixel = 0; pixel < (size_t)op->in.h * op->in.w; pixel++)
            for (int32_t c = 0; c < count; c++) sums[c] += op->in.data[pixel * op->in.c + first + c];
        for (int32_t c = 0; c < count; c++) cbp_finish(op, first + c, (size_t)first + c, sums[c]);
    }
}

/* `numbers` has, for each row and then each column, its two sources and the second's share of 256. */
void cbp_resize_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    const size_t channels = op->in.c, pitch = op->in.w * channels;
    size_t at = (size_t)top * op->out.w * channels;
    for (int32_t y = top; y < bottom; y++)
        for (int32_t x = 0; x < op->out.w; x++) {
            const int32_t *down = op->numbers + 3 * y, *across = op->numbers + 3 * (op->out.h + x);
            for (int32_t c = 0; c < op->in.c; c++) {
                int32_t sum = 0;
                for (int i = 0; i < 2; i++) {
                    const uint8_t *row = op->in.data + down[i] * pitch + c;
                    const int32_t mixed =
                        row[across[0] * channels] * (256 - across[2]) + row[across[1] * channels] * across[2];
                    sum += mixed * (i ? down[2] : 256 - down[2]);
                }
                cbp_finish(op, c, at++, sum);
            }
        }
}
