/* The operations that only move bytes. */
#include <string.h>

#include "op.h"

/* -1 off the input, or between its pixels. */
static int32_t source(const cbp_op *op, int axis, int32_t position) {
    const int32_t at = op->start[axis + 1] + position * op->step[axis + 1], spread = op->spread[axis];
    if (spread == 1) return at < (axis ? op->in.w : op->in.h) ? at : -1;
    return at < 0 || at % spread || at / spread >= (axis ? op->in.w : op->in.h) ? -1 : at / spread;
}

/* With a `table`, the output has other steps than the input. */
void cbp_copy_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    const int whole = !op->table && op->step[0] == 1 && op->start[0] >= 0 && op->start[0] + op->channels <= op->in.c;
    for (int32_t y = top; y < bottom; y++)
        for (int32_t x = 0, row = source(op, 0, y); x < op->out.w; x++) {
            const int32_t column = source(op, 1, x);
            uint8_t *to = op->out.data + ((size_t)y * op->out.w + x) * op->out.c + op->first;
            if (row < 0 || column < 0) {
                memset(to, op->out.zero, (size_t)op->channels);
                continue;
            }
            const uint8_t *from = op->in.data + ((size_t)row * op->in.w + column) * op->in.c;
            if (whole) memcpy(to, from + op->start[0], (size_t)op->channels);
            for (int32_t c = 0; !whole && c < op->channels; c++) {
                const int32_t at = op->start[0] + c * op->step[0],
                              byte = at < 0 || at >= op->in.c ? op->in.zero : from[at];
                to[c] = op->table ? op->table[byte] : (uint8_t)byte;
            }
        }
}

/* Into torch's order: channel by channel. */
void cbp_flatten_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    const size_t pixels = (size_t)op->in.h * op->in.w;
    for (size_t c = 0; top < bottom && c < (size_t)op->in.c; c++)
        for (size_t pixel = 0; pixel < pixels; pixel++)
            op->out.data[c * pixels + pixel] = op->in.data[pixel * op->in.c + c];
}

void cbp_shuffle_s8(const cbp_op *op, int32_t top, int32_t bottom) {
    const int32_t groups = op->groups, each = op->in.c / groups;
    for (size_t at = (size_t)top * op->out.w * op->out.c; at < (size_t)bottom * op->out.w * op->out.c;
         at += op->out.c) {
        const uint8_t *restrict from = op->in.data + at;
        uint8_t *restrict to = op->out.data + at;
        for (int32_t group = 0; group < groups; group++)
            for (int32_t c = 0; c < each; c++) to[c * groups + group] = from[group * each + c];
    }
}
