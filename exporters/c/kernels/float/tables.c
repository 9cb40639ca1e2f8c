/* The kernel for constrained weights. For a few rows at a time, it builds a table with each pattern's sum
 * of them. An output then costs one load and one multiply-add per table, whatever the number of rows. */
#include "tile.h"

/* work[table][v][pattern] */
INLINE void build_rows(const int width, const int count, const tile *t, row_reader *reader) {
    const weights *w = &t->s->weights;
    const int pattern_count = w->pattern_count;
    for (int table = 0; table < TABLES && reader->left; table++) {
        vec x[MAX_ROWS][MAX_TILE], *restrict entries = t->work + table * width * MAX_PATTERNS;
        UNROLL for (int r = 0; r < count; r++) {
            row from = next_row(t, reader);
            UNROLL for (int v = 0; v < width; v++) x[r][v] = row_vector(from, v);
        }
        for (int p = 0; p < pattern_count; p++) {
            vec sum[MAX_TILE];
            UNROLL for (int v = 0; v < width; v++) sum[v] = vec_all(w->patterns[p][0]) * x[0][v];
            UNROLL for (int r = 1; r < count; r++)
                UNROLL for (int v = 0; v < width; v++) sum[v] += vec_all(w->patterns[p][r]) * x[r][v];
            UNROLL for (int v = 0; v < width; v++) entries[v * MAX_PATTERNS + p] = sum[v];
        }
    }
}

/* The patterns of binary weights are x0 ± x1 ± x2 ± x3 ± x4, and share most of their additions. */
INLINE void build_binary(const int width, const tile *t, row_reader *reader) {
    vec *restrict entries = t->work;
    for (int table = 0; table < TABLES && reader->left; table++) {
        row rows[MAX_ROWS];
        UNROLL for (int r = 0; r < MAX_ROWS; r++) rows[r] = next_row(t, reader);
        UNROLL for (int v = 0; v < width; v++, entries += MAX_PATTERNS) {
            vec x[MAX_ROWS];
            UNROLL for (int r = 0; r < MAX_ROWS; r++) x[r] = row_vector(rows[r], v);
            const vec plus = x[0] + x[1], minus = x[0] - x[1], last[2] = {x[3] + x[4], x[3] - x[4]};
            const vec first[4] = {plus + x[2], plus - x[2], minus + x[2], minus - x[2]};
            UNROLL for (int i = 0; i < 4; i++) {
                entries[4 * i] = first[i] + last[0], entries[4 * i + 1] = first[i] + last[1];
                entries[4 * i + 2] = first[i] - last[1], entries[4 * i + 3] = first[i] - last[0];
            }
        }
    }
}

/* Likewise for ternary weights, in the order in which find_patterns meets them. */
INLINE void build_ternary(const int width, const tile *t, row_reader *reader) {
    vec *restrict entries = t->work;
    for (int table = 0; table < TABLES && reader->left; table++) {
        row rows[3];
        UNROLL for (int r = 0; r < 3; r++) rows[r] = next_row(t, reader);
        UNROLL for (int v = 0; v < width; v++, entries += MAX_PATTERNS) {
            const vec x0 = row_vector(rows[0], v), x1 = row_vector(rows[1], v), x2 = row_vector(rows[2], v);
            const vec last[4] = {x1 + x2, x1, x1 - x2, x2};
            entries[4] = x0;
            UNROLL for (int i = 0; i < 4; i++)
                entries[i] = x0 + last[i], entries[8 - i] = x0 - last[i], entries[9 + i] = last[i];
        }
    }
}

INLINE void look_up(const int width, const tile *t, const uint64_t *words, const int count, const bool fresh) {
    const float *level_of = t->s->weights.level_of;
    const char *tables = (const char *)t->work;
    vec *restrict sums = t->sums;
    for (const uint64_t *end = words + t->count; words < end; words++, sums += width) {
        const uint64_t word = *words;
        vec sum[MAX_TILE];
        UNROLL for (int v = 0; v < width; v++) {
            if (fresh) sum[v] = vec_all(0);
            else sum[v] = sums[v];
        }
        UNROLL for (int table = 0; table < TABLES; table++) {
            if (table == count) break;
            const size_t byte = word >> 8 * table & 255;
            const vec level = vec_all(level_of[byte]);
            const vec *entry = (const vec *)(tables + (byte & 0xF0) * sizeof(vec) / 16);
            IN_REGISTER(entry);
            UNROLL for (int v = 0; v < width; v++) sum[v] += level * entry[(table * width + v) * MAX_PATTERNS];
        }
        UNROLL for (int v = 0; v < width; v++) sums[v] = sum[v];
    }
}

INLINE void run_blocks(const int width, const tile *t) {
    const weights *w = &t->s->weights;
    const uint64_t *words = w->words + (size_t)t->group * w->blocks * w->outputs + t->first;
    row_reader reader = first_row(t);
    for (int block = 0; block < w->blocks; block++, words += w->outputs) {
        const int count = MIN(TABLES, CEIL_DIV(reader.left, w->rows));
        switch (w->rows) {
        case 1: build_rows(width, 1, t, &reader); break;
        case 2: build_rows(width, 2, t, &reader); break;
        case 3: w->signs ? build_ternary(width, t, &reader) : build_rows(width, 3, t, &reader); break;
        case 4: build_rows(width, 4, t, &reader); break;
        default: w->signs ? build_binary(width, t, &reader) : build_rows(width, 5, t, &reader);
        }
        if (count < TABLES) look_up(width, t, words, count, block == 0);
        else if (block == 0) look_up(width, t, words, TABLES, true);
        else look_up(width, t, words, TABLES, false);
    }
}

void cbp_tables(const tile *t) { WITH_WIDTH(t->vectors, MAX_TILE, run_blocks, t) }
