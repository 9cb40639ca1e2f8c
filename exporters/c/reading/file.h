/* The file's graph, as pointers into its bytes. docs/format.md is its specification. */
#ifndef CBP_FILE_H
#define CBP_FILE_H

#include "cursor.h"

typedef struct {
    list name, values;
    int kind;
} attribute;

typedef struct {
    list op, inputs;
    int output, output_count, attribute_count;
    attribute *attributes;
} node;

enum { INPUT_VALUE = 1 }; /* value 0 is an omitted input, and the tensors follow the inputs */
enum { RANGE_SIZE = 10 }; /* a value's number, and two floats */

typedef struct {
    list shape;
    encoding type;
} graph_input;

typedef struct {
    graph_input *inputs;
    list outputs, ranges;
    size_t longest; /* tokens, if the metadata names a limit */
    int input_count, tensor_count, node_count, value_count;
    tensor *tensors;
    node *nodes;
    cursor files; /* that cbp_unpack gives. Up to version 3 it is all zeros. */
} graph;

cbp_status cbp_read_file(const char *path, uint8_t **data, size_t *size); /* the caller frees *data */
graph cbp_read_contents(cbp_model *m, const uint8_t *file, size_t size); /* which may have no graph to run */
graph cbp_read(cbp_model *m, const uint8_t *file, size_t size);

/* Bytes of the inflated head, and of all the files together, so that a small file cannot ask for much. */
static inline uint64_t cbp_most_unpacked(size_t file_size) { return ((uint64_t)1 << 24) + 256 * (uint64_t)file_size; }

#endif
