/* Convolutions for the Cortex-M4 and M7, whose SMLAD multiplies two pairs of 16-bit numbers and adds both.
 * Four pixels' inputs are widened into pairs. Two weights at a time then come from flash as they lie there,
 * through a small table, and meet all four. Other CPUs run the same steps in plain C. */
#include "paired.h"

#include <string.h>

enum { PIXELS = 4, UNIT = 8 }; /* pairs of weights in one pass of the inner loop */

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 8")
#define IN_REGISTER(pointer) __asm__("" : "+r"(pointer)) /* or GCC works out a stack address anew for each use */
#else
#define INLINE static inline
#define NOINLINE
#define UNROLL
#define IN_REGISTER(pointer) (void)(pointer)
#endif

#if defined(__ARM_FEATURE_DSP) && defined(__thumb2__) && defined(__GNUC__) && defined(__OPTIMIZE__)
#define HAS_DSP 1
#else
#define HAS_DSP 0
#endif

/* One pair of weights against the four pixels' pairs. Returns where the next ones are. */
#if HAS_DSP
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

/* One tap of four channels. `weights` has those of channels 0 and 2, and then of 1 and 3. `minus` is -zero twice. */
INLINE void add_tap(int32_t *sums, const uint8_t *from, const uint32_t *weights, uint32_t minus) {
#if HAS_DSP
    uint32_t odd, even;
    memcpy(&odd, from, sizeof odd);
    __asm__("uxtab16 %4, %6, %5\n\tuxtab16 %5, %6, %5, ror #8\n\t"
            "smlabb %0, %4, %7, %0\n\tsmlabb %1, %5, %8, %1\n\tsmlatt %2, %4, %7, %2\n\tsmlatt %3, %5, %8, %3"
            : "+r"(sums[0]), "+r"(sums[1]), "+r"(sums[2]), "+r"(sums[3]), "=&r"(even), "+&r"(odd)
            : "r"(minus), "r"(weights[0]), "r"(weights[1]));
#else
    for (int c = 0; c < 4; c++) sums[c] += (from[c] + signed_half(minus)) * signed_half(weights[c % 2] >> c / 2 * 16);
#endif
}

/* The taps of one axis that fall on the input, from *first up to the result. */
INLINE int32_t taps_inside(const cbp_window *w, int axis, int32_t corner, int32_t side, int32_t *first) {
    int32_t end = w->size[axis];
    for (*first = 0; *first < end && corner + *first * w->dilation[axis] < 0;) ++*first;
    while (end > *first && corner + (end - 1) * w->dilation[axis] >= side) end--;
    return end;
}

/* Four channels' weights for each tap, and what each channel's sum is where all its inputs are zero. */
static void widen_taps(const cbp_op *op, int32_t channel, uint32_t *to, int32_t *at_zero) {
    const int32_t taps = op->window.size[0] * op->window.size[1], bits = op->bits;
    memset(to, 0, 2 * (size_t)taps * sizeof *to);
    for (int32_t c = 0; c < 4 && channel + c < op->out.c; c++)
        for (int32_t tap = 0; tap < taps; tap++) {
            const uint8_t *row = op->weights + (channel + c) * cbp_row_bytes(op);
            const int32_t code = row[tap * bits / 8] >> tap * bits % 8 & ((1 << bits) - 1);
            const int32_t level = bits == 8 ? (code ^ 128) - 128 : op->levels[code];
            to[2 * tap + c % 2] |= ((uint32_t)level & 0xFFFF) << c / 2 * 16, at_zero[c] += level * op->in.zero;
        }
}

/* The sums of four channels at one pixel. The inputs are taken less their zero, so the padding adds nothing. */
static NOINLINE void add_taps(const uint8_t *from, int32_t across, int32_t down, const uint32_t *weights, int32_t rows,
                              int32_t columns, int32_t width, uint32_t minus, int32_t *sums) {
    int32_t held[4] = {sums[0], sums[1], sums[2], sums[3]};
    if (columns == 3 && width == 3)
        for (; rows; rows--, from += down, weights += 6) {
            add_tap(held, from, weights, minus), add_tap(held, from + across, weights + 2, minus);
            add_tap(held, from + 2 * across, weights + 4, minus);
        }
    for (; rows; rows--, from += down, weights += 2 * width) {
        const uint8_t *x = from;
        for (const uint32_t *w = weights; w < weights + 2 * columns; w += 2, x += across) add_tap(held, x, w, minus);
    }
    UNROLL for (int c = 0; c < 4; c++) sums[c] = held[c];
}

/* Four channels at a time. The last four may read three bytes of what follows the input. */
static void depthwise(const cbp_op *restrict op, uint32_t *weights) {
    const cbp_window *w = &op->window;
    const int32_t channels = op->in.c, across = w->dilation[1] * channels, down = w->dilation[0] * op->in.w * channels;
    const uint32_t minus = pair_of(-op->in.zero, -op->in.zero);
    for (int32_t channel = 0; channel < channels; channel += 4) {
        int32_t at_zero[4] = {0}, i, j;
        size_t at = (size_t)channel;
        widen_taps(op, channel, weights, at_zero);
        for (int32_t y = 0, top = -w->before[0]; y < op->out.h; y++, top += w->stride[0]) {
            const int32_t bottom = taps_inside(w, 0, top, op->in.h, &i);
            for (int32_t x = 0, left = -w->before[1]; x < op->out.w; x++, left += w->stride[1], at += channels) {
                const int32_t right = taps_inside(w, 1, left, op->in.w, &j);
                int32_t sums[4] = {at_zero[0], at_zero[1], at_zero[2], at_zero[3]};
                if (i < bottom && j < right)
                    add_taps(op->in.data + ((top * op->in.w + left) * channels + i * down + j * across + channel), across,
                             down, weights + 2 * (i * w->size[1] + j), bottom - i, right - j, w->size[1], minus, sums);
                UNROLL for (int c = 0; c < 4; c++)
                    if (channel + c < channels) cbp_finish(op, channel + c, at + c, sums[c]);
            }
        }
    }
}

void cbp_convolve_paired(const cbp_op *restrict op, uint32_t *scratch) {
    if (op->groups > 1 && op->groups == op->in.c && op->groups == op->out.c) {
        depthwise(op, scratch);
        return;
    }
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
