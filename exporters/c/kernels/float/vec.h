/* One vector type for every instruction set. -DCBP_PLAIN makes it a single float in ISO C. */
#ifndef CBP_VEC_H
#define CBP_VEC_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(CBP_PLAIN) || !defined(__GNUC__)
#define LANES 1
#elif defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4 /* NEON and SSE2 */
#endif

#if LANES > 1
typedef float vec __attribute__((vector_size(4 * LANES), may_alias));
typedef int32_t ivec __attribute__((vector_size(4 * LANES), may_alias));
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
/* Keeps an address in a register of its own: x86 splits an add from base + index into two operations. */
#define IN_REGISTER(pointer) __asm__("" : "+r"(pointer))

/* Comparisons give all ones or all zeros in each lane. */
INLINE vec vec_keep(vec x, ivec mask) { return (vec)((ivec)x & mask); }
INLINE vec vec_select(ivec mask, vec a, vec b) { return (vec)((mask & (ivec)a) | (~mask & (ivec)b)); }
#else
typedef float vec;
typedef int32_t ivec;
#define INLINE static inline
#define UNROLL
#define PREFETCH(address) (void)(address)
#define IN_REGISTER(pointer) (void)(pointer)

INLINE vec vec_keep(vec x, ivec mask) { return mask ? x : 0; }
INLINE vec vec_select(ivec mask, vec a, vec b) { return mask ? a : b; }
#endif

INLINE vec vec_all(float x) { return x - (vec){0}; }
INLINE vec vec_max(vec x, vec floor) { return vec_select(x < floor, floor, x); }
INLINE vec vec_min(vec x, vec ceiling) { return vec_select(x > ceiling, ceiling, x); }

INLINE vec vec_load(const float *from) {
    vec x;
    memcpy(&x, from, sizeof x);
    return x;
}

/* Keeps x in a register: with the 16 of AVX2, the compiler would load it again for each use. */
INLINE vec vec_held(vec x) {
#if LANES == 8
    __asm__("" : "+x"(x));
#endif
    return x;
}

INLINE void vec_store(float *to, vec x) { memcpy(to, &x, sizeof x); }

/* The first `count` floats, and `fill` after them. */
INLINE vec load_some(const float *from, int count, float fill) {
    if (count >= LANES) return vec_load(from);
    float some[LANES];
    for (int i = 0; i < LANES; i++) some[i] = i < count ? from[i] : fill;
    return vec_load(some);
}

INLINE void store_some(float *to, vec x, int count) {
    if (count >= LANES) vec_store(to, x);
    else if (count > 0) memcpy(to, &(vec[]){x}, (size_t)count * sizeof *to);
}

/* 2^n times a polynomial on the rest, to 2e-7. */
INLINE vec vec_exp(vec x) {
#if LANES == 1
    return expf(x);
#else
    const vec whole = vec_all(12582912); /* adding it leaves the nearest integer in the low bits */
    x = vec_min(vec_max(x, vec_all(-87)), vec_all(87));
    const vec shifted = x * 1.44269504f + whole, n = shifted - whole, r = x - n * 0.693359375f + n * 2.12194440e-4f;
    vec y = vec_all(1.0f / 720);
    static const float terms[] = {1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1, 1};
    UNROLL for (int i = 0; i < 6; i++) y = y * r + terms[i];
    return y * (vec)(((((ivec)shifted & 255) + 127) & 255) << 23);
#endif
}

INLINE float vec_sum(vec x) {
    float lanes[LANES], sum = 0;
    vec_store(lanes, x);
    for (int i = 0; i < LANES; i++) sum += lanes[i];
    return sum;
}

#endif
