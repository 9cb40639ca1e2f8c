/* Binary convolutions by byte shuffles. Each quad of inputs gets a table of its 16 subsets' sums, which serves every
 * tap and output. Four weights are then an index, and one shuffle looks up those of 16 outputs.
 *
 * A sum is at most 1020, and is kept as two digits below 32, so SIGN_RUN of them add up within a byte. Those bytes add
 * up in 16 bits, which planning allows for up to 65535 / 31 quads. The result is 2 * that - the sum of all inputs. */
#include "panels.h"

#if PAIRED_BYTES
/* A vector holds the low digits of 16 outputs, and then their high digits. */
enum { WIDTH = SIGN_PANEL / 16, GROUP = SIGN_PIXELS };
typedef uint8_t bytes __attribute__((vector_size(4 * QUADS), may_alias));
typedef struct {
    unsigned_halves both[WIDTH], odd[WIDTH]; /* the bytes added as pairs, and the odd ones alone */
} __attribute__((may_alias)) totals;

/* Two quads' tables at a time. Returns the sum of the inputs. */
INLINE int32_t build_tables(const uint8_t *from, int quads, __m256i *to) {
    const __m256i front = _mm256_set_m128i(_mm_set1_epi16(0x0504), _mm_set1_epi16(0x0100));
    const __m256i ab = _mm256_set1_epi64x(0x0101010000010000), digit = _mm256_set1_epi16(31);
    const __m256i c = _mm256_set_epi64x(0x0001000100010001, 0, 0x0001000100010001, 0);
    __m256i total = _mm256_setzero_si256();
    for (int quad = 0; quad < quads; quad += 2, from += 8, to += 2) {
        int64_t eight;
        memcpy(&eight, from, sizeof eight);
        const __m256i x = _mm256_set1_epi64x(eight), back = _mm256_shuffle_epi8(x, front + _mm256_set1_epi16(0x0202));
        const __m256i without = _mm256_add_epi16(_mm256_maddubs_epi16(_mm256_shuffle_epi8(x, front), ab),
                                                 _mm256_maddubs_epi16(back, c));
        const __m256i with = _mm256_add_epi16(without, _mm256_srli_epi16(back, 8));
        const __m256i low = _mm256_packus_epi16(without & digit, with & digit);
        const __m256i high = _mm256_packus_epi16(_mm256_srli_epi16(without, 5), _mm256_srli_epi16(with, 5));
        to[0] = _mm256_permute2x128_si256(low, high, 0x20), to[1] = _mm256_permute2x128_si256(low, high, 0x31);
        total = _mm256_add_epi32(total, _mm256_srli_epi32(with, 16));
    }
    /* An odd count reads the next pixel's first quad too. */
    const int32_t beyond = quads % 2 ? from[-4] + from[-3] + from[-2] + from[-1] : 0;
    return _mm256_extract_epi32(total, 3) + _mm256_extract_epi32(total, 7) - beyond;
}

static void unpack_signs(const lanes *from, int quads, lanes *restrict to) {
    for (int quad = 0; quad < quads; quad += 2, to += WIDTH / 2)
        UNROLL for (int v = 0; v < WIDTH / 2; v++, from++, to++)
            to[0] = *from & 0x0F0F0F0F, to[WIDTH / 2] = *from >> 4 & 0x0F0F0F0F;
}

INLINE void add_run(const __m256i *const *x, size_t place, const __m128i *index, totals *sums) {
    bytes held[GROUP][WIDTH];
    UNROLL for (int quad = 0; quad < SIGN_RUN; quad++) {
        lanes own[WIDTH];
        UNROLL for (int v = 0; v < WIDTH; v++) own[v] = (lanes)_mm256_broadcastsi128_si256(index[quad * WIDTH + v]);
        UNROLL for (int i = 0; i < GROUP; i++) {
            const __m256i table = x[i][place + quad];
            UNROLL for (int v = 0; v < WIDTH; v++) {
                lanes found; /* in assembly, or GCC 12 reorders the sums and spills them */
                if (!quad) held[i][v] = (bytes)_mm256_shuffle_epi8(table, (__m256i)own[v]);
                else
                    __asm__ volatile("vpshufb %3, %2, %1\n\tvpaddb %1, %0, %0"
                                     : "+x"(held[i][v]), "=&x"(found)
                                     : "x"(table), "x"(own[v]));
            }
        }
    }
    UNROLL for (int i = 0; i < GROUP; i++)
        UNROLL for (int v = 0; v < WIDTH; v++) {
            sums[i].both[v] += (unsigned_halves)held[i][v];
            sums[i].odd[v] += (unsigned_halves)held[i][v] >> 8;
        }
    __asm__ volatile("" ::: "memory"); /* the totals stay in memory, since the registers are taken */
}

static __attribute__((noinline)) void add_chunk(const step *s, const __m256i *corner, int pixels, int first, int quads,
                                                const __m128i *index, totals *sums) {
    const grid g = grid_of(s);
    const size_t across = (size_t)s->op.in.c / 4 * g.window.stride[1];
    const size_t down = (size_t)s->op.in.c / 4 * g.line * g.window.stride[0];
    const int32_t *places = s->panels.places + first / SIGN_RUN;
    for (int pixel = 0, column = 0, width = s->op.out.w; pixel < pixels; pixel += GROUP, sums += GROUP) {
        const __m256i *x[GROUP];
        UNROLL for (int i = 0; i < GROUP; i++) {
            x[i] = corner + column * across;
            if (pixel + i + 1 < pixels && ++column == width) column = 0, corner += down; /* else the last repeats */
            /* From -32768, so that they can be read as signed at the end. */
            UNROLL for (int v = 0; v < WIDTH; v++)
                if (!first) sums[i].both[v] = sums[i].odd[v] = 0x8000 + (unsigned_halves){0};
        }
        for (int run = 0; run < quads / SIGN_RUN; run++)
            add_run(x, (size_t)places[run] / 4, index + run * SIGN_RUN * WIDTH, sums);
    }
}

static void finish_panel(const cbp_op *op, int channel, size_t first, int pixels, const totals *sums,
                         const int32_t *inputs) {
    for (int v = 0; v < WIDTH && channel < op->out.c; v++, channel += 16) {
        const finisher f[2] = {finisher_for(op, channel, op->out.c - channel),
                               finisher_for(op, channel + QUADS, op->out.c - channel - QUADS)};
        for (int i = 0; i < pixels; i++) {
            const __m256i odd = (__m256i)sums[i].odd[v], even = (__m256i)(sums[i].both[v] - (sums[i].odd[v] << 8));
            const __m256i low = _mm256_permute2x128_si256(even, odd, 0x20);
            const __m256i high = _mm256_permute2x128_si256(even, odd, 0x31);
            const lanes worth = all(64 << 16 | 2), rest = all(inputs[i]);
            const lanes two[2] = {dot_halves((lanes)_mm256_unpacklo_epi16(low, high), worth) + rest + f[0].offset,
                                  dot_halves((lanes)_mm256_unpackhi_epi16(low, high), worth) + rest + f[1].offset};
            finish_two(f, (first + i) * op->out.c, two);
        }
    }
}

void cbp_signs(const step *s, int job, void *scratch) {
    const panels *p = &s->panels;
    const cbp_op *op = &s->op;
    const grid g = grid_of(s);
    const window *w = &g.window;
    const portion own = portion_of(s, job, 1, CEIL_DIV(op->out.c, SIGN_PANEL));
    const int rows = own.bottom - own.top, pixels = rows * op->out.w, quads = op->in.c / 4;
    const size_t line = g.line, under = line * rows_under(w, rows);
    uint8_t *padded = (uint8_t *)scratch + p->unpacked_bytes;
    totals *sums = (totals *)(void *)(padded + p->padded_bytes);
    __m256i *tables = (__m256i *)(sums + pixels + GROUP);
    int32_t *by_input = (int32_t *)(tables + under * quads + SIGN_RUN), *by_output = by_input + under;

    if (p->pads) copy_padded(s, own.top, own.bottom, padded);
    const uint8_t *from = p->pads ? padded : op->in.data + own.top * p->pitch * op->window.stride[0];
    for (size_t i = 0; i < under; from += g.every[0] * p->pitch)
        for (size_t x = 0; x < line; x++, i++)
            by_input[i] = build_tables(from + x * g.every[1] * op->in.c, quads, tables + i * quads);
    memset(tables + under * quads, 0, SIGN_RUN * SIGN_TABLE); /* what fills up a run looks up the empty subset */
    for (int y = 0, *to = by_output; y < rows; y++)
        for (int x = 0; x < op->out.w; x++, to++) {
            *to = 32768 * (64 + 2);
            for (int i = 0; i < w->size[0]; i++)
                for (int j = 0; j < w->size[1]; j++)
                    *to -= by_input[(y * w->stride[0] + i * w->dilation[0]) * line + x * w->stride[1] +
                                    j * w->dilation[1]];
        }

    for (int panel = own.first; panel < own.end; panel++) {
        for (int first = 0; first < p->quads; first += SIGN_CHUNK) { /* a chunk's indices stay in the first cache */
            const int count = MIN(SIGN_CHUNK, p->quads - first);
            unpack_signs((const void *)(p->data + panel * p->bytes + first / 2 * SIGN_PANEL), count, scratch);
            add_chunk(s, tables, pixels, first, count, scratch, sums);
        }
        finish_panel(op, panel * SIGN_PANEL, (size_t)own.top * op->out.w, pixels, sums, by_output);
    }
}
#endif
