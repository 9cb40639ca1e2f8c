/* Takes weights from the file into the order in which the kernels read them, without widening them. */
#include <math.h>
#include <string.h>

#include "../internal.h"

static int code_at(cbp_model *m, const tensor *t, int64_t index) {
    int64_t bit = index * t->bits;
    const uint8_t *byte = t->data + bit / 8;
    int pair = byte[0] | (bit % 8 + t->bits > 8 ? byte[1] << 8 : 0);
    int code = pair >> bit % 8 & ((1 << t->bits) - 1);
    intact(m, code < t->level_count);
    return code;
}

static float from_half(int half) {
    int exponent = half >> 10 & 31, fraction = half & 1023;
    float size = exponent ? ldexpf((float)(fraction + 1024), exponent - 25) : ldexpf((float)fraction, -24);
    if (exponent == 31) size = fraction ? NAN : INFINITY;
    return half >> 15 ? -size : size;
}

float cbp_tensor_value(cbp_model *m, const tensor *t, int64_t index) {
    supported(m, (t->encoding == FLOAT32 || t->encoding == FLOAT16) && index < t->count);
    if (t->encoding == FLOAT32) return cbp_float_at(t->data, (size_t)index);
    return from_half((int)cbp_little_endian(t->data + 2 * index, 2));
}

enum { MAX_RUNS = 512 };

/* Fills in the byte of every run of `rows` levels, numbered in base level_count. False if the patterns
 * are too many. Dividing by the largest level merges a run with its negative, and with its half. */
static bool find_patterns(weights *w, uint8_t byte_of[MAX_RUNS]) {
    int runs = 1;
    for (int row = 0; row < w->rows; row++) runs *= w->level_count;
    if (runs > MAX_RUNS) return false;
    w->pattern_count = 0;
    for (int run = 0; run < runs; run++) {
        float pattern[MAX_ROWS] = {0};
        int largest = run % w->level_count, number = 0;
        for (int row = w->rows - 1, rest = run; row >= 0; row--, rest /= w->level_count) {
            pattern[row] = w->levels[rest % w->level_count];
            if (fabsf(pattern[row]) >= fabsf(w->levels[largest])) largest = rest % w->level_count;
        }
        if (w->levels[largest] != 0) { /* else any pattern will do */
            for (int row = 0; row < w->rows; row++) pattern[row] = pattern[row] ? pattern[row] / w->levels[largest] : 0;
            while (number < w->pattern_count && memcmp(w->patterns[number], pattern, sizeof pattern)) number++;
            if (number == MAX_PATTERNS) return false;
            memcpy(w->patterns[number], pattern, sizeof pattern);
            w->pattern_count += number == w->pattern_count;
        }
        byte_of[run] = (uint8_t)(number << 4 | largest);
    }
    return true;
}

/* Binary weights go 5 to a byte, ternary 3, and the shift schemes 2. A single one always fits. */
static void load_words(cbp_model *m, weights *w, const tensor *t) {
    uint8_t byte_of[MAX_RUNS];
    w->level_count = t->level_count;
    memcpy(w->levels, t->levels, sizeof w->levels);
    for (w->rows = MAX_ROWS; !find_patterns(w, byte_of);) w->rows--;
    supported(m, w->pattern_count > 0);
    bool only_ends = w->level_count == 2 || (w->level_count == 3 && w->levels[1] == 0);
    w->signs = only_ends && w->levels[0] == -w->levels[w->level_count - 1];
    w->level_of = cbp_allocate(m, 256, sizeof(float));
    for (int byte = 0; byte < 256; byte++) w->level_of[byte] = w->levels[byte % MAX_LEVELS];
    w->blocks = CEIL_DIV(w->depth, w->rows * TABLES);
    w->words = cbp_allocate(m, (size_t)w->groups * w->blocks * w->outputs, sizeof *w->words);
    for (int output = 0; output < w->groups * w->outputs; output++) {
        uint64_t *words = w->words + (size_t)(output / w->outputs) * w->blocks * w->outputs + output % w->outputs;
        for (int k = 0, table = 0; k < w->depth; table++) {
            int run = 0;
            for (int row = 0; row < w->rows; row++, k++)
                run = run * w->level_count + (k < w->depth ? code_at(m, t, (int64_t)output * w->depth + k) : 0);
            words[(size_t)(table / TABLES) * w->outputs] |= (uint64_t)byte_of[run] << 8 * (table % TABLES);
        }
    }
}

/* The tensor's scales go into the step's, so the kernels sum bare levels. */
void cbp_load_weights(cbp_model *m, step *s, const tensor *t, int groups) {
    weights *w = &s->weights;
    supported(m, t->count > 0 && t->count <= MAX_FLOATS);
    *w = (weights){.groups = groups, .outputs = (int)(t->shape[0] / groups), .depth = (int)(t->count / t->shape[0])};
    for (int output = 0; output < t->shape[0] && t->scale_count; output++)
        s->scale[output] = cbp_float_at(t->scales, t->scale_count > 1 ? output : 0);

    if (t->encoding == CODES) {
        load_words(m, w, t);
    } else if (t->encoding == INT8) {
        w->bytes = memcpy(cbp_allocate(m, (size_t)t->count, 1), t->data, (size_t)t->count);
    } else {
        w->floats = cbp_allocate(m, (size_t)t->count, sizeof(float));
        for (int64_t i = 0; i < t->count; i++) w->floats[i] = cbp_tensor_value(m, t, i);
    }
}
