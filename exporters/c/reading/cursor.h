/* Reads a file's parts one after another, and checks every length against the bytes that are there. */
#ifndef CBP_CURSOR_H
#define CBP_CURSOR_H

#include "tensors.h"

typedef struct {
    const uint8_t *at;
    size_t count;
} list;

typedef struct {
    cbp_model *m;
    const uint8_t *at, *end;
} cursor;

static inline const uint8_t *take_bytes(cursor *c, uint64_t size) {
    intact(c->m, size <= (uint64_t)(c->end - c->at));
    c->at += size;
    return c->at - size;
}

static inline uint32_t take_number(cursor *c, int size) { return (uint32_t)cbp_little_endian(take_bytes(c, size), size); }

static inline list take_list(cursor *c, int item_size) {
    const size_t count = take_number(c, 2);
    return (list){take_bytes(c, count * item_size), count};
}

static inline cursor take_part(cursor *c, uint64_t size) {
    const uint8_t *start = take_bytes(c, size);
    return (cursor){c->m, start, c->at};
}

#endif
