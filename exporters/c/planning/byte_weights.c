/* Reads a layer's weights from the file for the 8-bit kernels, as whole numbers and still in few bits. */
#include <math.h>
#include <string.h>

#include "panels.h"
#include "weights.h"

/* The levels as the smallest whole numbers in their ratios, or else as 127ths. Returns what one of those is. */
static float whole_levels(const tensor *t, layer *y) {
    float top = 1e-30f;
    for (int i = 0; i < t->level_count; i++) top = fmaxf(top, fabsf(t->levels[i]));
    for (y->largest = 1;; y->largest++) {
        bool exact = true;
        for (int i = 0; i < t->level_count; i++) {
            const float scaled = t->levels[i] / top * (float)y->largest;
            y->levels[i] = (int8_t)floorf(scaled + 0.5f);
            exact = exact && fabsf(scaled - y->levels[i]) < 1e-4f;
        }
        if (exact || y->largest == 127) return top / (float)y->largest;
    }
}

/* Fills y->codes, and returns the sum of their levels. Float weights are rounded to int8 here. */
static int32_t read_row(cbp_model *m, step *s, const layer *y, int output) {
    const tensor *t = s->tensor;
    const bool floats = !t->level_count && t->encoding != INT8;
    float top = 1e-30f;
    int32_t sum = 0;
    for (int k = 0; floats && k < y->depth; k++)
        top = fmaxf(top, fabsf(cbp_tensor_value(m, t, cbp_weight_index(s, output, k))));
    for (int c = 0, k = 0; c < y->channels; c++)
        for (int tap = 0; tap < y->taps; tap++, k++) {
            const int64_t at = s->transposed ? cbp_weight_index(s, output, k) : (int64_t)output * y->depth + k;
            int code = t->level_count ? cbp_tensor_code(m, t, at) : floats ? 0 : t->data[at];
            if (floats) code = (int)floorf(fminf(fmaxf(cbp_tensor_value(m, t, at) / top, -1), 1) * 127 + 0.5f) & 255;
            y->codes[tap * y->channels + c] = (uint8_t)code;
            sum += level_of(y, code);
        }
    if (floats) s->scale[output] *= top / 127;
    return sum;
}

/* Returns each output's sum where the whole input is zero. */
int32_t *cbp_load_byte_weights(cbp_model *m, step *s) {
    const tensor *t = s->tensor;
    layer y = {s->window.size[0] * s->window.size[1], s->in->c / s->groups, (int)(t->count / s->out->c), t->level_count,
               .largest = 128};
    const float unit = t->level_count ? whole_levels(t, &y) : 1;
    supported(m, (int64_t)y.depth * 256 * y.largest < 1 << 30);
    y.codes = cbp_allocate(m, y.depth, 1);
    s->op.bits = t->level_count ? bits_for(t->level_count) : 8;
    memcpy(s->op.levels, y.levels, sizeof y.levels);

    const bool vectors = m->bytes->lanes;
    row_store *store = vectors ? cbp_plan_panels(m, s, &y) : NULL;
    uint8_t *row = vectors ? NULL : cbp_allocate(m, s->out->c, cbp_row_bytes(&s->op));
    int32_t *sums = cbp_allocate(m, s->out->c, sizeof *sums);
    s->op.weights = row;
    for (int output = 0; output < s->out->c; output++) {
        const int32_t sum = read_row(m, s, &y, output);
        sums[output] = sum * s->in->zero;
        s->scale[output] *= unit;
        if (vectors) store(m, s, &y, output);
        for (size_t k = 0, bit = 0; !vectors && k < (size_t)y.depth; k++, bit += s->op.bits)
            row[output * cbp_row_bytes(&s->op) + bit / 8] |= (uint8_t)(y.codes[k] << bit % 8);
        if (m->bytes->centre) {
            if (!output) s->panels.centring = cbp_allocate(m, s->out->c, sizeof(int32_t));
            s->panels.centring[output] = sum * m->bytes->centre;
        }
    }
    return sums;
}
