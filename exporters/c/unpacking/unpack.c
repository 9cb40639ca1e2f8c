/* cbp_unpack. A file that a .cbp holds is a list of pieces: its own bytes, and gaps that a tensor fills. */
#include <stdlib.h>
#include <string.h>

#include "../reading/file.h"

typedef enum { BYTES, SCALES, VALUES, FIELDS } piece_kind;

typedef struct {
    uint64_t size;
    const uint8_t *bytes; /* the piece itself, or the field that stands for each code */
    const tensor *codes;  /* if it is a gap for those */
    uint32_t bits, planar, rows, width;
} piece;

static piece read_piece(cursor *c, const graph *g) {
    const uint32_t kind = take_number(c, 1);
    if (kind == BYTES) {
        const uint32_t size = take_number(c, 4);
        return (piece){.size = size, .bytes = take_bytes(c, size)};
    }
    const uint32_t number = take_number(c, 2);
    intact(c->m, kind <= FIELDS && number < (uint32_t)g->tensor_count);
    const tensor *t = &g->tensors[number];
    if (kind == SCALES) return (piece){.size = (uint64_t)t->scale_count * (t->half_scales ? 2 : 4), .bytes = t->scales};
    intact(c->m, (kind == VALUES) == !t->level_count);
    if (kind == VALUES) return (piece){.size = t->size, .bytes = t->data};
    piece p = {.codes = t};
    p.bits = take_number(c, 1), p.planar = take_number(c, 1), p.rows = take_number(c, 4), p.width = take_number(c, 4);
    p.size = (uint64_t)p.rows * p.width, p.bytes = take_bytes(c, (uint64_t)t->level_count);
    intact(c->m, p.bits && 8 % p.bits == 0 && p.planar < 2 && p.rows && t->count % p.rows == 0);
    intact(c->m, (uint64_t)t->count / p.rows * p.bits <= 8 * (uint64_t)p.width);
    for (int i = 0; i < t->level_count; i++) intact(c->m, p.bytes[i] >> p.bits == 0);
    return p;
}

/* `gap` is zeros so far. */
static void put_fields(cbp_model *m, const piece *p, uint8_t *gap) {
    const uint64_t columns = (uint64_t)p->codes->count / p->rows, places = 8 / p->bits;
    for (uint64_t row = 0; row < p->rows; row++)
        for (uint64_t place = 0; place < places; place++) {
            uint8_t *to = gap + row * p->width, *const end = to + p->width;
            for (uint64_t at = place * (p->planar ? p->width : 1); at < columns && to < end; at += p->planar ? 1 : places)
                *to++ |= (uint8_t)(p->bytes[cbp_tensor_code(m, p->codes, (int64_t)(row * columns + at))] << place * p->bits);
        }
}

/* Passes over one file's pieces, and returns its size. It writes the file if it is given room. */
static uint64_t read_pieces(cursor *c, const graph *g, uint64_t most, uint8_t *file) {
    uint64_t size = 0;
    for (uint32_t left = take_number(c, 4); left; left--) {
        const piece p = read_piece(c, g);
        intact(c->m, p.size <= most - size);
        if (file && p.codes) put_fields(c->m, &p, file + size);
        else if (file) memcpy(file + size, p.bytes, (size_t)p.size);
        size += p.size;
    }
    return size;
}

static cbp_status unpack(cbp_memory *memory, const void *data, size_t size, const char *name, uint8_t **file,
                         size_t *file_size) {
    if (setjmp(memory->on_failure)) return memory->status;
    cbp_model *m = (cbp_model *)memory; /* which reading uses only for its memory */
    const graph g = cbp_read_contents(m, data, size);
    cursor files = g.files, wanted = {0};
    uint64_t room = cbp_most_unpacked(size), wanted_size = 0;
    for (uint32_t left = files.at ? take_number(&files, 2) : 0; left; left--) {
        const list own = take_list(&files, 1);
        const cursor pieces = files;
        const uint64_t own_size = read_pieces(&files, &g, room, NULL);
        if (own.count == strlen(name) && !memcmp(own.at, name, own.count)) wanted = pieces, wanted_size = own_size;
        room -= own_size;
    }
    intact(m, files.at == files.end);
    if (!wanted.at) return CBP_ERROR_NO_SUCH_FILE;
    if (wanted_size >= SIZE_MAX || !(*file = calloc((size_t)wanted_size + 1, 1))) return CBP_ERROR_MEMORY;
    *file_size = (size_t)read_pieces(&wanted, &g, wanted_size, *file);
    return CBP_OK;
}

cbp_status cbp_unpack(const void *data, size_t size, const char *name, uint8_t **file, size_t *file_size) {
    *file = NULL, *file_size = 0;
    cbp_memory *memory = calloc(1, sizeof *memory);
    if (!memory) return CBP_ERROR_MEMORY;
    const cbp_status status = unpack(memory, data, size, name, file, file_size);
    cbp_free_all((cbp_model *)memory);
    free(memory);
    if (status) free(*file), *file = NULL;
    return status;
}
