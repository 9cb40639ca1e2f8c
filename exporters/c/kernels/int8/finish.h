/* cbp_finish for QUADS channels at a time. */
#ifndef CBP_FINISH_H
#define CBP_FINISH_H

#include "lanes.h"

#if QUADS
typedef struct {
    lanes offset, limit, lower_limit, multiplier, bias, other_multiplier, low, high, low_bytes, high_bytes;
    const uint8_t *other;
    uint8_t *out;
    int shift, count, wide;
} finisher;

INLINE finisher finisher_for(const cbp_op *op, int channel, int count) {
    return (finisher){load(op->offset + channel), load(op->limit + channel), -load(op->limit + channel),
                      load(op->multiplier + channel), load(op->bias + channel), all(op->other_multiplier),
                      all(op->low), all(op->high), all_bytes(op->low), all_bytes(op->high),
                      op->other_multiplier ? op->other.data + channel : NULL,
                      op->out.data + (size_t)channel * (op->wide ? 4 : 1), op->shift, MIN(count, QUADS), op->wide};
}

/* Lanes beyond `count` may be another channel's or pixel's, and are neither read nor written. */
static __attribute__((noinline, unused)) void finish_some(const finisher *f, size_t at, const lanes *ys) {
    for (int i = 0; i < f->count; i++) {
        const int32_t y = (*ys)[i] + (f->other ? f->other[at + i] * f->other_multiplier[0] : 0);
        if (f->wide) ((int32_t *)(void *)f->out)[at + i] = y;
        else f->out[at + i] = (uint8_t)cbp_clamp(y >> CBP_FRACTION, f->low[0], f->high[0]);
    }
}

/* `sum` has the offset in it already. */
INLINE lanes scaled(const finisher *f, lanes sum) {
    return most(least(sum >> f->shift, f->limit), f->lower_limit) * f->multiplier + f->bias;
}

INLINE void finish(const finisher *f, size_t at, lanes sum) {
    lanes y = scaled(f, sum);
    if (f->count == QUADS && !f->wide) {
        if (f->other) y += widen(f->other + at) * f->other_multiplier;
        narrow(f->out + at, least(most(y >> CBP_FRACTION, f->low), f->high));
        return;
    }
#if QUADS == 16
    if (!f->wide) {
        const __mmask16 mask = (__mmask16)((1 << f->count) - 1);
        if (f->other) y += (lanes)_mm512_cvtepu8_epi32(_mm_maskz_loadu_epi8(mask, f->other + at)) * f->other_multiplier;
        _mm_mask_storeu_epi8(f->out + at, mask,
                             _mm512_cvtepi32_epi8((__m512i)least(most(y >> CBP_FRACTION, f->low), f->high)));
        return;
    }
#endif
    const finisher copy = *f; /* so that the caller's can stay in registers */
    const lanes ys = y;
    finish_some(&copy, at, &ys);
}

/* Two neighbouring vectors, which x86 narrows together. Either may lie past the last channel. */
INLINE void finish_two(const finisher f[2], size_t at, const lanes sums[2]) {
#if QUADS >= 8
    if (__builtin_expect(f[1].count == QUADS && !f->wide, 1)) {
        lanes a = scaled(f, sums[0]), b = scaled(f + 1, sums[1]);
        if (f->other)
            a += widen(f->other + at) * f->other_multiplier, b += widen(f->other + at + QUADS) * f->other_multiplier;
        narrow_two(f->out + at, a >> CBP_FRACTION, b >> CBP_FRACTION, f->low_bytes, f->high_bytes);
        return;
    }
#endif
    UNROLL for (int v = 0; v < 2; v++)
        if (f[v].count > 0) finish(f + v, at, sums[v]);
}

/* The same channels of up to four pixels, which AVX2 narrows together. */
INLINE void finish_four(const finisher *f, size_t at, size_t apart, int count, const lanes sums[4]) {
#if QUADS == 8
    if (__builtin_expect(f->count == QUADS && !f->wide && !f->other, 1)) {
        __m256i y[4];
        UNROLL for (int i = 0; i < 4; i++) y[i] = (__m256i)(scaled(f, sums[i]) >> CBP_FRACTION);
        __m256i bytes = _mm256_packus_epi16(_mm256_packs_epi32(y[0], y[1]), _mm256_packs_epi32(y[2], y[3]));
        bytes = _mm256_min_epu8(_mm256_max_epu8(bytes, (__m256i)f->low_bytes), (__m256i)f->high_bytes);
        const __m128i front = _mm256_castsi256_si128(bytes), back = _mm256_extracti128_si256(bytes, 1);
        const __m128i pixels[2] = {_mm_unpacklo_epi32(front, back), _mm_unpackhi_epi32(front, back)};
        UNROLL for (int i = 0; i < 4; i++)
            if (i < count) memcpy(f->out + at + i * apart, &(int64_t){pixels[i / 2][i % 2]}, QUADS);
        return;
    }
#endif
    UNROLL for (int i = 0; i < 4; i++)
        if (i < count) finish(f, at + i * apart, sums[i]);
}

#endif
#endif
