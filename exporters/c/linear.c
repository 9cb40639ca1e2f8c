/* Fully connected layers. With a single pixel, the tables hold scalars. */
#include "tile.h"

size_t cbp_plan_linear(step *s, int threads) {
    s->jobs = MIN(threads, s->weights.outputs);
    return (size_t)MAX(s->weights.outputs, s->weights.depth);
}

static float dot(const float *a, const float *b, int count) {
    vec sums[4] = {0};
    int k = 0;
    for (; k + 4 * LANES <= count; k += 4 * LANES)
        UNROLL for (int v = 0; v < 4; v++) sums[v] += vec_load(a + k + v * LANES) * vec_load(b + k + v * LANES);
    float sum = vec_sum(sums[0] + sums[1] + sums[2] + sums[3]);
    for (; k < count; k++) sum += a[k] * b[k];
    return sum;
}

INLINE void look_up(const table_shape shape, float (*tables)[64], const uint32_t *words, int count, float *sums) {
    for (int o = 0; o < count; o++) {
        float sum = sums[o];
        UNROLL for (int table = 0; table < shape.tables; table++)
            sum += tables[table][words[o] >> table * shape.bits & ((1u << shape.bits) - 1)];
        sums[o] = sum;
    }
}

static void sum_by_tables(const weights *w, const float *x, int first, int count, float *sums) {
    const table_shape shape = table_shape_for(w->level_count);
    float tables[8][64];
    memset(sums, 0, count * sizeof *sums);
    for (int block = 0, k = 0; block < w->blocks; block++) {
        for (int table = 0; table < shape.tables; table++) {
            tables[table][0] = 0;
            for (int r = 0, size = 1; r < shape.rows; r++, k++, size *= w->level_count)
                for (int level = w->level_count - 1; level >= 0; level--)
                    for (int i = 0; i < size; i++)
                        tables[table][level * size + i] = tables[table][i] + (k < w->depth ? w->levels[level] * x[k] : 0);
        }
        const uint32_t *words = w->words + (size_t)block * w->outputs + first;
        if (shape.bits == 4) look_up(table_shape_for(2), tables, words, count, sums);
        else if (shape.bits == 5) look_up(table_shape_for(3), tables, words, count, sums);
        else look_up(table_shape_for(7), tables, words, count, sums);
    }
}

void cbp_linear(const step *s, int job, float *scratch) {
    const weights *w = &s->weights;
    int first = share(w->outputs, job, s->jobs), end = share(w->outputs, job + 1, s->jobs);
    if (w->words) sum_by_tables(w, s->in->data, first, end - first, scratch);
    for (int o = first; o < end; o++) {
        float sum = w->words ? scratch[o - first]
                             : dot(weights_as_floats(w, (size_t)o * w->depth, w->depth, scratch), s->in->data, w->depth);
        s->out->data[o] = finish_one(s, o, o, sum);
    }
}
