/* The kernel for int8 and float weights: multiply and add. */
#include "tile.h"

/* One output per group, as in a depthwise layer: its rows are read once, so they are not copied. */
INLINE void single(const int width, const tile *t) {
    const weights *w = &t->s->weights;
    size_t start = (size_t)t->group * w->depth;
    row_reader reader = first_row(t);
    vec sum[DENSE_WIDTH] = {0};
    for (int k = 0; k < w->depth; k++) {
        row r = next_row(t, &reader);
        vec weight = vec_all(w->floats ? w->floats[start + k] : w->bytes[start + k]);
        UNROLL for (int v = 0; v < width; v++) sum[v] += weight * row_vector(r, v);
    }
    UNROLL for (int v = 0; v < width; v++) t->sums[v] = sum[v];
}

/* Whole groups of DENSE_OUTPUTS are computed. The surplus repeats the last output, into spare sums. */
INLINE void multiply(const int width, const tile *t, int first_k, int depth) {
    const weights *w = &t->s->weights;
    const vec *panel = t->work;
    float *spare = (float *)(t->work + DENSE_ROWS * DENSE_WIDTH);
    for (int output = 0; output < t->count; output += DENSE_OUTPUTS) {
        const float *from[DENSE_OUTPUTS];
        vec sum[DENSE_OUTPUTS][DENSE_WIDTH], *sums = t->sums + output * width;
        for (int o = 0; o < DENSE_OUTPUTS; o++) {
            size_t index = (size_t)t->group * w->outputs + t->first + MIN(output + o, t->count - 1);
            from[o] = weights_as_floats(w, index * w->depth + first_k, depth, spare + o * DENSE_ROWS);
        }
        UNROLL for (int o = 0; o < DENSE_OUTPUTS; o++)
            UNROLL for (int v = 0; v < width; v++) sum[o][v] = sums[o * width + v];
        for (int k = 0; k < depth; k++)
            UNROLL for (int v = 0; v < width; v++) {
                const vec x = vec_held(panel[k * width + v]);
                UNROLL for (int o = 0; o < DENSE_OUTPUTS; o++) sum[o][v] += vec_all(from[o][k]) * x;
            }
        UNROLL for (int o = 0; o < DENSE_OUTPUTS; o++)
            UNROLL for (int v = 0; v < width; v++) sums[o * width + v] = sum[o][v];
    }
}

INLINE void by_panels(const int width, const tile *t) {
    row_reader reader = first_row(t);
    vec *restrict panel = t->work;
    memset(t->sums, 0, (size_t)ROUND_UP(t->count, DENSE_OUTPUTS) * width * sizeof(vec));
    for (int first_k = 0; reader.left; first_k += DENSE_ROWS) {
        int depth = MIN(DENSE_ROWS, reader.left);
        for (int k = 0; k < depth; k++) {
            row r = next_row(t, &reader);
            UNROLL for (int v = 0; v < width; v++) panel[k * width + v] = row_vector(r, v);
        }
        multiply(width, t, first_k, depth);
    }
}

void cbp_dense(const tile *t) {
    if (t->s->weights.outputs == 1) {
        WITH_WIDTH(t->vectors, DENSE_WIDTH, single, t)
    } else {
        WITH_WIDTH(t->vectors, DENSE_WIDTH, by_panels, t)
    }
}
