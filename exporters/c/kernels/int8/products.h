/* A tile of pixels times a panel of weights, in the cheapest way that each instruction set has for their size. */
#ifndef CBP_PRODUCTS_H
#define CBP_PRODUCTS_H

#include "panels.h"

#if QUADS
enum { FEW_PIXELS = 4 }; /* a smaller tile, for short texts */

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

#if PAIRED_BYTES
#define SMALL(p) ((p)->run > 0)
INLINE void add_small_quad(const int count, const bool first, const uint8_t *const *x, ptrdiff_t place, const lanes *w,
                           lanes (*held)[2]) {
    const lanes pair[2] = {w[0], w[1]};
    UNROLL for (int i = 0; i < count; i++) {
        const lanes quad = all_quads(x[i] + place);
        UNROLL for (int v = 0; v < 2; v++) {
            lanes product; /* in assembly, or GCC 12 copies and spills the sums */
            if (first) __asm__ volatile("vpmaddubsw %2, %1, %0" : "=x"(held[i][v]) : "x"(quad), "x"(pair[v]));
            else
                __asm__ volatile("vpmaddubsw %3, %2, %1\n\tvpaddw %1, %0, %0"
                                 : "+x"(held[i][v]), "=&x"(product)
                                 : "x"(quad), "x"(pair[v]));
        }
    }
}

/* Small weights let AVX2's 16-bit sums run on, for as long as 255 in every byte could not overflow them. */
INLINE void add_small_runs(const int count, const int together, const panels *p, const uint8_t *const *from,
                           const lanes *w, lanes (*sums)[VECTORS]) {
    const uint8_t *x[PIXELS];
    UNROLL for (int i = 0; i < count; i++) x[i] = from[i];
    for (const int32_t *at = p->places, *last = at + p->quads; at < last;) {
        lanes held[PIXELS][2];
        const int32_t *end = at + MIN(p->run, last - at);
        UNROLL for (int quad = 0; quad < together; quad++, w += VECTORS)
            add_small_quad(count, !quad, x, (ptrdiff_t)*at + 4 * quad, w, held);
        for (at += together; at < end; at += together)
            UNROLL for (int quad = 0; quad < together; quad++, w += VECTORS)
                add_small_quad(count, false, x, (ptrdiff_t)*at + 4 * quad, w, held);
        UNROLL for (int i = 0; i < count; i++)
            UNROLL for (int v = 0; v < 2; v++) sums[i][v] += dot_halves(held[i][v], all(0x00010001));
        __asm__ volatile("" ::: "memory"); /* the sums stay in memory, since the registers are taken */
    }
}

static __attribute__((noinline)) void add_small_products(int count, const panels *p, const uint8_t *const *x,
                                                         const lanes *w, lanes (*sums)[VECTORS]) {
    if (count == 1) add_small_runs(1, 1, p, x, w, sums);
    else if (count == FEW_PIXELS && p->in_fours) add_small_runs(FEW_PIXELS, 4, p, x, w, sums);
    else if (count == FEW_PIXELS) add_small_runs(FEW_PIXELS, 1, p, x, w, sums);
    else if (p->in_fours) add_small_runs(PIXELS, 4, p, x, w, sums);
    else add_small_runs(PIXELS, 1, p, x, w, sums);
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

#if PAIRED_BYTES
#define WIDENED(p) ((p)->widened)
/* Into the room after them. */
INLINE uint8_t *widen_bytes(uint8_t *bytes, size_t count) {
    lanes *to = (lanes *)(void *)(bytes + count);
    for (size_t i = 0; i < count; i += 2 * QUADS) *to++ = (lanes)widen_to_halves(bytes + i);
    return bytes + count;
}

/* Apart from its caller, whose finishers would push the sums out of the registers. */
static __attribute__((noinline, unused)) void add_widened_products(const panels *p, const uint8_t *const *x, const lanes *w,
                                                           lanes (*sums)[VECTORS]) {
    lanes held[PIXELS][2];
    UNROLL for (int i = 0; i < PIXELS; i++) held[i][0] = sums[i][0], held[i][1] = sums[i][1];
    for (const int32_t *at = p->places, *end = at + p->quads; at < end; at++, w += VECTORS)
        UNROLL for (int i = 0; i < PIXELS; i++) {
            const lanes two = all_quads(x[i] + *at);
            UNROLL for (int v = 0; v < 2; v++) held[i][v] = add_halves(held[i][v], two, w[v]);
        }
    UNROLL for (int i = 0; i < PIXELS; i++) sums[i][0] = held[i][0], sums[i][1] = held[i][1];
}
#else
#define WIDENED(p) false
#define widen_bytes(bytes, count) bytes
#define add_widened_products(...) (void)0
#endif

#endif
#endif
