/* What the runtime's files share. A model is opened in three passes: read (reading/), then lower
 * and place (planning/). Any of them gives up through cbp_fail, and cbp_close frees what they had allocated. */
#ifndef CBP_INTERNAL_H
#define CBP_INTERNAL_H

#include <setjmp.h>
#include <stdbool.h>
#include <stdint.h>

#include "cbp.h"

enum { MAX_RANK = 8, MAX_LEVELS = 8, MAX_STEPS = 4096, MAX_TAPS = 1024, MAX_SIDE = 16384, MAX_THREADS = 64 };
enum { ALIGN = 16 };       /* floats: planes start on a cache line, and end on a whole vector */
#define MAX_FLOATS (1 << 27) /* in one activation or one weight tensor */

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CEIL_DIV(a, b) (((a) + (b) - 1) / (b))
#define ROUND_UP(a, b) (CEIL_DIV(a, b) * (b))

/* The file, as pointers into its bytes. They are valid only while the model is being opened. */

typedef enum { FLOAT32, FLOAT16, INT8, CODES, INT64, INT32, BOOL, FLOAT64 } encoding;

typedef struct {
    const uint8_t *at;
    size_t count;
} list;

typedef struct {
    encoding encoding;
    int rank, level_count, bits;
    int64_t shape[MAX_RANK], count, scale_count;
    float levels[MAX_LEVELS];
    const uint8_t *scales, *data;
} tensor;

typedef struct {
    list name, values;
    int kind;
} attribute;

typedef struct {
    list op, inputs;
    int output, output_count, attribute_count;
    attribute *attributes;
} node;

enum { INPUT_VALUE = 1, FIRST_TENSOR = 2 }; /* value 0 is an omitted input */

typedef struct {
    list input_shape, outputs;
    int tensor_count, node_count, value_count;
    tensor *tensors;
    node *nodes;
} graph;

/* The program. */

/* [c][plane] floats in the arena, of which the first h * w of each plane count. */
typedef struct {
    int rank, c, h, w, plane;
    int born, dies; /* the first and last step that touch it */
    size_t offset;
    float *data;
} activation;

typedef struct {
    int size[2], stride[2], dilation[2], before[2], after[2]; /* y, then x */
} window;

/* Constrained weights are taken `rows` at a time. Such a run of levels is one of at most 16 patterns times
 * one level, and is kept as a byte: the pattern's number above the level's. Eight bytes make a word. */
enum { MAX_ROWS = 5, MAX_PATTERNS = 16, TABLES = 8 };

typedef struct {
    int groups, outputs, depth; /* outputs and weights per output, in one group */
    int level_count, rows, pattern_count, blocks;
    float levels[MAX_LEVELS], patterns[MAX_PATTERNS][MAX_ROWS];
    float *level_of; /* [256], by byte: it saves the kernel a mask */
    bool signs;      /* the levels are -a and a, with or without 0 between them */
    uint64_t *words; /* [groups][blocks][outputs] for constrained weights, or */
    int8_t *bytes;   /* [groups][outputs][depth], or */
    float *floats;   /* the same */
} weights;

typedef enum { CONVOLVE, LINEAR, POINTWISE, MAX_POOL, AVERAGE_POOL, MEAN, COPY, PHASES, FLATTEN } step_kind;

typedef struct {
    step_kind kind;
    activation *in, *out;
    int jobs;

    /* CONVOLVE, LINEAR and POINTWISE end in clamp(x * scale + bias + residual, low, high). */
    float *scale, *bias, low, high;
    activation *residual;

    window window;
    bool count_padding; /* AVERAGE_POOL */

    /* CONVOLVE and LINEAR. Output pixel p reads in[channel * channel_step + taps[tap] + p]. */
    weights weights;
    int height, width, pitch, tap_count, *taps, vectors, tiles, parts;
    size_t channel_step;

    /* PHASES: the (y, x) remainders of the stride that some tap reads. */
    int phase_count, (*phases)[2];

    /* COPY: out[first + c][y][x] = in[start + (c, y, x) * stride], or 0 outside it. */
    int first, channels, start[3], stride[3];
} step;

struct cbp_model {
    jmp_buf on_failure;
    cbp_status status;
    int lowering; /* the node at work, counted from 1 */
    void *allocations;

    step *steps;
    activation *activations, *input, *output;
    int step_count, activation_count, threads;
    float *scratch[MAX_THREADS];
    struct pool *pool;
};

/* memory.c */
_Noreturn void cbp_fail(cbp_model *m, cbp_status status);
void *cbp_allocate(cbp_model *m, size_t count, size_t size); /* zeroed, and aligned to 64 bytes */
void cbp_free_all(cbp_model *m);

static inline void intact(cbp_model *m, bool condition) {
    if (!condition) cbp_fail(m, CBP_ERROR_DAMAGED);
}

static inline void supported(cbp_model *m, bool condition) {
    if (!condition) cbp_fail(m, CBP_ERROR_UNSUPPORTED);
}

/* reading/file.c */
uint64_t cbp_little_endian(const uint8_t *bytes, int size);
float cbp_float_at(const uint8_t *bytes, size_t index);
uint64_t cbp_check_header(const uint8_t *file, size_t size, cbp_status *status);
graph cbp_read(cbp_model *m, const uint8_t *file, size_t size);

/* planning/lower.c and arena.c */
void cbp_lower(cbp_model *m, const graph *g);
void cbp_plan(cbp_model *m);

/* planning/weights.c */
float cbp_tensor_value(cbp_model *m, const tensor *t, int64_t index);
void cbp_load_weights(cbp_model *m, step *s, const tensor *t, int groups);

/* Where part `part` of `parts` even shares begins. */
static inline int share(int total, int part, int parts) { return (int)((int64_t)total * part / parts); }

static inline float finish_one(const step *s, int channel, size_t at, float sum) {
    float y = sum * s->scale[channel] + s->bias[channel] + (s->residual ? s->residual->data[at] : 0);
    return y < s->low ? s->low : y > s->high ? s->high : y;
}

/* kernels/. A plan function divides a step into jobs, and returns the scratch floats it needs. */
size_t cbp_plan_convolve(step *s, int threads);
void cbp_convolve(const step *s, int job, float *scratch);
size_t cbp_plan_linear(step *s, int threads);
void cbp_linear(const step *s, int job, float *scratch);
size_t cbp_plan_channels(step *s, int threads);
void cbp_channels(const step *s, int job, float *scratch);

/* kernels/threads.c */
void cbp_start_threads(cbp_model *m);
void cbp_run_steps(cbp_model *m);
void cbp_stop_threads(cbp_model *m);

/* cbp.c: the two halves of cbp_open, for check.c. The caller frees *data. */
cbp_status cbp_read_file(const char *path, uint8_t **data, size_t *size);
cbp_status cbp_load(cbp_model *m, const void *data, size_t size);

#endif
