/* Reads the container. Every length is checked against the bytes that are there. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "entropy.h"
#include "file.h"
#include "inflate.h"

enum { HEADER_SIZE = 32, VERSION = 4 };

/* Up to version 3 there is no head, and the scales lie among the data. */
typedef struct {
    int version;
    cursor index, metadata, files, numbers, data;
} parts;

static uint32_t crc32(const uint8_t *bytes, size_t size) {
    uint32_t table[256], crc = 0xFFFFFFFF;
    for (uint32_t i = 0; i < 256; i++) {
        table[i] = i;
        for (int bit = 0; bit < 8; bit++) table[i] = table[i] >> 1 ^ (table[i] & 1 ? 0xEDB88320 : 0);
    }
    while (size--) crc = crc >> 8 ^ table[(crc ^ *bytes++) & 0xFF];
    return ~crc;
}

static uint64_t aligned(uint64_t size, int version) { return ROUND_UP(size, version == 1 ? 64 : 4); }

static void read_tensor(parts *p, tensor *t, void **scratch) {
    static const int bits_of[] = {32, 16, 8, 0, 64, 32, 8, 64, 0};
    const int version = p->version;
    cursor *index = &p->index, *numbers = version > 3 ? &p->numbers : &p->data;
    cbp_model *m = index->m;
    take_list(index, 1); /* its name */
    uint32_t kind = take_number(index, 1);
    list shape = take_list(index, 4), levels = take_list(index, 4);
    intact(m, kind <= (version == 1 ? FLOAT64 : DIGITS) && shape.count <= MAX_RANK);
    if (kind == DIGITS) intact(m, levels.count == 3 || levels.count == 5);
    else
        intact(m, kind == CODES ? levels.count >= 2 && levels.count <= (version == 1 ? 8 : MAX_LEVELS)
                                : levels.count == 0);
    *t = (tensor){.encoding = kind, .rank = (int)shape.count, .level_count = (int)levels.count, .count = 1};
    for (int axis = 0; axis < t->rank; axis++) {
        t->shape[axis] = (int64_t)cbp_little_endian(shape.at + 4 * axis, 4);
        t->count *= t->shape[axis];
        intact(m, t->count <= INT32_MAX);
    }
    for (int i = 0; i < t->level_count; i++) {
        t->levels[i] = cbp_float_at(levels.at, i);
        intact(m, isfinite(t->levels[i]));
    }
    t->bits = kind != CODES ? bits_of[kind] : 1 + (t->level_count > 2) + (t->level_count > 4) + (t->level_count > 8);
    t->scale_count = take_number(index, 4);
    const uint32_t scale_type = version > 1 ? take_number(index, 1) : FLOAT32;
    intact(m, scale_type <= FLOAT16);
    t->half_scales = scale_type == FLOAT16;
    bool scaled = t->rank > 0 && t->count > 0 && (t->scale_count == 1 || t->scale_count == t->shape[0]);
    intact(m, levels.count || kind == INT8 ? scaled : t->scale_count == 0);
    t->scales = take_bytes(numbers, aligned((t->half_scales ? 2 : 4) * t->scale_count, version));
    const int64_t digits = t->level_count == 3 ? CEIL_DIV(t->count, 5) : 3 * CEIL_DIV(t->count, 10);
    const int64_t size = kind == DIGITS ? digits : CEIL_DIV(t->count * t->bits, 8);
    const uint32_t coded_size = version > 2 ? take_number(index, 4) : 0;
    const uint32_t in_head = version > 3 ? take_number(index, 1) : 0;
    intact(m, t->scale_count ? !in_head : !coded_size && in_head < 2);
    cursor *data = in_head ? numbers : &p->data;
    if (coded_size) cbp_decode(m, t, take_bytes(data, aligned(coded_size, version)), coded_size, scratch);
    else t->data = take_bytes(data, aligned(size, version)), t->size = (size_t)size;
    for (int64_t i = 0; i < t->scale_count; i++) intact(m, isfinite(cbp_tensor_scale(t, i)));
}

static void read_node(cursor *index, node *n, int *value_count) {
    static const int item_size[] = {8, 4, 1, 8, 4}; /* int, float, string, ints, floats */
    cbp_model *m = index->m;
    n->op = take_list(index, 1);
    n->inputs = take_list(index, 2);
    for (size_t i = 0; i < n->inputs.count; i++)
        intact(m, (int)cbp_little_endian(n->inputs.at + 2 * i, 2) < *value_count);
    n->output = *value_count;
    n->output_count = (int)take_number(index, 2);
    n->attribute_count = (int)take_number(index, 2);
    *value_count += n->output_count;
    intact(m, n->output_count > 0 && *value_count <= UINT16_MAX);
    intact(m, n->attribute_count <= index->end - index->at);
    n->attributes = cbp_allocate(m, n->attribute_count, sizeof(attribute));
    for (attribute *a = n->attributes; a < n->attributes + n->attribute_count; a++) {
        a->name = take_list(index, 1);
        a->kind = (int)take_number(index, 1);
        intact(m, a->kind < 5);
        a->values = take_list(index, item_size[a->kind]);
    }
}

/* The size that the header declares. This needs only the file's first bytes. */
static uint64_t check_header(const uint8_t *file, size_t size, cbp_status *status) {
    *status = CBP_ERROR_DAMAGED;
    if (size < HEADER_SIZE || memcmp(file, "\211CBP\r\n\032\n", 8) != 0) return 0;
    uint64_t version = cbp_little_endian(file + 8, 4);
    if (version) *status = version <= VERSION ? CBP_OK : CBP_ERROR_VERSION;
    return cbp_little_endian(file + 16, 8);
}

static cbp_status read_file(FILE *file, uint8_t **data, size_t *size) {
    uint8_t header[HEADER_SIZE];
    cbp_status status;
    uint64_t declared = check_header(header, fread(header, 1, sizeof header, file), &status);
    if (ferror(file) || fseek(file, 0, SEEK_END)) return CBP_ERROR_IO;
    if (status) return status;
    if ((uint64_t)ftell(file) != declared) return CBP_ERROR_DAMAGED;
    rewind(file);
    *size = (size_t)declared;
    if (!(*data = malloc(*size))) return CBP_ERROR_MEMORY;
    return fread(*data, 1, *size, file) == *size ? CBP_OK : CBP_ERROR_IO;
}

cbp_status cbp_read_file(const char *path, uint8_t **data, size_t *size) {
    FILE *file = fopen(path, "rb");
    if (!file) return CBP_ERROR_IO;
    cbp_status status = read_file(file, data, size);
    fclose(file);
    return status;
}

/* The one thing that is read from the metadata. A quote within a JSON string is escaped, so only the key matches. */
static size_t longest_in(const uint8_t *at, const uint8_t *end) {
    static const char key[] = "\"text\":{\"max_length\":";
    size_t longest = 0;
    for (; (size_t)(end - at) > sizeof key; at++)
        if (!memcmp(at, key, sizeof key - 1)) {
            for (at += sizeof key - 1; at < end && *at >= '0' && *at <= '9' && longest <= UINT16_MAX; at++)
                longest = 10 * longest + (size_t)(*at - '0');
            break;
        }
    return longest;
}

/* The head ends with the first byte of every number, then the second, and so on. */
static cursor interleaved(cursor planes) {
    const size_t size = (size_t)(planes.end - planes.at);
    intact(planes.m, size % 4 == 0);
    uint8_t *numbers = cbp_allocate(planes.m, size, 1);
    for (size_t i = 0; i < size; i++) numbers[i] = planes.at[i % 4 * (size / 4) + i / 4];
    cbp_release_pages(planes.at, size);
    return (cursor){planes.m, numbers, numbers + size};
}

static parts parts_of(cbp_model *m, const uint8_t *file, size_t size) {
    cbp_status status;
    uint64_t declared = check_header(file, size, &status);
    if (status) cbp_fail(m, status);
    intact(m, declared == size && crc32(file + 16, size - 16) == cbp_little_endian(file + 12, 4));
    const uint64_t first = cbp_little_endian(file + 24, 4), second = cbp_little_endian(file + 28, 4);
    parts p = {.version = file[8], .data = {m, file + HEADER_SIZE, file + size}};
    if (p.version < 4) {
        p.index = take_part(&p.data, first), p.metadata = take_part(&p.data, second);
        take_bytes(&p.data, aligned(HEADER_SIZE + first + second, p.version) - (HEADER_SIZE + first + second));
        return p;
    }
    intact(m, second <= cbp_most_unpacked(size));
    const uint8_t *stored = take_bytes(&p.data, aligned(first, p.version));
    uint8_t *inflated = cbp_allocate(m, (size_t)second, 1);
    cbp_inflate(m, stored, (size_t)first, inflated, (size_t)second);
    cursor head = {m, inflated, inflated + second};
    p.index = take_part(&head, take_number(&head, 4));
    p.files = take_part(&head, take_number(&head, 4));
    p.metadata = take_part(&head, take_number(&head, 4));
    p.numbers = interleaved(head);
    return p;
}

graph cbp_read_contents(cbp_model *m, const uint8_t *file, size_t size) {
    parts p = parts_of(m, file, size);
    const int version = p.version;
    cursor *index = &p.index;
    const list types = version > 1 ? take_list(index, 1) : (list){(const uint8_t[]){FLOAT32}, 1};
    graph g = {.inputs = cbp_allocate(m, types.count, sizeof(graph_input)), .input_count = (int)types.count};
    for (int i = 0; i < g.input_count; i++) {
        intact(m, types.at[i] <= DIGITS);
        g.inputs[i] = (graph_input){take_list(index, 4), types.at[i]};
    }
    g.longest = longest_in(p.metadata.at, p.metadata.end), g.files = p.files;
    g.outputs = take_list(index, 2);
    g.tensor_count = (int)take_number(index, 2);
    g.node_count = (int)take_number(index, 2);
    intact(m, g.tensor_count + g.node_count <= index->end - index->at);
    g.value_count = INPUT_VALUE + g.input_count + g.tensor_count;
    g.tensors = cbp_allocate(m, g.tensor_count, sizeof(tensor));
    g.nodes = cbp_allocate(m, g.node_count, sizeof(node));
    void *scratch = NULL;
    for (int i = 0; i < g.tensor_count; i++) read_tensor(&p, &g.tensors[i], &scratch);
    for (int i = 0; i < g.node_count; i++) read_node(index, &g.nodes[i], &g.value_count);
    for (size_t i = 0; i < g.outputs.count; i++)
        intact(m, (int)cbp_little_endian(g.outputs.at + 2 * i, 2) < g.value_count);
    if (version > 1) {
        take_number(index, 1); /* whether it was tightened */
        g.ranges = take_list(index, RANGE_SIZE);
    }
    for (const uint8_t *at = g.ranges.at; g.ranges.count && at < g.ranges.at + RANGE_SIZE * g.ranges.count;
         at += RANGE_SIZE) {
        const float low = cbp_float_at(at + 2, 0), high = cbp_float_at(at + 2, 1);
        intact(m, (int)cbp_little_endian(at, 2) < g.value_count && isfinite(low) && isfinite(high) && low <= high);
    }
    intact(m, index->at == index->end && p.data.at == p.data.end && p.numbers.at == p.numbers.end);
    return g;
}

graph cbp_read(cbp_model *m, const uint8_t *file, size_t size) {
    const graph g = cbp_read_contents(m, file, size);
    supported(m, g.input_count > 0);
    return g;
}
