/* Inflates a bit at a time. That is slow and small, and a head has only kilobytes. */
#include <string.h>

#include "inflate.h"

enum { LONGEST_CODE = 15, END_OF_BLOCK = 256, LITERALS = 288, DISTANCES = 32, LENGTH_CODES = 19, ADLER_BASE = 65521 };

typedef struct {
    cbp_model *m;
    const uint8_t *in;
    uint64_t bit, bits;
    uint8_t *out;
    size_t filled, size;
} stream;

/* A canonical Huffman code: how many symbols have each length, and the symbols in the order of their codes. */
typedef struct {
    uint16_t count[LONGEST_CODE + 1], symbols[LITERALS];
} code;

static uint32_t take_bits(stream *s, int count) {
    uint32_t value = 0;
    intact(s->m, (uint64_t)count <= s->bits - s->bit);
    for (int i = 0; i < count; i++, s->bit++) value |= (uint32_t)(s->in[s->bit / 8] >> s->bit % 8 & 1) << i;
    return value;
}

static void make_code(code *c, const uint8_t *lengths, int count) {
    for (int length = 1, placed = 0; length <= LONGEST_CODE; length++) {
        c->count[length] = 0;
        for (int symbol = 0; symbol < count; symbol++)
            if (lengths[symbol] == length) c->symbols[placed++] = (uint16_t)symbol, c->count[length]++;
    }
}

static int take_symbol(stream *s, const code *c) {
    for (int length = 1, beyond = 0, shorter = 0; length <= LONGEST_CODE; length++) {
        beyond = 2 * beyond + (int)take_bits(s, 1); /* from the first code of this length */
        if (beyond < c->count[length]) return c->symbols[shorter + beyond];
        beyond -= c->count[length], shorter += c->count[length];
    }
    cbp_fail(s->m, CBP_ERROR_DAMAGED);
}

static void fixed_codes(code *literals, code *distances) {
    uint8_t lengths[LITERALS];
    for (int i = 0; i < LITERALS; i++) lengths[i] = i < 144 ? 8 : i < 256 ? 9 : i < 280 ? 7 : 8;
    make_code(literals, lengths, LITERALS);
    memset(lengths, 5, DISTANCES);
    make_code(distances, lengths, DISTANCES);
}

static void read_codes(stream *s, code *literals, code *distances) {
    static const uint8_t order[LENGTH_CODES] = {16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15};
    uint8_t lengths[LITERALS + DISTANCES] = {0};
    const int literal_count = 257 + (int)take_bits(s, 5), count = literal_count + 1 + (int)take_bits(s, 5);
    for (int i = 0, given = 4 + (int)take_bits(s, 4); i < given; i++) lengths[order[i]] = (uint8_t)take_bits(s, 3);
    code of_lengths;
    make_code(&of_lengths, lengths, LENGTH_CODES);
    for (int i = 0; i < count;) {
        const int symbol = take_symbol(s, &of_lengths);
        const int times = symbol < 16 ? 1 : symbol < 18 ? 3 + (int)take_bits(s, symbol - 14) : 11 + (int)take_bits(s, 7);
        intact(s->m, times <= count - i && (symbol != 16 || i));
        memset(lengths + i, symbol < 16 ? symbol : symbol == 16 ? lengths[i - 1] : 0, (size_t)times);
        i += times;
    }
    make_code(literals, lengths, literal_count);
    make_code(distances, lengths + literal_count, count - literal_count);
}

/* Lengths and distances both come as floating-point numbers: the symbol has `kept` bits of fraction and an exponent. */
static size_t take_extent(stream *s, int symbol, int kept) {
    const int exponent = (symbol >> kept) - 1;
    if (exponent < 1) return (size_t)symbol;
    return ((size_t)(1 << kept | (symbol & ((1 << kept) - 1))) << exponent) + take_bits(s, exponent);
}

static void put(stream *s, uint32_t byte) {
    intact(s->m, s->filled < s->size);
    s->out[s->filled++] = (uint8_t)byte;
}

static void coded_block(stream *s, const code *literals, const code *distances) {
    for (int symbol; (symbol = take_symbol(s, literals)) != END_OF_BLOCK;) {
        if (symbol < END_OF_BLOCK) {
            put(s, (uint32_t)symbol);
            continue;
        }
        size_t length = symbol == 285 ? 258 : 3 + take_extent(s, symbol - 257, 2);
        const int far = take_symbol(s, distances);
        const size_t distance = 1 + take_extent(s, far, 1);
        intact(s->m, symbol <= 285 && far < 30 && distance <= s->filled);
        while (length--) put(s, s->out[s->filled - distance]);
    }
}

static void stored_block(stream *s) {
    s->bit = ROUND_UP(s->bit, 8);
    uint32_t length = take_bits(s, 16);
    intact(s->m, (take_bits(s, 16) ^ length) == 0xFFFF);
    while (length--) put(s, take_bits(s, 8));
}

void cbp_inflate(cbp_model *m, const uint8_t *stored, size_t stored_size, uint8_t *out, size_t size) {
    stream s = {m, stored, 0, 8 * (uint64_t)stored_size, out, 0, size};
    const uint32_t method = take_bits(&s, 8), flags = take_bits(&s, 8);
    intact(m, (method & 0x8F) == 8 && !(flags & 32) && (256 * method + flags) % 31 == 0);
    for (bool is_last = false; !is_last;) {
        is_last = take_bits(&s, 1);
        const uint32_t kind = take_bits(&s, 2);
        code literals, distances;
        intact(m, kind < 3);
        if (kind == 1) fixed_codes(&literals, &distances);
        if (kind == 2) read_codes(&s, &literals, &distances);
        if (kind) coded_block(&s, &literals, &distances);
        else stored_block(&s);
    }
    uint32_t low = 1, high = 0, adler = 0;
    for (size_t i = 0; i < s.filled; i++) low = (low + out[i]) % ADLER_BASE, high = (high + low) % ADLER_BASE;
    s.bit = ROUND_UP(s.bit, 8);
    for (int i = 0; i < 4; i++) adler = adler << 8 | take_bits(&s, 8);
    intact(m, s.filled == size && adler == (high << 16 | low) && s.bit == s.bits);
}
