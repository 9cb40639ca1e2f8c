/* What the kernels that multiply share: a job's part of the layer, its padded input, and its unpacked weights. */
#ifndef CBP_PANELS_H
#define CBP_PANELS_H

#include "finish.h"

#if QUADS
enum { PANEL = QUADS * VECTORS };

/* WebAssembly has no byte products. Weights of -1, 0 and 1 leave room in 16 bits for a second output's, this far up. */
#ifdef __wasm__
enum { SECOND = 14 };
#define PAIRS(p) ((p)->largest == 1)
#else
#define PAIRS(p) false
#endif

INLINE void unpack_bits(const int bits, const panels *p, const lanes *from, lanes *restrict to) {
    const int fields = 8 / bits;
    const lanes mask = all(0x01010101 * ((1 << bits) - 1));
    for (int quad = 0; quad < p->quads; quad += fields, from += VECTORS)
        UNROLL for (int field = 0; field < fields; field++)
            UNROLL for (int v = 0; v < VECTORS; v++) *to++ = look_up(p->levels, from[v] >> field * bits & mask);
}

static __attribute__((unused)) const lanes *unpack(const panels *p, const lanes *from, lanes *to) {
    if (p->bits == 8) return from;
    if (p->bits == 1) unpack_bits(1, p, from, to);
    else if (p->bits == 2) unpack_bits(2, p, from, to);
    else unpack_bits(4, p, from, to);
#ifdef __wasm__
    for (lanes *w = to; PAIRS(p) && w < to + p->quads * VECTORS; w += 2) {
        const lanes even = (lanes)((halves)even_weights(w[0]) + (halves)even_weights(w[1]) * (1 << SECOND));
        w[1] = (lanes)((halves)odd_weights(w[0]) + (halves)odd_weights(w[1]) * (1 << SECOND)), w[0] = even;
    }
#endif
    return to;
}

/* The input's rows under the band, with the padding written out. */
static __attribute__((unused)) void copy_padded(const step *s, int top, int bottom, uint8_t *to) {
    const cbp_map *in = &s->op.in;
    const window *w = &s->op.window;
    const size_t pitch = s->panels.pitch, left = MIN(pitch, (size_t)w->before[1] * in->c), line = (size_t)in->w * in->c;
    const size_t inside = MIN(pitch - left, line);
    for (int y = top * w->stride[0] - w->before[0], end = y + rows_under(w, bottom - top); y < end; y++, to += pitch) {
        const size_t copied = y >= 0 && y < in->h ? inside : 0;
        memset(to, in->zero, left);
        if (copied) memcpy(to + left, in->data + y * line, copied);
        memset(to + left + copied, in->zero, pitch - left - copied);
    }
}

/* A job's rows and panels of outputs. Rows go to jobs in multiples of `together`. */
typedef struct {
    int top, bottom, first, end;
} portion;

INLINE portion portion_of(const step *s, int job, int together, int panel_count) {
    const int bands = s->jobs / s->parts, band = job / s->parts, part = job % s->parts;
    const int rows = CEIL_DIV(s->op.out.h, together);
    return (portion){together * share(rows, band, bands), together * share(rows, band + 1, bands),
                     share(panel_count, part, s->parts), share(panel_count, part + 1, s->parts)};
}

#endif
#endif
