/* The kernel for constrained weights. For a few rows at a time, it builds a table of every sum that
 * their levels can give. An output then costs one load and one add per table, indexed by its weights. */
#include "tile.h"

/* The widest tile whose tables stay in the first-level cache. */
#define WIDTH(entries) MIN(MAX_TILE, (LANES == 16 ? 33000 : 25000) / (4 * LANES * (entries) * ((entries) <= 16 ? 8 : (entries) <= 32 ? 6 : 5)))

int cbp_tables_width(int level_count) { return WIDTH(table_shape_for(level_count).entries); }

size_t cbp_tables_work(int level_count) {
    table_shape shape = table_shape_for(level_count);
    return (size_t)shape.tables * shape.entries * WIDTH(shape.entries);
}

/* tables[table][v][entry]. The sums of the first two rows are made once, and the rest added to them. */
INLINE void build(const int n, const tile *t, row_reader *reader) {
    const table_shape shape = table_shape_for(n);
    const int rests = shape.rows == 4 ? n * n : shape.rows == 3 ? n : 1;
    vec level[MAX_LEVELS], *restrict entry = t->work;
    UNROLL for (int i = 0; i < n; i++) level[i] = vec_all(t->s->weights.levels[i]);
    for (int table = 0; table < shape.tables; table++) {
        row rows[4];
        UNROLL for (int r = 0; r < shape.rows; r++) rows[r] = next_row(t, reader);
        for (int v = 0; v < t->vectors; v++, entry += shape.entries) {
            vec x[4] = {0};
            UNROLL for (int r = 0; r < shape.rows; r++) x[r] = row_vector(rows[r], v);
            UNROLL for (int rest = 0; rest < rests; rest++) {
                vec later = level[rest % n] * x[2];
                if (shape.rows == 4) later += level[rest / n] * x[3];
                UNROLL for (int second = 0; second < n; second++) {
                    vec partial = level[second] * x[1];
                    if (shape.rows > 2) partial += later;
                    UNROLL for (int first = 0; first < n; first++)
                        entry[(rest * n + second) * n + first] = partial + level[first] * x[0];
                }
            }
        }
    }
}

INLINE void look_up(const int width, const int n, const tile *t, const uint32_t *words, const bool fresh) {
    const table_shape shape = table_shape_for(n);
    const char *tables = (const char *)t->work;
    vec *restrict sums = t->sums;
    for (const uint32_t *end = words + t->count; words < end; words++, sums += width) {
        const uint32_t word = *words;
        vec sum[MAX_TILE];
        UNROLL for (int table = 0; table < shape.tables; table++) {
            size_t index = word >> table * shape.bits & ((1u << shape.bits) - 1);
            const vec *entry = (const vec *)(tables + index * sizeof(vec));
            IN_REGISTER(entry);
            UNROLL for (int v = 0; v < width; v++) {
                vec x = entry[(table * width + v) * shape.entries];
                if (table) sum[v] += x;
                else sum[v] = x;
            }
        }
        UNROLL for (int v = 0; v < width; v++) {
            if (fresh) sums[v] = sum[v];
            else sums[v] += sum[v];
        }
    }
}

INLINE void run_blocks(const int n, const tile *t) {
    const weights *w = &t->s->weights;
    const uint32_t *words = w->words + (size_t)t->group * w->blocks * w->outputs + t->first;
    row_reader reader = first_row(t);
    for (int block = 0; block < w->blocks; block++, words += w->outputs) {
        build(n, t, &reader);
        if (block == 0) {
            WITH_WIDTH(t->vectors, WIDTH(table_shape_for(n).entries), look_up, n, t, words, true)
        } else {
            WITH_WIDTH(t->vectors, WIDTH(table_shape_for(n).entries), look_up, n, t, words, false)
        }
    }
}

void cbp_tables(const tile *t) {
    switch (t->s->weights.level_count) {
    case 2: run_blocks(2, t); break;
    case 3: run_blocks(3, t); break;
    case 4: run_blocks(4, t); break;
    case 5: run_blocks(5, t); break;
    case 6: run_blocks(6, t); break;
    case 7: run_blocks(7, t); break;
    default: run_blocks(8, t);
    }
}
