/* Convolutions for the Cortex-M4 and M7, whose SMLAD multiplies two pairs of 16-bit numbers and adds both.
 * Four pixels' inputs are widened into pairs. Two weights at a time then come from flash as they lie there,
 * through a small table, and meet all four. Other CPUs run the same steps in plain C. */
#include "paired.h"

enum { PIXELS = 4, UNIT = 8 }; /* pairs of weights in one pass of the inner loop */

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define IN_REGISTER(pointer) __asm__("" : "+r"(pointer)) /* or GCC works out a stack address anew for each use */
#else
#define INLINE static inline
#define UNROLL
#define IN_REGISTER(pointer) (void)(pointer)
#endif

/* One pair of weights against the four pixels' pairs. Returns where the next ones are. */
#if defined(__ARM_FEATURE_DSP) && defined(__thumb2__) && defined(__GNUC__) && defined(__OPTIMIZE__)
INLINE const uint32_t *add_pair(int32_t *sums, const uint32_t *x, uint32_t weights) {
    __asm__("ldmia %4!, {r8, r10, r11, r12}\n\t"
            "smlad %0, r8, %5, %0\n\tsmlad %1, r10, %5, %1\n\tsmlad %2, r11, %5, %2\n\tsmlad %3, r12, %5, %3"
            : "+r"(sums[0]), "+r"(sums[1]), "+r"(sums[2]), "+r"(sums[3]), "+r"(x)
            : "r"(weights)
            : "r8", "r10", "r11", "r12", "memory");
    return x;
}
#else
INLINE int32_t signed_half(uint32_t x) { return (int32_t)((x & 0xFFFF) ^ 0x8000) - 0x8000; }

INLINE const uint32_t *add_pair(int32_t *sums, const uint32_t *x, uint32_t weights) {
    const int32_t low = signed_half(weights), high = signed_half(weights >> 16);
    for (int i = 0; i < PIXELS; i++) sums[i] += (int32_t)(x[i] & 0xFFFF) * low + (int32_t)(x[i] >> 16) * high;
    return x + PIXELS;
}
#endif

INLINE uint32_t pair_of(int32_t low, int32_t high) { return ((uint32_t)low & 0xFFFF) | (uint32_t)high << 16; }

/* to[pair][pixel], with zeros up to a whole unit. */
static void gather(const cbp_op *op, int32_t pixel, int32_t first, uint32_t *restrict to, const uint32_t *end) {
    const int32_t depth = op->in.c / op->groups, y = pixel / op->out.w, x = pixel % op->out.w;
    const uint32_t zero = (uint32_t)op->in.zero;
    uint32_t waiting = 0;
    int odd = 0;
    for (int32_t i = 0; i < op->window.size[0]; i++)
        for (int32_t j = 0; j < op->window.size[1]; j++) {
            const uint8_t *from = cbp_under(op, y, x, i, j);
            int32_t left = depth;
            if (from) from += first;
            if (odd) *to = waiting | (from ? *from++ : zero) << 16, to += PIXELS, left--;
            for (; from && left >= 2 * UNIT; left -= 2 * UNIT, from += 2 * UNIT, to += UNIT * PIXELS)
                UNROLL for (int k = 0; k < UNIT; k++) to[k * PIXELS] = from[2 * k] | (uint32_t)from[2 * k + 1] << 16;
            for (; from && left > 1; left -= 2, from += 2, to += PIXELS) *to = from[0] | (uint32_t)from[1] << 16;
            for (; left > 1; left -= 2, to += PIXELS) *to = zero | zero << 16;
            if ((odd = left)) waiting = from ? *from : zero;
        }
    for (; to < end; to += PIXELS, odd = 0) *to = odd ? waiting : 0;
}

INLINE void add_row(const int bits, const cbp_op *op, const uint32_t *pairs, const uint8_t *row, const uint32_t *x,
                    const uint32_t *end, int32_t *sums) {
    int32_t held[PIXELS] = {0};
    IN_REGISTER(pairs);
    for (; x < end; row += 2 * bits) {
        uint32_t codes = 0;
        UNROLL for (int pair = 0; pair < UNIT; pair++) {
            const int bit = 2 * bits * pair;
            if (bit % 16 == 0) codes = row[bit / 8] | (uint32_t)row[bit / 8 + 1] << 8;
            const uint32_t two = codes >> bit % 16 & ((1u << 2 * bits) - 1);
            const uint32_t weights =
                bits <= 2   ? pairs[two]
                : bits == 4 ? pair_of(op->levels[two & 15], op->levels[two >> 4])
                            : pair_of((int32_t)((two & 255) ^ 128) - 128, (int32_t)((two >> 8) ^ 128) - 128);
            x = add_pair(held, x, weights);
        }
    }
    UNROLL for (int i = 0; i < PIXELS; i++) sums[i] = held[i];
}

void cbp_convolve_paired(const cbp_op *restrict op, uint32_t *scratch) {
    const int32_t depth = op->in.c / op->groups, each = op->out.c / op->groups, pixels = op->out.h * op->out.w,
                  bits = op->bits;
    const uint32_t *end = scratch + (op->window.size[0] * op->window.size[1] * depth + 15) / 16 * UNIT * PIXELS;
    const size_t row_bytes = cbp_row_bytes(op);
    uint32_t pairs[16];
    for (int two = 0; bits <= 2 && two < 1 << 2 * bits; two++)
        pairs[two] = pair_of(op->levels[two & ((1 << bits) - 1)], op->levels[two >> bits]);
    for (int32_t pixel = 0; pixel < pixels; pixel += PIXELS)
        for (int32_t group = 0, count = cbp_clamp(pixels - pixel, 1, PIXELS); group < op->groups; group++) {
            for (int32_t i = 0; i < PIXELS; i++)
                gather(op, pixel + (i < count ? i : 0), group * depth, scratch + i, end);
            for (int32_t c = group * each; c < (group + 1) * each; c++) {
                const uint8_t *row = op->weights + c * row_bytes;
                int32_t sums[PIXELS];
                if (bits == 1) add_row(1, op, pairs, row, scratch, end, sums);
                else if (bits == 2) add_row(2, op, pairs, row, scratch, end, sums);
                else if (bits == 4) add_row(4, op, pairs, row, scratch, end, sums);
                else add_row(8, op, pairs, row, scratch, end, sums);
                UNROLL for (int i = 0; i < PIXELS; i++) sums[i] = cbp_scaled(op, c, sums[i]);
                UNROLL for (int i = 0; i < PIXELS; i++)
                    if (i < count) cbp_store(op, (size_t)(pixel + i) * op->out.c + c, sums[i]);
            }
        }
}
