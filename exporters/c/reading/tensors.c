/* The numbers in a tensor of the file. */
#include <math.h>
#include <string.h>

#include "tensors.h"

uint64_t cbp_little_endian(const uint8_t *bytes, int size) {
    uint64_t value = 0;
    while (size--) value = value << 8 | bytes[size];
    return value;
}

float cbp_float_at(const uint8_t *bytes, size_t index) {
    uint32_t bits = (uint32_t)cbp_little_endian(bytes + 4 * index, 4);
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static float from_half(const uint8_t *bytes, size_t index) {
    int half = (int)cbp_little_endian(bytes + 2 * index, 2), exponent = half >> 10 & 31, fraction = half & 1023;
    float size = exponent ? ldexpf((float)(fraction + 1024), exponent - 25) : ldexpf((float)fraction, -24);
    if (exponent == 31) size = fraction ? NAN : INFINITY;
    return half >> 15 ? -size : size;
}

float cbp_tensor_value(cbp_model *m, const tensor *t, int64_t index) {
    supported(m, (t->encoding == FLOAT32 || t->encoding == FLOAT16) && index < t->count);
    return (t->encoding == FLOAT32 ? cbp_float_at : from_half)(t->data, (size_t)index);
}

float cbp_tensor_scale(const tensor *t, int64_t row) {
    return t->scale_count ? (t->half_scales ? from_half : cbp_float_at)(t->scales, t->scale_count > 1 ? (size_t)row : 0)
                          : 1;
}

int cbp_tensor_code(cbp_model *m, const tensor *t, int64_t index) {
    static const uint32_t threes[] = {1, 3, 9, 27, 81},
                          fives[] = {1, 5, 25, 125, 625, 3125, 15625, 78125, 390625, 1953125};
    const uint32_t at = (uint32_t)index;
    if (t->encoding == DIGITS && t->level_count == 3) {
        intact(m, t->data[at / 5] < 243);
        return (int)(t->data[at / 5] / threes[at % 5] % 3);
    }
    if (t->encoding == DIGITS) {
        const uint32_t word = (uint32_t)cbp_little_endian(t->data + (size_t)(at / 10) * 3, 3);
        intact(m, word < 5 * fives[9]);
        return (int)(word / fives[at % 10] % 5);
    }
    const uint64_t bit = (uint64_t)at * t->bits;
    const uint8_t *byte = t->data + bit / 8;
    const int pair = byte[0] | (bit % 8 + t->bits > 8 ? byte[1] << 8 : 0),
              code = pair >> bit % 8 & ((1 << t->bits) - 1);
    intact(m, code < t->level_count);
    return code;
}
