/* A transformer's program. Its shapes follow the text's length, so they are worked out anew at each call.
 *
 * Between its layers lies whatever its library wrote to build masks and positions. So it runs as general operations on
 * arrays of floats, which hold whole numbers and truth values too. Only layers, norms, GELU and attention are fused.
 * A convolutional network with norms or GELU runs so too, and its pixels are the tokens. */
#ifndef CBP_TOKENS_H
#define CBP_TOKENS_H

#include "program.h"

enum { MAX_OPERANDS = 8, SHAPE_NUMBERS = 2 * MAX_RANK };
enum { USUAL_LENGTH = 512 };      /* where neither the caller nor the file names a longest */
enum { LARGEST_WHOLE = 1 << 24 }; /* that a float holds exactly */
enum { OVERREAD = 32 };           /* floats: the matrix kernel loads whole vectors past a row's end */
enum { TILE_ROWS = 4 };           /* of that kernel */
enum { SLIDE_PIXELS = 7 };        /* in a tile of OP_SLIDE: the sides of most networks' maps are multiples of it */
enum { SLIDE_ROWS = 16 };         /* in a band of it, whose input stays in the second-level cache */
enum { MOST_LANES = 16 };         /* of any float kernel */
enum { STEP, LOW, ROW_HEADER };   /* a token in 8 bits: these floats, and bytes that stand for byte * step + low */

/* Row-major. */
typedef struct array {
    int rank, shape[MAX_RANK], count, capacity;
    float *data;
    bool whole, constant;
    bool steers;        /* a shape depends on its numbers, so they are worked out with the shapes */
    bool padded;        /* its rows are patches, some of which reach into the padding */
    bool read;          /* an output depends on its numbers, and not just on its shape */
    struct array *home; /* whose data it shares, or itself */
    struct array *twin; /* the same numbers with the second axis last, if it is known to have those */
    activation *room;
} array;

/* A table's or a layer's weights, still in few bits. */
typedef struct {
    const uint8_t *codes;
    int bits, rows, columns;
    float *levels, *scales;
    float *floats; /* in place of the codes, for a convolution that was not quantized */
} packed_rows;

typedef enum {
    /* Those up to OP_RESHAPE only rename their input's data. */
    OP_SAME, OP_SQUEEZE, OP_UNSQUEEZE, OP_RESHAPE,
    OP_TRANSPOSE, OP_EXPAND, OP_SLICE, OP_PART, OP_CONCAT, OP_SHAPE, OP_RANGE, OP_PATCHES, OP_RESIZE, OP_PAD,
    OP_GATHER, OP_GATHER_ELEMENTS, OP_GATHER_ND, OP_LOOKUP, OP_ELEMENTS, OP_REDUCE,
    /* From here on they have vector kernels. */
    OP_NORM, OP_GELU, OP_QUANTIZE, OP_SLIDE, OP_LAYER, OP_MATMUL, OP_ATTENTION
} operation_kind;

typedef enum {
    ADD, SUB, MUL, DIV, POW, LEAST, MOST, EQUAL, LESS, LESS_EQUAL, GREATER, GREATER_EQUAL, AND, OR, SLOPED, WHERE,
    NOT, NEG, ABS, SQRT, LOG, EXP, ERF, TANH, LOGISTIC, RELU, RECIPROCAL, IS_NAN, SAME, TRUTH,
    /* Along an axis. */
    SUM, AVERAGE, LENGTH, LARGEST, RUNNING_SUM, SHARES
} function;

typedef struct operation {
    operation_kind kind;
    function function;
    int input_count;
    array *in[MAX_OPERANDS], *out; /* an omitted input is NULL */

    int axis, order[MAX_RANK]; /* OP_TRANSPOSE: `axis` counts the order's entries */
    int part, parts;           /* OP_PART. OP_SHAPE: its first axis and its end */
    bool keeps_axes;           /* OP_REDUCE */
    float number;              /* OP_NORM's epsilon, OP_ATTENTION's factor, and OP_RESIZE's coefficient */
    packed_rows weights;       /* OP_LOOKUP, OP_SLIDE, and OP_LAYER in float */
    const int32_t *row_sums;   /* OP_LAYER in 8 bits */
    step *layer;               /* OP_LAYER: its scales, biases and panels */
    int node;                  /* that it came from, counted from 1 */
    bool *failed;              /* an index was out of range */

    /* OP_PATCHES and OP_SLIDE, whose `axis` is their input's rank. The second takes the LARGEST or the AVERAGE under
     * its window, or as a convolution in groups the SUM, with a bias as its second input. */
    window window;
    int groups;
    bool channels_last, rounds_up, counts_padding;

    /* Set with the shapes: where each input's elements lie, by the output's axes; or the sizes around one axis. */
    int start, strides[3][MAX_RANK], before, along, after;
    int reduced; /* OP_REDUCE: a bit for each of its axes */
    size_t scratch;
} operation;

typedef struct transformer {
    operation *operations;
    array **inputs, **outputs;
    int operation_count, input_count, longest;
    bool free_length, takes_tokens, failed;
    size_t scratch, output_size;
} transformer;

static inline int last_size(const array *a) { return a->rank ? a->shape[a->rank - 1] : 1; }
static inline int row_count(const array *a) { return a->count ? a->count / last_size(a) : 0; }
static inline int quantized_pitch(int depth) { return ROW_HEADER + CEIL_DIV(depth, 4); }

static inline float packed_weight(const packed_rows *w, size_t index) {
    if (w->floats) return w->floats[index];
    return w->levels[w->codes[index * w->bits / 8] >> index * w->bits % 8 & ((1 << w->bits) - 1)];
}

/* The y or the x of an array of [batch][y][x][channels]. With three axes it has no y. */
static inline int side_of(const array *a, int axis) { return a->rank == 4 || axis ? a->shape[a->rank - 3 + axis] : 1; }

/* The columns of input that OP_SLIDE's whole tiles read. */
static inline int64_t slid_columns(const operation *o) {
    const window *w = &o->window;
    return (ROUND_UP((int64_t)side_of(o->out, 1), SLIDE_PIXELS) - 1) * w->stride[1] + (w->size[1] - 1) * w->dilation[1] + 1;
}

/* Where the elements of one row of `a` start, in an input with those strides. */
static inline int row_start(const array *a, const int *strides, int row) {
    int at = 0;
    for (int axis = a->rank - 2; axis >= 0 && row; row /= a->shape[axis--]) at += row % a->shape[axis] * strides[axis];
    return at;
}

/* NaN goes to the lower end. */
static inline int whole_at(const array *a, int index) {
    const float x = a->data[index];
    return x > 2 * MAX_FLOATS ? 2 * MAX_FLOATS : x > -2 * MAX_FLOATS ? (int)x : -2 * MAX_FLOATS;
}

#endif
