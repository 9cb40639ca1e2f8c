/* Takes weights from the file into the order in which the kernels read them, without widening them. */
#include <math.h>
#include <string.h>

#include "internal.h"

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

/* A table's index is a number in base level_count, with a digit for each of its rows. */
static void load_words(cbp_model *m, weights *w, const tensor *t) {
    table_shape shape = table_shape_for(t->level_count);
    w->level_count = t->level_count;
    memcpy(w->levels, t->levels, sizeof w->levels);
    w->blocks = CEIL_DIV(w->depth, shape.rows * shape.tables);
    w->words = cbp_allocate(m, (size_t)w->groups * w->blocks * w->outputs, sizeof(uint32_t));
    for (int output = 0; output < w->groups * w->outputs; output++) {
        uint32_t *word = w->words + (size_t)(output / w->outputs) * w->blocks * w->outputs + output % w->outputs;
        for (int k = 0; k < w->depth; word += w->outputs)
            for (int table = 0; table < shape.tables; table++)
                for (int row = 0, place = 1; row < shape.rows && k < w->depth; row++, place *= t->level_count)
                    *word += (uint32_t)(code_at(m, t, (int64_t)output * w->depth + k++) * place) << table * shape.bits;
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
