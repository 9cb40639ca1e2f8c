/* A transformer's float kernels. Each works on whole rows, which are tokens. */
#include <math.h>

#include "../../tokens.h"
#include "../variant.h"
#include "vec.h"

#ifndef CBP_NO_TRANSFORMERS
enum { WIDTH = 2 * LANES }; /* of a tile */
static const float FAINTEST = -60; /* a score so far below the best counts as 0, before its products turn subnormal */

INLINE float largest_lane(vec x) {
    float lanes[LANES], most = -INFINITY;
    vec_store(lanes, x);
    for (int i = 0; i < LANES; i++) most = MAX(most, lanes[i]);
    return most;
}

static void norm(const operation *o, const float *x, float *y, int width) {
    vec sum = vec_all(0), squares = vec_all(0);
    for (int i = 0; i < width; i += LANES) sum += load_some(x + i, width - i, 0);
    const float mean = vec_sum(sum) / (float)width;
    for (int i = 0; i < width; i += LANES) {
        const vec centred = load_some(x + i, width - i, mean) - mean;
        squares += centred * centred;
    }
    const float inverse = 1 / sqrtf(vec_sum(squares) / (float)width + o->number);
    for (int i = 0; i < width; i += LANES) {
        vec scaled = (load_some(x + i, width - i, 0) - mean) * inverse * vec_load(o->in[1]->data + i);
        if (o->in[2]) scaled += vec_load(o->in[2]->data + i);
        store_some(y + i, scaled, width - i);
    }
}

/* x Φ(x), where 1 - erf(z) is a polynomial's -16th power to 3e-7 (Abramowitz and Stegun, 7.1.28). */
static void gelu(const float *x, float *y, int width) {
    static const float terms[] = {2.765672e-4f, 1.520143e-4f, 9.2705272e-3f, 4.22820123e-2f, 7.05230784e-2f, 1};
    for (int i = 0; i < width; i += LANES) {
        const vec given = load_some(x + i, width - i, 0), size = vec_min(vec_max(given, -given), vec_all(8));
        const vec z = size * 0.70710678f;
        vec p = vec_all(4.30638e-5f);
        UNROLL for (int term = 0; term < 6; term++) p = p * z + terms[term];
        UNROLL for (int times = 0; times < 4; times++) p *= p;
        store_some(y + i, vec_max(given, vec_all(0)) - size * 0.5f / p, width - i);
    }
}

/* Each token gets the 256 steps of its own range, so a token with outliers coarsens no other.
 * A patch with padding gives up one so that zero is exact, or all its zeros would err the same way. */
static void quantize(const float *restrict x, float *restrict y, int width, bool padded) {
    vec low = vec_all(x[0]), high = low;
    for (int i = 0; i < width; i += LANES) {
        const vec some = load_some(x + i, width - i, x[0]);
        low = vec_min(low, some), high = vec_max(high, some);
    }
    const float lowest = -largest_lane(-low), highest = largest_lane(high);
    const bool keeps_zero = padded && lowest < 0 && highest >= 0;
    const float inverse = 1 / (y[STEP] = MAX(highest - lowest, 1e-30f) / (keeps_zero ? 254 : 255));
    const float least = y[LOW] = keeps_zero ? floorf(lowest * inverse) * y[STEP] : lowest;
    uint8_t *restrict bytes = (uint8_t *)(y + ROW_HEADER);
    for (int i = 0; i < width; i++) {
        const float steps = (x[i] - least) * inverse + 0.5f;
        bytes[i] = (uint8_t)(int32_t)(steps < 255 ? steps : 255); /* which NaN takes too */
    }
    for (int i = width; i % 4; i++) bytes[i] = 0;
}

typedef struct {
    float *data;
    int pitch;
} matrix;

/* c = a b, for up to TILE_ROWS rows. */
static void multiply(matrix a, matrix b, matrix c, int rows, int depth, int width) {
    const float *x[TILE_ROWS];
    UNROLL for (int r = 0; r < TILE_ROWS; r++) x[r] = a.data + MIN(r, rows - 1) * a.pitch;
    for (int first = 0; first < width; first += WIDTH) {
        vec sums[TILE_ROWS][2] = {0};
        const float *w = b.data + first;
        for (int k = 0; k < depth; k++, w += b.pitch) {
            const vec left = vec_held(vec_load(w)), right = vec_held(vec_load(w + LANES));
            UNROLL for (int r = 0; r < TILE_ROWS; r++) sums[r][0] += left * x[r][k], sums[r][1] += right * x[r][k];
        }
        UNROLL for (int r = 0; r < TILE_ROWS; r++)
            UNROLL for (int v = 0; v < 2; v++)
                if (r < rows && first + v * LANES < width)
                    store_some(c.data + r * c.pitch + first + v * LANES, sums[r][v], width - first - v * LANES);
    }
}

static matrix row_of(const array *a, int row) { return (matrix){a->data + row * last_size(a), last_size(a)}; }

/* A product's second factor may be the same for all. */
static matrix matrix_of(const array *a, int number) {
    return row_of(a, row_count(a) > a->shape[a->rank - 2] ? number * a->shape[a->rank - 2] : 0);
}

/* The weights of a few outputs are widened at a time, and meet all tokens. */
static void float_layer(const step *s, int job, float *panel) {
    const operation *o = s->operation;
    const packed_rows *w = &o->weights;
    const int panels = CEIL_DIV(w->rows, WIDTH), tokens = row_count(o->out);
    for (int first = WIDTH * share(panels, job, s->jobs); first < WIDTH * share(panels, job + 1, s->jobs); first += WIDTH) {
        const int count = MIN(WIDTH, w->rows - first);
        for (int c = 0; c < count; c++)
            for (int k = 0; k < w->columns; k++)
                panel[k * WIDTH + c] = packed_weight(w, (size_t)(first + c) * w->columns + k) * w->scales[first + c];
        for (int token = 0; token < tokens; token += TILE_ROWS) {
            const matrix y = {row_of(o->out, token).data + first, w->rows};
            const int rows = MIN(TILE_ROWS, tokens - token);
            multiply(row_of(o->in[0], token), (matrix){panel, WIDTH}, y, rows, w->columns, count);
            for (int r = 0; r < rows; r++)
                for (int c = 0; c < count; c++) y.data[r * y.pitch + c] += s->bias[first + c];
        }
    }
}

/* From one query's scores, which have room for a vector more, to its shares. */
static void softmax(const operation *o, float *scores, int row, int keys) {
    vec most = vec_all(-INFINITY), sum = vec_all(0);
    for (int i = 0; i < keys; i += LANES) vec_store(scores + i, vec_load(scores + i) * o->number);
    for (int term = 3; term < o->input_count; term++) {
        const float *added = o->in[term]->data + row_start(o->out, o->strides[term - 3], row);
        const bool varies = o->strides[term - 3][o->out->rank - 1];
        for (int i = 0; i < keys; i += LANES)
            vec_store(scores + i, vec_load(scores + i) + (varies ? vec_load(added + i) : vec_all(*added)));
    }
    vec_store(scores + keys, most);
    for (int i = 0; i < keys; i += LANES) most = vec_max(most, vec_load(scores + i));
    const float best = largest_lane(most);
    for (int i = 0; i < keys; i += LANES) {
        const vec x = vec_load(scores + i) - best, odds = vec_select(x < vec_all(FAINTEST), vec_all(0), vec_exp(x));
        vec_store(scores + i, odds), sum += odds;
    }
    const float inverse = 1 / vec_sum(sum);
    for (int i = 0; i < keys; i += LANES) vec_store(scores + i, vec_load(scores + i) * inverse);
}

/* Attention holds the scores of a few queries at a time, and never the square of the length. */
static void products(const operation *o, int job, int jobs, float *scratch) {
    const int height = o->out->shape[o->out->rank - 2], tiles = CEIL_DIV(height, TILE_ROWS);
    const int total = row_count(o->out) / height * tiles, depth = last_size(o->in[0]), keys = last_size(o->in[1]);
    for (int tile = share(total, job, jobs); tile < share(total, job + 1, jobs); tile++) {
        const int number = tile / tiles, first = tile % tiles * TILE_ROWS, rows = MIN(TILE_ROWS, height - first);
        const int row = number * height + first;
        const matrix scores = o->kind == OP_MATMUL ? row_of(o->out, row) : (matrix){scratch, keys + OVERREAD};
        multiply(row_of(o->in[0], row), matrix_of(o->in[1], number), scores, rows, depth, keys);
        if (o->kind == OP_MATMUL) continue;
        for (int r = 0; r < rows; r++) softmax(o, scores.data + r * scores.pitch, row + r, keys);
        multiply(scores, matrix_of(o->in[2], number), row_of(o->out, row), rows, keys, last_size(o->out));
    }
}

void cbp_rows(const step *s, int job, void *scratch) {
    const operation *o = s->operation;
    const int rows = row_count(o->out), width = last_size(o->in[0]);
    if (o->kind == OP_LAYER) float_layer(s, job, scratch);
    else if (o->kind == OP_SLIDE) cbp_slide(s, job, scratch);
    else if (o->kind > OP_LAYER) products(o, job, s->jobs, scratch);
    else
        for (int row = share(rows, job, s->jobs); row < share(rows, job + 1, s->jobs); row++) {
            const float *x = row_of(o->in[0], row).data;
            float *y = row_of(o->out, row).data;
            if (o->kind == OP_NORM) norm(o, x, y, width);
            else if (o->kind == OP_GELU) gelu(x, y, width);
            else quantize(x, y, width, o->in[0]->padded);
        }
}
#endif
