/* Binary convolutions by AVX-512's word permutes. Five inputs get a table of their sums under every choice of signs,
 * which fills one vector. Five weights are then an index, and one permute looks up those of 32 outputs. */
#include "panels.h"

#if QUADS == 16
enum { WIDTH = PERMUTE_PANEL / 32, SUMS = 2 * WIDTH };
_Static_assert((int)PIXELS == (int)PERMUTE_PIXELS, "planning makes room for a tile");
_Static_assert(PERMUTE_CHUNK * PERMUTE_INPUTS * 255 <= INT16_MAX, "a chunk's lookups add up in 16 bits");

/* The signs that each entry gives to the two bytes over it: of the first four inputs, of those with their pairs
 * swapped, and of the fifth. */
typedef struct {
    lanes straight, swapped, fifth;
} signs;

/* Those after so many inputs count for nothing. */
static signs signs_for(int inputs) {
    const unsigned_halves entry = (unsigned_halves)((lanes){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} *
                                                        0x20002 + 0x10000);
    unsigned_halves of[PERMUTE_INPUTS] = {{0}};
    for (int i = 0; i < inputs; i++) of[i] = ((entry >> i & 1) * 2 - 1) & 255;
    const lanes front = (lanes)(of[0] | of[1] << 8), back = (lanes)(of[2] | of[3] << 8), even = all(0xFFFF);
    return (signs){(front & even) | (back & ~even), (back & even) | (front & ~even), (lanes)of[4]};
}

INLINE halves table_of(const uint8_t *from, const signs *s) {
    const lanes quad = all_quads(from), swapped = (lanes)_mm512_rol_epi32((__m512i)quad, 16);
    return pair_products(quad, s->straight) + pair_products(swapped, s->swapped) +
           pair_products((lanes)_mm512_set1_epi8((char)from[4]), s->fifth);
}

/* So many of a pixel's tables, from `first` on. `s` has the signs of a whole table, and then of the pixel's last. */
INLINE void build_tables(const panels *p, const signs s[2], const uint8_t *pixel, int first, int count, halves *to) {
    const int whole = MIN(count, p->tables - 1 - first);
    const signs held = s[0];
    pixel += PERMUTE_INPUTS * first;
    for (int i = 0; i < whole; i++, pixel += PERMUTE_INPUTS) to[i] = table_of(pixel, &held);
    if (whole < count) to[whole] = table_of(pixel, s + 1);
}

/* A vector's even halves are 16 outputs, and its odd ones the next 16. The sums start from `before`, by `step`. */
static __attribute__((noinline)) void add_chunk(const uint8_t *const *tables, const int32_t *places, int count,
                                                const halves *w, const int32_t *before, int step, lanes *sums) {
    lanes held[PIXELS][WIDTH] = {{{0}}};
    halves index[WIDTH] = {{0}};
    const uint8_t *x[PIXELS];
    UNROLL for (int i = 0; i < PIXELS; i++) x[i] = tables[i];
    for (int lookup = 0, left = 0; lookup < count; lookup++, left--) {
        UNROLL for (int v = 0; v < WIDTH; v++) index[v] = left ? index[v] >> PERMUTE_INPUTS : *w++;
        left = left ? left : PERMUTE_FIELDS;
        const size_t place = (size_t)places[lookup];
        UNROLL for (int i = 0; i < PIXELS; i++) {
            const lanes table = load(x[i] + place);
            UNROLL for (int v = 0; v < WIDTH; v++) {
                lanes found; /* in assembly, or GCC 12 reorders the sums and spills them */
                __asm__ volatile("vpermw %2, %3, %1\n\tvpaddw %1, %0, %0"
                                 : "+v"(held[i][v]), "=&v"(found)
                                 : "v"(table), "v"(index[v]));
            }
        }
    }
    UNROLL for (int i = 0; i < PIXELS; i++, before += step)
        UNROLL for (int v = 0; v < SUMS; v++) *sums++ =
            add_halves(load(before + v * QUADS), held[i][v / 2], all(1 << v % 2 * 16));
}

static void finish_panel(const cbp_op *op, int channel, size_t first, int pixels, const lanes *sums) {
    for (int v = 0; v < SUMS && channel < op->out.c; v += 2, channel += 2 * QUADS) {
        const finisher f[2] = {finisher_for(op, channel, op->out.c - channel),
                               finisher_for(op, channel + QUADS, op->out.c - channel - QUADS)};
        for (int i = 0; i < pixels; i++) finish_two(f, (first + i) * op->out.c, sums + i * SUMS + v);
    }
}

/* With several taps, the band's tables are built first. With one, each chunk's are built when they are wanted. */
void cbp_permutes(const step *s, int job, void *scratch) {
    const panels *p = &s->panels;
    const cbp_op *op = &s->op;
    const window *w = &op->window;
    const int panel_count = CEIL_DIV(op->out.c, PERMUTE_PANEL), width = op->out.w;
    const portion own = portion_of(s, job, 1, panel_count);
    const int pixels = (own.bottom - own.top) * width;
    const bool one_tap = p->quads == p->tables;
    const size_t line = p->pitch / op->in.c, pixel_bytes = one_tap ? (size_t)op->in.c : p->tables * sizeof(halves);
    const signs both[2] = {signs_for(PERMUTE_INPUTS), signs_for((op->in.c - 1) % PERMUTE_INPUTS + 1)};
    uint8_t *padded = scratch;
    lanes *sums = (lanes *)(void *)(padded + p->padded_bytes);
    halves *tables = (halves *)(sums + panel_count * PIXELS * SUMS);

    if (p->pads) copy_padded(s, own.top, own.bottom, padded);
    const uint8_t *from = p->pads ? padded : op->in.data + own.top * p->pitch * w->stride[0];
    for (size_t i = 0; !one_tap && i < line * rows_under(w, own.bottom - own.top); i++)
        build_tables(p, both, from + i * op->in.c, 0, p->tables, tables + i * p->tables);
    for (int pixel = 0; pixel < pixels; pixel += PIXELS) {
        const uint8_t *corners[PIXELS], *fresh[PIXELS];
        for (int i = 0; i < PIXELS; i++) {
            const size_t at = MIN(pixel + i, pixels - 1); /* the last repeats */
            corners[i] = (one_tap ? from : (const uint8_t *)tables) +
                         (at / width * w->stride[0] * line + at % width * w->stride[1]) * pixel_bytes;
            fresh[i] = (const uint8_t *)(tables + i * PERMUTE_CHUNK);
        }
        const uint8_t *weights = p->data;
        for (int first = 0; first < p->quads; first += PERMUTE_CHUNK, weights += panel_count * p->bytes) {
            const int count = MIN(PERMUTE_CHUNK, p->quads - first);
            for (int i = 0; one_tap && i < PIXELS; i++)
                build_tables(p, both, corners[i], first, count, tables + i * PERMUTE_CHUNK);
            for (int panel = own.first; panel < own.end; panel++) {
                lanes *to = sums + panel * PIXELS * SUMS;
                add_chunk(one_tap ? fresh : corners, p->places + (one_tap ? 0 : first), count,
                          (const halves *)(const void *)(weights + panel * p->bytes),
                          first ? (const int32_t *)to : op->offset + panel * PERMUTE_PANEL, first ? PERMUTE_PANEL : 0,
                          to);
                if (first + count == p->quads)
                    finish_panel(op, panel * PERMUTE_PANEL, (size_t)own.top * width + pixel,
                                 MIN(PIXELS, pixels - pixel), to);
            }
        }
    }
}
#endif
