/* Decodes rANS under static tables. A weight's table is the sum of its row's class and its column's. */
#include <string.h>

#include "cursor.h"
#include "entropy.h"

enum { PRECISION = 12, TOTAL = 1 << PRECISION, CHUNK = 8192, LEAST_STATE = 1 << 16, MAX_TABLES = 31 };
enum { MOST_WEIGHTS_A_BYTE = 64, WEIGHTS_A_TABLE = 256 }; /* so that a small file cannot ask for much */

typedef struct {
    uint8_t symbol_at[TOTAL];
    uint16_t frequency[256], start[256];
} table;

static uint32_t word(cursor *b) {
    const uint8_t *bytes = take_bytes(b, 2);
    return bytes[0] | (uint32_t)bytes[1] << 8;
}

static int class_of(const uint8_t *classes, size_t index) { return classes ? classes[index / 2] >> index % 2 * 4 & 15 : 0; }

static void read_table(cursor *b, table *t, int symbol_count) {
    const int first = *take_bytes(b, 1), last = *take_bytes(b, 1);
    int start = 0;
    intact(b->m, last < symbol_count);
    for (int symbol = first; symbol <= last; symbol++) {
        int frequency = *take_bytes(b, 1);
        if (frequency >= 128) frequency = (frequency & 127) | *take_bytes(b, 1) << 7;
        intact(b->m, frequency <= TOTAL - start);
        memset(t->symbol_at + start, symbol, (size_t)frequency);
        t->frequency[symbol] = (uint16_t)frequency, t->start[symbol] = (uint16_t)start;
        start += frequency;
    }
    intact(b->m, start == TOTAL);
}

void cbp_decode(cbp_model *m, tensor *t, const uint8_t *coded, size_t size, void **scratch) {
    const size_t count = (size_t)t->count, rows = (size_t)t->shape[0], columns = count / rows;
    const size_t least_size = CEIL_DIV(count, MOST_WEIGHTS_A_BYTE);
    cursor b = {m, coded, coded + size};
    const int flags = *take_bytes(&b, 1), table_count = *take_bytes(&b, 1);
    intact(m, size >= least_size && flags < 4 && table_count <= MAX_TABLES);
    intact(m, (size_t)table_count <= 1 + count / WEIGHTS_A_TABLE);
    const uint8_t *row_classes = flags & 1 ? take_bytes(&b, CEIL_DIV(rows, 2)) : NULL;
    const uint8_t *column_classes = flags & 2 ? take_bytes(&b, CEIL_DIV(columns, 2)) : NULL;
    if (!*scratch) *scratch = cbp_allocate(m, MAX_TABLES, sizeof(table));
    table *tables = *scratch;
    for (int i = 0; i < table_count; i++) read_table(&b, &tables[i], t->level_count ? t->level_count : 256);

    if (t->level_count) t->encoding = CODES, t->bits = t->level_count > 4 ? 4 : 2; /* so none crosses a byte */
    const int bits = t->bits, flip = t->level_count ? 0 : 128;
    uint8_t *data = cbp_allocate(m, t->size = (size_t)CEIL_DIV((uint64_t)count * bits, 8), 1);
    t->data = data, t->decoded = true;

    cursor lengths = b;
    take_bytes(&b, 2 * CEIL_DIV(count, CHUNK));
    uint64_t bit = 0;
    for (size_t first = 0, row = 0, column = 0; first < count; first += CHUNK) {
        const size_t length = 2 * (size_t)word(&lengths);
        cursor chunk = {m, take_bytes(&b, length), NULL};
        chunk.end = chunk.at + length;
        uint32_t x = word(&chunk);
        x |= word(&chunk) << 16;
        intact(m, x >= LEAST_STATE);
        for (size_t left = MIN(CHUNK, count - first); left; left--, bit += bits) {
            const int number = class_of(row_classes, row) + class_of(column_classes, column);
            intact(m, number < table_count);
            const table *own = &tables[number];
            const uint32_t slot = x & (TOTAL - 1), symbol = own->symbol_at[slot];
            x = own->frequency[symbol] * (x >> PRECISION) + slot - own->start[symbol];
            if (x < LEAST_STATE) x = x << 16 | word(&chunk);
            data[bit / 8] |= (uint8_t)((symbol ^ flip) << bit % 8);
            if (++column == columns) column = 0, row++;
        }
        intact(m, x == LEAST_STATE && chunk.at == chunk.end);
    }
    intact(m, b.at == b.end || size == least_size);
    if (((const cbp_memory *)m)->owns_file) cbp_release_pages(coded, size);
}
