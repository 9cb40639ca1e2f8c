/* Depthwise convolutions, QUADS channels at a time. A lane gets its channel's bytes of four pixels side by side,
 * so that one byte product covers four taps of a row. */
#include "panels.h"

#if QUADS
/* to[x] holds the padded row's pixels x to x + 3. */
static void gather_row(const cbp_op *op, const uint8_t *from, int pitch, lanes *restrict to) {
    const unsigned_lanes zero = (unsigned_lanes)all(op->in.zero) << 24;
    const int left = op->window.before[1], end = from ? MIN(pitch + 3, left + op->in.w) : 0;
    const size_t channels = op->in.c;
    unsigned_lanes quad = (unsigned_lanes)all_bytes(op->in.zero);
    int x = 0;
    for (; x < MIN(left, end); x++) to[x - 3] = (lanes)quad;
    for (; x < end; x++, from += channels) to[x - 3] = (lanes)(quad = quad >> 8 | (unsigned_lanes)widen(from) << 24);
    for (; x < pitch + 3; x++) to[x - 3] = (lanes)(quad = quad >> 8 | zero);
}

INLINE void convolve_rows(const int quads, const step *s, const lanes *rows, const lanes *w, int channel, int top,
                          int bottom) {
    const cbp_op *op = &s->op;
    const finisher f = finisher_for(op, channel, op->out.c - channel);
    const size_t channels = op->out.c, across = op->window.stride[1], down = s->panels.pitch * op->window.stride[0];
    const int width = op->out.w;
    const int32_t *places = s->panels.places;
    for (int y = top; y < bottom; y++, rows += down)
        for (int x = 0; x < width; x += 4) {
            lanes sums[4] = {f.offset, f.offset, f.offset, f.offset};
            for (int quad = 0; quad < quads; quad++)
                UNROLL for (int i = 0; i < 4; i++) sums[i] =
                    dot(sums[i], rows[(x + i) * across + places[quad]], w[quad]);
            UNROLL for (int i = 0; i < 4; i++)
                if (x + i < width) finish(&f, ((size_t)y * width + x + i) * channels, sums[i]);
        }
}

void cbp_depthwise(const step *s, int job, void *scratch) {
    const panels *p = &s->panels;
    const cbp_op *op = &s->op;
    const portion own = portion_of(s, job, 1, CEIL_DIV(op->out.c, QUADS));
    const int top = own.top, bottom = own.bottom;
    lanes *rows = (lanes *)scratch + 3;
    for (int v = own.first; v < own.end; v++) {
        /* From the last row up: each spills three vectors into the end of the one before. */
        for (int i = rows_under(&op->window, bottom - top); i--;) {
            const int y = top * op->window.stride[0] - op->window.before[0] + i;
            const uint8_t *from =
                y >= 0 && y < op->in.h ? op->in.data + (size_t)y * op->in.w * op->in.c + v * QUADS : NULL;
            gather_row(op, from, (int)p->pitch, rows + i * p->pitch);
        }
        const lanes *w = (const lanes *)(const void *)(p->data + v * p->bytes);
        if (p->quads == 3) convolve_rows(3, s, rows, w, v * QUADS, top, bottom);
        else convolve_rows(p->quads, s, rows, w, v * QUADS, top, bottom);
    }
}
#endif
