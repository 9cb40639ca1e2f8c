/* A convolution is a matrix product, computed for a tile of a few vectors of output pixels at a time.
 * Its rows are the (channel, tap) pairs: each is a run of the input, masked where it falls on padding. */
#ifndef CBP_TILE_H
#define CBP_TILE_H

#include "../variant.h"
#include "vec.h"

#ifdef __wasm__
enum { WIDEST_OF_FOUR = 4 }; /* each width is code to download */
#else
enum { WIDEST_OF_FOUR = 8 };
#endif

/* The widest tile whose tables stay in the first-level cache. */
enum { MAX_TILE = LANES == 16 ? 4 : LANES == 8 ? 7 : WIDEST_OF_FOUR };

typedef struct {
    const step *s;
    int pixel, vectors; /* the first pixel, and the tile's width */
    int group, first, count; /* the outputs to compute, within one group */
    const ivec *masks;  /* [tap_count + 1][vectors], the last all zero */
    vec *sums;          /* [count][vectors] */
    vec *work;
} tile;

typedef struct {
    const float *from;
    const ivec *mask;
} row;

typedef struct {
    const float *channel;
    int tap, left;
} row_reader;

INLINE row_reader first_row(const tile *t) {
    const step *s = t->s;
    size_t channel = (size_t)t->group * (s->weights.depth / s->tap_count);
    return (row_reader){s->in->data + channel * s->channel_step + t->pixel, 0, s->weights.depth};
}

/* Past the last row come rows of zeros. */
INLINE row next_row(const tile *t, row_reader *r) {
    const step *s = t->s;
    if (r->left == 0) return (row){s->in->data, t->masks + s->tap_count * t->vectors};
    row result = {r->channel + s->taps[r->tap], t->masks + r->tap * t->vectors};
    if (--r->left && ++r->tap == s->tap_count) r->tap = 0, r->channel += s->channel_step;
    return result;
}

INLINE vec row_vector(row r, int v) { return vec_keep(vec_load(r.from + v * LANES), r.mask[v]); }

/* Calls a function with the tile's width as a constant, so that its sums stay in registers. */
#define WIDTH_CASE(n, most, call, ...) \
    case n: \
        if (n <= (most)) call(MIN(n, most), __VA_ARGS__); \
        break;
#define WITH_WIDTH(vectors, ...) \
    switch (vectors) { \
        WIDTH_CASE(1, __VA_ARGS__) WIDTH_CASE(2, __VA_ARGS__) WIDTH_CASE(3, __VA_ARGS__) WIDTH_CASE(4, __VA_ARGS__) \
        WIDTH_CASE(5, __VA_ARGS__) WIDTH_CASE(6, __VA_ARGS__) WIDTH_CASE(7, __VA_ARGS__) WIDTH_CASE(8, __VA_ARGS__) \
    }

/* Each kernel fills the tile's sums. Its WORK is the scratch it needs, in vectors. */
enum { TABLES_WORK = TABLES * MAX_PATTERNS * MAX_TILE };
void cbp_tables(const tile *t);

/* As many sums as the registers hold, beside a weight for each output and one input. */
enum { DENSE_WIDTH = LANES == 16 ? 4 : MIN(6, MAX_TILE), DENSE_OUTPUTS = LANES == 16 ? 6 : 2, DENSE_ROWS = 96 };
enum { DENSE_WORK = DENSE_ROWS * DENSE_WIDTH + DENSE_ROWS * DENSE_OUTPUTS / LANES };
void cbp_dense(const tile *t);

/* `count` weights as floats: the stored ones if they are floats, else converted into `spare`. */
INLINE const float *weights_as_floats(const weights *w, size_t start, int count, float *restrict spare) {
    if (w->floats) return w->floats + start;
    const int8_t *restrict bytes = w->bytes + start;
    for (int i = 0; i < count; i++) spare[i] = bytes[i];
    return spare;
}

#endif
