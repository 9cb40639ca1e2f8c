/* Vectors of 32-bit sums for each instruction set with byte products. QUADS is 0 where there is none. */
#ifndef CBP_LANES_H
#define CBP_LANES_H

#include <string.h>

#include "../variant.h"

#if defined(CBP_PLAIN) || !defined(__GNUC__)
#define QUADS 0
#elif defined(__AVX512VNNI__) && defined(__AVX512BW__) && defined(__AVX512VL__)
#define QUADS 16
#elif defined(__AVX2__)
#define QUADS 8
#elif (defined(__aarch64__) && !defined(__AARCH64EB__)) || defined(__wasm_simd128__)
#define QUADS 4
#else
#define QUADS 0
#endif

/* AVX-VNNI has 8 lanes too. CBP_EMULATE_VNNI builds its path from AVX2, to test it where the CPU lacks it. */
#if QUADS == 8 && !defined(__AVXVNNI__) && !defined(CBP_EMULATE_VNNI)
#define PAIRED_BYTES 1 /* bytes multiply in pairs, into 16 bits */
#else
#define PAIRED_BYTES 0
#endif

#if QUADS
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

/* A lane is a quad of bytes, a pair of halves, or one sum. */
typedef int32_t lanes __attribute__((vector_size(4 * QUADS), may_alias));
typedef uint32_t unsigned_lanes __attribute__((vector_size(4 * QUADS)));
typedef int16_t halves __attribute__((vector_size(4 * QUADS)));
typedef uint16_t unsigned_halves __attribute__((vector_size(4 * QUADS)));

INLINE lanes all(int32_t x) { return x - (lanes){0}; }

INLINE lanes all_bytes(int32_t x) { return all((int32_t)((uint32_t)x * 0x01010101u)); }

INLINE lanes load(const void *from) {
    lanes x;
    memcpy(&x, from, sizeof x);
    return x;
}

INLINE lanes all_quads(const uint8_t *from) {
    int32_t quad;
    memcpy(&quad, from, sizeof quad);
    lanes x = all(quad);
#if QUADS == 8
    __asm__("" : "+x"(x)); /* or GCC masks the scalar, and broadcasts twice from registers */
#endif
    return x;
}

INLINE lanes even_inputs(lanes x) { return x & 0x00FF00FF; }
INLINE lanes odd_inputs(lanes x) { return (lanes)((unsigned_halves)x >> 8); }
INLINE lanes even_weights(lanes w) { return (lanes)((halves)((unsigned_halves)w << 8) >> 8); }
INLINE lanes odd_weights(lanes w) { return (lanes)((halves)w >> 8); }

/* dot adds the products of four input bytes and four weights to each lane. Where CENTRE is 128, it takes the inputs
 * less that, and planning makes up for it. add_halves does the same for pairs of halves, and wraps around.
 * widen and narrow go between QUADS bytes and lanes. narrow_two also clamps, between two vectors of bytes. */
#if QUADS == 16
#include <immintrin.h>
enum { PIXELS = 7, VECTORS = 2, CENTRE = 0 };
INLINE lanes dot(lanes sum, lanes x, lanes w) {
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(x), "v"(w)); /* with the intrinsic, GCC 12 copies every sum */
    return sum;
}
INLINE halves pair_products(lanes x, lanes w) { return (halves)_mm512_maddubs_epi16((__m512i)x, (__m512i)w); }
INLINE lanes add_halves(lanes sum, lanes a, lanes b) {
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
}
INLINE lanes least(lanes a, lanes b) { return (lanes)_mm512_min_epi32((__m512i)a, (__m512i)b); }
INLINE lanes most(lanes a, lanes b) { return (lanes)_mm512_max_epi32((__m512i)a, (__m512i)b); }
INLINE lanes widen(const uint8_t *from) { return (lanes)_mm512_cvtepu8_epi32(_mm_loadu_si128((const void *)from)); }
INLINE halves widen_to_halves(const uint8_t *from) {
    return (halves)_mm512_cvtepu8_epi16(_mm256_loadu_si256((const void *)from));
}
INLINE void narrow(uint8_t *to, lanes x) { _mm_storeu_si128((void *)to, _mm512_cvtepi32_epi8((__m512i)x)); }
INLINE void narrow_two(uint8_t *to, lanes a, lanes b, lanes low, lanes high) {
    const __m512i words = _mm512_packs_epi32((__m512i)a, (__m512i)b);
    const __m512i order = (__m512i)(lanes){0, 4, 8, 12, 1, 5, 9, 13};
    __m256i x = _mm512_castsi512_si256(_mm512_permutexvar_epi32(order, _mm512_packus_epi16(words, words)));
    x = _mm256_max_epu8(x, _mm512_castsi512_si256((__m512i)low));
    _mm256_storeu_si256((void *)to, _mm256_min_epu8(x, _mm512_castsi512_si256((__m512i)high)));
}
INLINE lanes look_up(const int8_t *table, lanes codes) {
    return (lanes)_mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_loadu_si128((const void *)table)), (__m512i)codes);
}
#elif QUADS == 8
#include <immintrin.h>
enum { PIXELS = 5, VECTORS = 2, CENTRE = 0 };
INLINE lanes dot_halves(lanes a, lanes b) { return (lanes)_mm256_madd_epi16((__m256i)a, (__m256i)b); }
INLINE halves pair_products(lanes x, lanes w) { return (halves)_mm256_maddubs_epi16((__m256i)x, (__m256i)w); }
#ifdef __AVXVNNI__
INLINE lanes dot(lanes sum, lanes x, lanes w) {
    __asm__("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sum) : "x"(x), "x"(w));
    return sum;
}
INLINE lanes add_halves(lanes sum, lanes a, lanes b) {
    __asm__("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sum) : "x"(a), "x"(b));
    return sum;
}
#else
INLINE lanes add_halves(lanes sum, lanes a, lanes b) {
    lanes product;
    __asm__("vpmaddwd %2, %3, %1\n\tvpaddd %1, %0, %0" : "+x"(sum), "=&x"(product) : "xm"(a), "x"(b));
    return sum;
}
#endif
INLINE lanes least(lanes a, lanes b) { return (lanes)_mm256_min_epi32((__m256i)a, (__m256i)b); }
INLINE lanes most(lanes a, lanes b) { return (lanes)_mm256_max_epi32((__m256i)a, (__m256i)b); }
INLINE lanes widen(const uint8_t *from) { return (lanes)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const void *)from)); }
INLINE halves widen_to_halves(const uint8_t *from) {
    return (halves)_mm256_cvtepu8_epi16(_mm_loadu_si128((const void *)from));
}
INLINE void narrow(uint8_t *to, lanes x) {
    const __m128i words = _mm_packs_epi32(_mm256_castsi256_si128((__m256i)x), _mm256_extracti128_si256((__m256i)x, 1));
    _mm_storel_epi64((void *)to, _mm_packus_epi16(words, words));
}
INLINE void narrow_two(uint8_t *to, lanes a, lanes b, lanes low, lanes high) {
    const __m256i words = _mm256_packs_epi32((__m256i)a, (__m256i)b);
    __m128i x = _mm_packus_epi16(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1));
    x = _mm_max_epu8(_mm_shuffle_epi32(x, 0xD8), _mm256_castsi256_si128((__m256i)low));
    _mm_storeu_si128((void *)to, _mm_min_epu8(x, _mm256_castsi256_si128((__m256i)high)));
}
INLINE lanes look_up(const int8_t *table, lanes codes) {
    return (lanes)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)table)),
                                      (__m256i)codes);
}
#elif defined(__aarch64__)
#include <arm_neon.h>
enum { PIXELS = 7, VECTORS = 2, CENTRE = 128 };
INLINE lanes dot(lanes sum, lanes x, lanes w) {
    const int8x16_t a = veorq_s8((int8x16_t)x, vdupq_n_s8(-128)), b = (int8x16_t)w;
#ifdef __ARM_FEATURE_DOTPROD
    return (lanes)vdotq_s32((int32x4_t)sum, a, b);
#else
    return sum +
           (lanes)vpaddq_s32(vpaddlq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b))), vpaddlq_s16(vmull_high_s8(a, b)));
#endif
}
INLINE lanes least(lanes a, lanes b) { return (lanes)vminq_s32((int32x4_t)a, (int32x4_t)b); }
INLINE lanes most(lanes a, lanes b) { return (lanes)vmaxq_s32((int32x4_t)a, (int32x4_t)b); }
INLINE lanes widen(const uint8_t *from) {
    return (lanes)vmovl_u16(vget_low_u16(vmovl_u8(vget_low_u8((uint8x16_t)all_quads(from)))));
}
INLINE void narrow(uint8_t *to, lanes x) {
    const uint16x4_t words = vmovn_u32((uint32x4_t)x);
    const uint8x8_t bytes = vmovn_u16(vcombine_u16(words, words));
    memcpy(to, &bytes, QUADS);
}
INLINE lanes look_up(const int8_t *table, lanes codes) { return (lanes)vqtbl1q_s8(vld1q_s8(table), (uint8x16_t)codes); }
#else
#include <wasm_simd128.h>
enum { PIXELS = 4, VECTORS = 4, CENTRE = 0 };
INLINE lanes dot_halves(lanes a, lanes b) { return wasm_i32x4_dot_i16x8(a, b); }
INLINE lanes least(lanes a, lanes b) { return wasm_i32x4_min(a, b); }
INLINE lanes most(lanes a, lanes b) { return wasm_i32x4_max(a, b); }
INLINE lanes widen(const uint8_t *from) {
    return wasm_u32x4_extend_low_u16x8(wasm_u16x8_extend_low_u8x16(wasm_v128_load32_zero(from)));
}
INLINE void narrow(uint8_t *to, lanes x) {
    const v128_t words = wasm_i16x8_narrow_i32x4(x, x);
    wasm_v128_store32_lane(to, wasm_u8x16_narrow_i16x8(words, words), 0);
}
INLINE lanes look_up(const int8_t *table, lanes codes) { return wasm_i8x16_swizzle(wasm_v128_load(table), codes); }
#endif

#if (QUADS == 8 && !defined(__AVXVNNI__)) || defined(__wasm__)
INLINE lanes dot(lanes sum, lanes x, lanes w) {
    return sum + dot_halves(even_inputs(x), even_weights(w)) + dot_halves(odd_inputs(x), odd_weights(w));
}
#endif

#endif
#endif
