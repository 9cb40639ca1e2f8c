/* Depthwise convolutions, QUADS channels at a time. A lane gets its channel's bytes of four pixels side by side,
 * so that one byte product covers four taps of a row. AVX2 has no such product for large weights, and takes two. */
#include "panels.h"

#if QUADS
#if PAIRED_BYTES
enum { TAPS = 2 };
#define ADD_TAPS add_halves
#else
enum { TAPS = 4 };
#define ADD_TAPS dot
#endif
enum { BITS = 32 / TAPS, BEHIND = TAPS - 1 };

/* to[x] holds the padded row's pixels x to x + BEHIND. */
static void gather_row(const cbp_op *op, const uint8_t *from, int pitch, lanes *restrict to) {
    const unsigned_lanes zero = (unsigned_lanes)all(op->in.zero) << (32 - BITS);
    const int left = op->window.before[1], end = from ? MIN(pitch + BEHIND, left + op->in.w) : 0;
    const size_t channels = op->in.c;
    unsigned_lanes quad = (unsigned_lanes)all_bytes(op->in.zero) & (TAPS == 2 ? 0x00FF00FFu : ~0u);
    int x = 0;
    for (; x < MIN(left, end); x++) to[x - BEHIND] = (lanes)quad;
    for (; x < end; x++, from += channels)
        to[x - BEHIND] = (lanes)(quad = quad >> BITS | (unsigned_lanes)widen(from) << (32 - BITS));
    for (; x < pitch + BEHIND; x++) to[x - BEHIND] = (lanes)(quad = quad >> BITS | zero);
}

/* With a `side`, the filter is that square, and it and its stride `across` are known to the compiler. */
INLINE void convolve_rows(const int side, const size_t across, const step *s, const lanes *rows, const lanes *w,
                          int channel, portion own) {
    const cbp_op *op = &s->op;
    const finisher f = finisher_for(op, channel, op->out.c - channel);
    const size_t channels = op->out.c, pitch = s->panels.pitch, down = pitch * op->window.stride[0];
    const int width = op->out.w;
    const int32_t *places = s->panels.places;
    for (int y = own.top; y < own.bottom; y++, rows += down)
        for (int x = 0; x < width; x += 4) {
            lanes sums[4] = {f.offset, f.offset, f.offset, f.offset};
            const lanes *corner = rows + x * across;
            for (int quad = 0; !side && quad < s->panels.quads; quad++)
                UNROLL for (int i = 0; i < 4; i++) sums[i] = ADD_TAPS(sums[i], corner[i * across + places[quad]], w[quad]);
            UNROLL for (int row = 0; row < side; row++)
                UNROLL for (int tap = 0; tap < side; tap += TAPS)
                    UNROLL for (int i = 0; i < 4; i++) sums[i] = ADD_TAPS(
                        sums[i], corner[row * pitch + i * across + tap], w[row * CEIL_DIV(side, TAPS) + tap / TAPS]);
            finish_four(&f, ((size_t)y * width + x) * channels, channels, width - x, sums);
        }
}

void cbp_depthwise(const step *s, int job, void *scratch) {
    const panels *p = &s->panels;
    const cbp_op *op = &s->op;
    const portion own = portion_of(s, job, 1, CEIL_DIV(op->out.c, QUADS));
    const int top = own.top, bottom = own.bottom;
    lanes *rows = (lanes *)scratch + 3;
    for (int v = own.first; v < own.end; v++) {
        /* From the last row up: each spills BEHIND vectors into the end of the one before. */
        for (int i = rows_under(&op->window, bottom - top); i--;) {
            const int y = top * op->window.stride[0] - op->window.before[0] + i;
            const uint8_t *from =
                y >= 0 && y < op->in.h ? op->in.data + (size_t)y * op->in.w * op->in.c + v * QUADS : NULL;
            gather_row(op, from, (int)p->pitch, rows + i * p->pitch);
        }
        const lanes *w = (const lanes *)(const void *)(p->data + v * p->bytes);
        const window *f = &op->window;
        const int side = f->size[0] == f->size[1] && f->dilation[0] * f->dilation[1] == 1 ? f->size[0] : 0;
        if (side == 3 && f->stride[1] == 1) convolve_rows(3, 1, s, rows, w, v * QUADS, own);
#ifndef __wasm__ /* there each is code to download */
        else if (side == 3 && f->stride[1] == 2) convolve_rows(3, 2, s, rows, w, v * QUADS, own);
        else if (side == 5 && f->stride[1] == 1) convolve_rows(5, 1, s, rows, w, v * QUADS, own);
#endif
        else convolve_rows(0, (size_t)f->stride[1], s, rows, w, v * QUADS, own);
    }
}
#endif
