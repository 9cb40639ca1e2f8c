/* Convolutions as byte products. A job takes a band of rows, and for each panel of outputs unpacks its weights once.
 * A tile of PIXELS pixels then meets the panel, one quad of input bytes at a time. */
#include "panels.h"

#if QUADS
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
        UNROLL for (int v = 0; v < VECTORS; v += 2)
            UNROLL for (int i = 0; i < count; i++)
                if (pixel + i < b.end) finish_two(f + v, (pixel + i) * channels, sums[i] + v);
    }
}

static void multiply(const step *s, int job, void *scratch) {
    const panels *p = &s->panels;
    const cbp_op *op = &s->op;
    const int each = op->out.c / op->groups, per_group = CEIL_DIV(each, PANEL);
    const portion own = portion_of(s, job, 1, per_group * op->groups);
    const int top = own.top, bottom = own.bottom;
    const size_t down = p->pitch * op->window.stride[0];
    uint8_t *padded = (uint8_t *)scratch + p->unpacked_bytes;
    if (p->pads) copy_padded(s, top, bottom, padded);
    for (int panel = own.first; panel < own.end; panel++) {
        const int group = panel / per_group, first = panel % per_group * PANEL;
        const lanes *w = unpack(p, (const lanes *)(const void *)(p->data + panel * p->bytes), scratch);
        const band b = {(p->pads ? padded : op->in.data + top * down) + (size_t)group * (op->in.c / op->groups),
                        (size_t)op->in.c * op->window.stride[1], down, (size_t)top * op->out.w,
                        (size_t)bottom * op->out.w};
        if (b.end - b.first == 1) multiply_band(1, s, b, w, group * each + first, each - first);
        else multiply_band(PIXELS, s, b, w, group * each + first, each - first);
    }
}

const byte_kernels cbp_byte_kernels = {
    .lanes = QUADS, .panel = PANEL, .centre = CENTRE, .multiply = multiply, .depthwise = cbp_depthwise,
#if QUADS >= 8
    .winograd = cbp_winograd,
#endif
#if QUADS == 8
    .signs = cbp_signs,
#elif QUADS == 16
    .permutes = cbp_permutes,
#endif
};
#else
const byte_kernels cbp_byte_kernels = {0};
#endif
