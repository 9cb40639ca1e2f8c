/* 3 x 3 convolutions by Winograd's F(4, 3), in exact integers: 36 products of halves for 144 of bytes.
 *
 * A transformed input is at most 100 * 255. The weights' transform is 24 times the usual one on each axis, and so at
 * most 576 times the largest weight. Both fit 16 bits. Sums wrap around in 32, and end as 576 = 9 * 64 times the true
 * one. Nine has an inverse there, which leaves 26 bits: planning keeps the true sum within them. */
#include "panels.h"

#if QUADS >= 8
#define ROLLED _Pragma("GCC unroll 1") /* or the addresses would not fit the registers */
typedef halves __attribute__((may_alias)) stored_halves;
enum { SIDE = TILE + 2, SUMS = TILE_POINTS * VECTORS }; /* a tile's sums lie as [point][vector] */

INLINE void of_inputs(const halves d[SIDE], stored_halves *to, size_t step) {
    const halves a = d[4] - d[2] * 4, b = d[3] - d[1] * 4, c = d[4] - d[2], e = d[3] - d[1];
    to[0] = (d[0] - d[2]) * 4 + c, to[step] = a + b, to[2 * step] = a - b;
    to[3 * step] = c + e * 2, to[4 * step] = c - e * 2, to[5 * step] = d[5] - d[3] - e * 4;
}

/* As [point][tile][channel]. */
static void transform_tile(const uint8_t *corner, size_t pitch, int channels, stored_halves *to, size_t point) {
    for (const uint8_t *end = corner + channels; corner < end; corner += 2 * QUADS, to++) {
        halves d[SIDE], half[SIDE][SIDE];
        ROLLED for (int x = 0; x < SIDE; x++) {
            UNROLL for (int y = 0; y < SIDE; y++) d[y] = widen_to_halves(corner + y * pitch + x * channels);
            of_inputs(d, &half[0][x], SIDE);
        }
        ROLLED for (int y = 0; y < SIDE; y++) of_inputs(half[y], to + y * SIDE * point, point);
    }
}

/* The even or the odd weights of each quad, times a number below 256. Planning makes those its first and last two. */
INLINE halves times(lanes w, int factor, int odd) { return pair_products(all(0x00010001 * (factor << 8 * odd)), w); }

/* One row of the weights' transform, as [quad][even or odd][point][vector]. */
INLINE void transform_row(const int row, const lanes *w, size_t tap, stored_halves *to) {
    static const int shares[SIDE][3] = {{6, 0, 0}, {-4, -4, -4}, {-4, 4, -4}, {1, 2, 4}, {1, -2, 4}, {0, 0, 24}};
    for (size_t i = 0; i < tap; i += VECTORS, to += 2 * SIDE * VECTORS)
        UNROLL for (int part = 0; part < 2 * VECTORS; part++) {
            const int v = part / 2, odd = part % 2;
            halves g[3] = {{0}};
            UNROLL for (int y = 0; y < 3; y++)
                UNROLL for (int x = 0; x < 3; x++) {
                    if (shares[row][y] > 0) g[x] += times(w[(3 * y + x) * tap + i + v], shares[row][y], odd);
                    if (shares[row][y] < 0) g[x] -= times(w[(3 * y + x) * tap + i + v], -shares[row][y], odd);
                }
            const halves outer = (g[0] + g[2]) * -4, leaning = g[0] + g[2] * 4;
            stored_halves *u = to + odd * SIDE * VECTORS + v;
            u[0] = g[0] * 6, u[VECTORS] = outer - g[1] * 4, u[2 * VECTORS] = outer + g[1] * 4;
            u[3 * VECTORS] = leaning + g[1] * 2, u[4 * VECTORS] = leaning - g[1] * 2, u[5 * VECTORS] = g[2] * 24;
        }
}

static void transform_weights(int row, const lanes *w, int quads, stored_halves *to) {
    UNROLL for (int known = 0; known < SIDE; known++)
        if (row == known) transform_row(known, w, (size_t)quads * VECTORS, to);
}

INLINE void multiply_tiles(const int count, const uint8_t *x, size_t tile_bytes, const lanes *w, int quads, lanes *to) {
    lanes held[PIXELS][VECTORS] = {{{0}}};
    for (const uint8_t *end = x + 8 * quads; x < end; x += 8)
        UNROLL for (int odd = 0; odd < 2; odd++, w += SIDE * VECTORS) {
            const lanes a = w[0], b = w[1];
            UNROLL for (int i = 0; i < count; i++) {
                const lanes two = all_quads(x + i * tile_bytes + 4 * odd);
                held[i][0] = add_halves(held[i][0], two, a), held[i][1] = add_halves(held[i][1], two, b);
            }
        }
    UNROLL for (int i = 0; i < count; i++, to += SUMS) to[0] = held[i][0], to[1] = held[i][1];
}

/* In groups of PIXELS, and of four where that leaves fewer idle. The last may go past the tiles. */
static __attribute__((noinline)) void multiply_point(const uint8_t *x, size_t tile_bytes, int tiles, const lanes *w,
                                                     int quads, lanes *to) {
    int tile = 0;
    for (; tiles - tile > 4 && ((tiles - tile) % 4 || tiles - tile > 4 * (PIXELS - 1)); tile += PIXELS)
        multiply_tiles(PIXELS, x + tile * tile_bytes, tile_bytes, w, quads, to + tile * SUMS);
    for (; tile < tiles; tile += 4) multiply_tiles(4, x + tile * tile_bytes, tile_bytes, w, quads, to + tile * SUMS);
}

INLINE void of_sums(const unsigned_lanes m[SIDE], unsigned_lanes *to, size_t step) {
    const unsigned_lanes a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], d = m[3] - m[4];
    to[0] = m[0] + a + c, to[step] = b + d * 2, to[2 * step] = a + c * 4, to[3 * step] = b + d * 8 + m[5];
}

INLINE void finish_tile(const cbp_op *op, const finisher *f, const lanes *sums, int top, int left) {
    unsigned_lanes m[SIDE], half[TILE][SIDE], row[TILE];
    for (int x = 0; x < SIDE; x++) {
        UNROLL for (int y = 0; y < SIDE; y++) m[y] = (unsigned_lanes)sums[(y * SIDE + x) * VECTORS];
        of_sums(m, &half[0][x], SIDE);
    }
    for (int y = 0; y < MIN(TILE, op->out.h - top); y++) {
        of_sums(half[y], row, 1);
        const size_t at = ((size_t)(top + y) * op->out.w + left) * op->out.c;
        UNROLL for (int x = 0; x < TILE; x++)
            if (left + x < op->out.w) finish(f, at + x * op->out.c, ((lanes)(row[x] * 0x38E38E39u) >> 6) + f->offset);
    }
}

void cbp_winograd(const step *s, int job, void *scratch) {
    const panels *p = &s->panels;
    const cbp_op *op = &s->op;
    const portion own = portion_of(s, job, TILE, CEIL_DIV(op->out.c, PANEL));
    const int across = CEIL_DIV(op->out.w, TILE), tiles = (own.bottom - own.top) / TILE * across, quads = op->in.c / 4;
    /* In vectors. One more line for each point keeps the points out of each other's cache sets. */
    const size_t per_tile = CEIL_DIV(op->in.c, 2 * QUADS);
    const size_t input_point = (tiles + SPARE_TILES) * per_tile + 64 / sizeof(lanes);
    uint8_t *padded = (uint8_t *)scratch + p->unpacked_bytes;
    lanes *weights = (lanes *)(void *)(padded + p->padded_bytes), *inputs = weights + SIDE * 2 * quads * VECTORS;
    lanes *sums = inputs + TILE_POINTS * input_point;

    copy_padded(s, own.top, own.bottom, padded);
    for (int tile = 0; tile < tiles; tile++)
        transform_tile(padded + TILE * (tile / across * p->pitch + (size_t)(tile % across) * op->in.c), p->pitch,
                       op->in.c, (stored_halves *)inputs + tile * per_tile, input_point);
    for (int panel = own.first; panel < own.end; panel++) {
        const lanes *w = unpack(p, (const lanes *)(const void *)(p->data + panel * p->bytes), scratch);
        for (int point = 0; point < TILE_POINTS; point++) {
            if (point % SIDE == 0) transform_weights(point / SIDE, w, quads, (stored_halves *)weights);
            multiply_point((const uint8_t *)(inputs + point * input_point), per_tile * sizeof(lanes), tiles,
                           weights + point % SIDE * VECTORS, quads, sums + point * VECTORS);
        }
        for (int v = 0, channel = panel * PANEL; v < VECTORS && channel < op->out.c; v++, channel += QUADS) {
            const finisher f = finisher_for(op, channel, op->out.c - channel);
            for (int y = own.top, tile = 0; y < own.bottom; y += TILE)
                for (int x = 0; x < op->out.w; x += TILE, tile++)
                    finish_tile(op, &f, sums + tile * SUMS + v, y, x);
        }
    }
}
#endif
