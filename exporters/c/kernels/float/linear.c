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

static void sum_by_tables(const weights *w, const float *x, int first, int count, float *sums) {
    float tables[TABLES][256];
    memset(sums, 0, count * sizeof *sums);
    for (int block = 0, k = 0; block < w->blocks; block++) {
        for (int table = 0; table < TABLES; table++, k += w->rows)
            for (int p = 0; p < w->pattern_count; p++) {
                float sum = 0;
                for (int r = 0; r < w->rows && k + r < w->depth; r++) sum += w->patterns[p][r] * x[k + r];
                for (int level = 0; level < w->level_count; level++)
                    tables[table][p << 4 | level] = w->levels[level] * sum;
            }
        const uint64_t *words = w->words + (size_t)block * w->outputs + first;
        for (int o = 0; o < count; o++) {
            float sum = sums[o];
            UNROLL for (int table = 0; table < TABLES; table++) sum += tables[table][words[o] >> 8 * table & 255];
            sums[o] = sum;
        }
    }
}

void cbp_linear(const step *s, int job, void *memory) {
    float *scratch = memory;
    const weights *w = &s->weights;
    int first = share(w->outputs, job, s->jobs), end = share(w->outputs, job + 1, s->jobs);
    if (w->words) sum_by_tables(w, s->in->data, first, end - first, scratch);
    for (int o = first; o < end; o++) {
        float sum = w->words
                        ? scratch[o - first]
                        : dot(weights_as_floats(w, (size_t)o * w->depth, w->depth, scratch), s->in->data, w->depth);
        s->out->data[o] = finish_one(s, o, o, sum);
    }
}
