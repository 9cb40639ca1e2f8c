/* Convolutions as byte products. A job takes a band of rows, and for each panel of outputs unpacks its weights once.
 * A tile of PIXELS pixels then meets the panel, one quad of input bytes at a time. */
#include "lanes.h"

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

static const lanes *unpack(const panels *p, const lanes *from, lanes *to) {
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

INLINE void add_products(const int count, const panels *p, const uint8_t *const *x, const lanes *w,
                         lanes (*sums)[VECTORS]) {
    for (int first = 0; first < VECTORS; first += 2) {
        lanes held[PIXELS][2];
        UNROLL for (int i = 0; i < count; i++) held[i][0] = sums[i][first], held[i][1] = sums[i][first + 1];
        const lanes *pair = w + first;
        for (const int32_t *at = p->places, *end = at + p->quads; at < end; at++, pair += VECTORS) {
            const lanes a = pair[0], b = pair[1];
            UNROLL for (int i = 0; i < count; i++) {
                const lanes quad = all_quads(x[i] + *at);
                held[i][0] = dot(held[i][0], quad, a), held[i][1] = dot(held[i][1], quad, b);
            }
        }
        UNROLL for (int i = 0; i < count; i++) sums[i][first] = held[i][0], sums[i][first + 1] = held[i][1];
    }
}

#if QUADS == 8
#define SMALL(p) ((p)->largest <= 16)
/* Small weights let AVX2's 16-bit sums run on, for as long as 255 in every byte could not overflow them. */
INLINE void add_small_products(const int count, const panels *p, const uint8_t *const *x, const lanes *w,
                               lanes (*sums)[VECTORS]) {
    const int run = INT16_MAX / (2 * 255 * p->largest);
    for (const int32_t *at = p->places, *last = at + p->quads; at < last;) {
        halves held[PIXELS][2] = {{{0}}};
        for (const int32_t *end = at + MIN(run, last - at); at < end; at++, w += VECTORS) {
            const lanes pair[2] = {w[0], w[1]};
            UNROLL for (int i = 0; i < count; i++) {
                const lanes quad = all_quads(x[i] + *at);
                UNROLL for (int v = 0; v < 2; v++) {
                    lanes product; /* in assembly, or GCC 12 copies and spills the sums */
                    __asm__("vpmaddubsw %3, %2, %1\n\tvpaddw %1, %0, %0"
                            : "+x"(held[i][v]), "=&x"(product)
                            : "x"(quad), "x"(pair[v]));
                }
            }
        }
        UNROLL for (int i = 0; i < count; i++)
            UNROLL for (int v = 0; v < 2; v++) sums[i][v] += dot_halves((lanes)held[i][v], all(0x00010001));
    }
}
#elif defined(__wasm__)
#define SMALL(p) ((p)->bits < 8 && PAIRS(p))
/* The two outputs' sums are parted before the first could reach the second's bits. */
INLINE void add_small_products(const int count, const panels *p, const uint8_t *const *x, const lanes *w,
                               lanes (*sums)[VECTORS]) {
    const int run = ((1 << (SECOND - 1)) - 1) / (4 * 255);
    for (const int32_t *at = p->places, *last = at + p->quads; at < last;) {
        lanes held[PIXELS][2] = {{{0}}};
        for (const int32_t *end = at + MIN(run, last - at); at < end; at++, w += VECTORS)
            UNROLL for (int i = 0; i < count; i++) {
                const lanes quad = all_quads(x[i] + *at), even = even_inputs(quad), odd = odd_inputs(quad);
                UNROLL for (int v = 0; v < 2; v++) held[i][v] +=
                    dot_halves(even, w[2 * v]) + dot_halves(odd, w[2 * v + 1]);
            }
        UNROLL for (int i = 0; i < count; i++)
            UNROLL for (int v = 0; v < 2; v++) {
                const lanes second = (held[i][v] + (1 << (SECOND - 1))) >> SECOND;
                sums[i][2 * v] += held[i][v] - second * (1 << SECOND), sums[i][2 * v + 1] += second;
            }
    }
}
#else
#define SMALL(p) false
#define add_small_products add_products
#endif

typedef struct {
    const uint8_t *corner; /* what the band's first pixel reads first */
    size_t across, down;   /* bytes from pixel to pixel */
    size_t first, end;     /* the band's pixels, counted in the output */
} band;

INLINE void multiply_band(const int count, const step *s, band b, const lanes *w, int channel, int outputs) {
    const size_t channels = s->op.out.c, width = s->op.out.w;
    finisher f[VECTORS];
    UNROLL for (int v = 0; v < VECTORS; v++) f[v] = finisher_for(&s->op, channel + v * QUADS, outputs - v * QUADS);
    for (size_t pixel = b.first, column = 0; pixel < b.end; pixel += count) {
        const uint8_t *x[PIXELS];
        lanes sums[PIXELS][VECTORS];
        UNROLL for (int i = 0; i < count; i++) {
            x[i] = b.corner + column * b.across;
            if (pixel + i + 1 < b.end && ++column == width) column = 0, b.corner += b.down; /* else the last repeats */
            UNROLL for (int v = 0; v < VECTORS; v++) sums[i][v] = f[v].offset;
        }
        if (SMALL(&s->panels)) add_small_products(count, &s->panels, x, w, sums);
        else add_products(count, &s->panels, x, w, sums);
        UNROLL for (int v = 0; v < VECTORS; v++)
            UNROLL for (int i = 0; i < count; i++)
                if (f[v].count > 0 && pixel + i < b.end) finish(&f[v], (pixel + i) * channels, sums[i][v]);
    }
}

/* The input's rows under the band, with the padding written out. */
static void copy_padded(const step *s, int top, int bottom, uint8_t *to) {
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

static void multiply(const step *s, int job, void *scratch) {
    const panels *p = &s->panels;
    const cbp_op *op = &s->op;
    const int bands = s->jobs / s->parts, part = job % s->parts, each = op->out.c / op->groups,
              per_group = CEIL_DIV(each, PANEL);
    const int top = share(op->out.h, job / s->parts, bands), bottom = share(op->out.h, job / s->parts + 1, bands);
    const size_t down = p->pitch * op->window.stride[0];
    uint8_t *padded = (uint8_t *)scratch + p->unpacked_bytes;
    if (p->pads) copy_padded(s, top, bottom, padded);
    for (int panel = share(per_group * op->groups, part, s->parts);
         panel < share(per_group * op->groups, part + 1, s->parts); panel++) {
        const int group = panel / per_group, first = panel % per_group * PANEL;
        const lanes *w = unpack(p, (const lanes *)(const void *)(p->data + panel * p->bytes), scratch);
        const band b = {(p->pads ? padded : op->in.data + top * down) + (size_t)group * (op->in.c / op->groups),
                        (size_t)op->in.c * op->window.stride[1], down, (size_t)top * op->out.w,
                        (size_t)bottom * op->out.w};
        if (b.end - b.first == 1) multiply_band(1, s, b, w, group * each + first, each - first);
        else multiply_band(PIXELS, s, b, w, group * each + first, each - first);
    }
}

const byte_kernels cbp_byte_kernels = {QUADS, PANEL, CENTRE, multiply, cbp_depthwise};
#else
const byte_kernels cbp_byte_kernels = {0, 0, 0, NULL, NULL};
#endif
