/* Takes weights from the file into the order in which the float kernels read them, without widening them. */
#include <math.h>
#include <string.h>

#include "weights.h"

static int64_t weight_at(const step *s, const weights *w, int output, int k) {
    return s->transposed ? cbp_weight_index(s, output, k) : (int64_t)output * w->depth + k;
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
static void load_words(cbp_model *m, const step *s, weights *w, const tensor *t) {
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
                run = run * w->level_count + (k < w->depth ? cbp_tensor_code(m, t, weight_at(s, w, output, k)) : 0);
            words[(size_t)(table / TABLES) * w->outputs] |= (uint64_t)byte_of[run] << 8 * (table % TABLES);
        }
    }
}

void cbp_load_weights(cbp_model *m, step *s) {
    const tensor *t = s->tensor;
    weights *w = &s->weights;
    *w = (weights){.groups = s->groups, .outputs = s->out->c / s->groups, .depth = (int)(t->count / s->out->c)};
    if (t->level_count) {
        load_words(m, s, w, t);
        return;
    }
    if (t->encoding == INT8) w->bytes = cbp_allocate(m, (size_t)t->count, 1);
    else w->floats = cbp_allocate(m, (size_t)t->count, sizeof(float));
    for (int output = 0, i = 0; output < s->out->c; output++)
        for (int k = 0; k < w->depth; k++, i++) {
            if (w->bytes) w->bytes[i] = (int8_t)t->data[weight_at(s, w, output, k)];
            else w->floats[i] = cbp_tensor_value(m, t, weight_at(s, w, output, k));
        }
}
