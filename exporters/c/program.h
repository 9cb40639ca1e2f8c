/* What planning makes of a graph, and what the kernels run: steps, their activations and their weights. */
#ifndef CBP_PROGRAM_H
#define CBP_PROGRAM_H

#include "kernels/int8/op.h"
#include "reading/tensors.h"

enum { MAX_STEPS = 4096, MAX_TAPS = 1024, MAX_THREADS = 64 };
enum { MAX_SIDE = 16384, MAX_LENGTH = 1 << 19 }; /* of an activation's y, and of its x */
enum { ALIGN = 16 };       /* floats: planes start on a cache line, and end on a whole vector */
#define MAX_FLOATS (1 << 27) /* in one activation or one weight tensor */

enum { PLANE = -3 }; /* the rank of one channel without its axis. Rank 3 is channels and a length, which stands as x */

/* In the arena: [c][plane] floats, of which the first h * w of each plane count, or [h][w][c] bytes. */
typedef struct activation {
    int rank, c, h, w, plane;
    int born, dies; /* the first and last step that touch it */
    size_t offset;
    float *data;

    /* In 8 bits, a byte stands for (byte - zero) * step. Those follow from the range, or are another's. */
    double step;
    int zero, ranged_by;
    float low, high;
    const struct activation *steps_of;
    bool wide; /* see cbp_op */
} activation;

typedef cbp_window window;

static inline int rows_under(const window *w, int rows) {
    return (rows - 1) * w->stride[0] + (w->size[0] - 1) * w->dilation[0] + 1;
}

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

/* The weights of the 8-bit vector kernels: for each panel of outputs, [quad][output][4] of them. Below 8 bits,
 * successive quads share a byte. */
typedef struct {
    uint8_t *data;
    int8_t levels[MAX_LEVELS];
    int bits, largest, quads;
    int run;           /* quads whose pairs of products add up within 16 bits */
    int32_t *places;   /* of each quad in the input, from the window's corner */
    int32_t *centring; /* by output: what a kernel that takes its inputs less 128 leaves out of the sum */
    bool pads;         /* the input is copied, with its padding */
    bool widened;      /* inputs and weights take 16 bits each, so a quad is two of them */
    bool in_fours;     /* each four quads lie side by side in the input */
    size_t bytes, pitch, scratch;
    size_t unpacked_bytes, padded_bytes; /* the first two parts of the scratch */
    int tables; /* permutes.c: of one pixel. There `quads` counts the lookups, and `bytes` is for one chunk. */
} panels;

/* See permutes.c. A word holds PERMUTE_FIELDS indices. */
enum { PERMUTE_INPUTS = 5, PERMUTE_FIELDS = 3, PERMUTE_CHUNK = 24 };
enum { PERMUTE_PANEL = 64, PERMUTE_TABLE = 64, PERMUTE_PIXELS = 7 };
enum { SIGN_PANEL = 64, SIGN_RUN = 8, SIGN_CHUNK = 256, SIGN_TABLE = 32, SIGN_PIXELS = 2 }; /* see signs.c */
enum { TILE = 4, TILE_POINTS = 36, SPARE_TILES = 3 };                                     /* see winograd.c */

/* A layer's weights on their way from the file to the panels. */
typedef struct {
    int taps, channels, depth; /* of one output */
    int level_count, largest;
    int8_t levels[MAX_LEVELS];
    uint8_t *codes; /* one output's, by tap and channel */
    int run;        /* how many of those the kernel reads in one stretch */
} layer;

/* One output row or column of a RESIZE: its two sources, and the second's share. */
typedef struct {
    int at[2];
    float share;
} source;

typedef enum {
    CONVOLVE, LINEAR, POINTWISE, MAX_POOL, AVERAGE_POOL, MEAN, COPY, PHASES, FLATTEN, SHUFFLE,
    CURVE, SLOPE, GATE, SOFTMAX, RESIZE
} step_kind;

typedef struct step step;
typedef void job_kernel(const step *s, int job, void *scratch);

struct step {
    step_kind kind;
    activation *in, *out;
    job_kernel *run;
    int jobs;

    /* CONVOLVE, LINEAR and POINTWISE end in clamp(x * scale + bias + residual, low, high). */
    float *scale, *bias, low, high;
    activation *residual;

    window window;
    bool count_padding; /* AVERAGE_POOL */

    int groups;         /* CONVOLVE and SHUFFLE */
    bool logarithm;     /* SOFTMAX */
    activation *gate;   /* GATE */
    float *slopes;      /* SLOPE */
    source *sources;    /* RESIZE: the rows, then the columns */
    enum { SIGMOID, SILU, HARD_SIGMOID, HARD_SWISH } curve;
    float alpha, beta; /* of the hard ones */

    /* CONVOLVE and LINEAR. In float, output pixel p reads in[channel * channel_step + taps[tap] + p]. */
    const tensor *tensor;
    bool transposed;
    weights weights;
    int height, width, pitch, tap_count, *taps, vectors, tiles, parts;
    size_t channel_step;

    /* PHASES: the (y, x) remainders of the stride that some tap reads. */
    int phase_count, (*phases)[2];

    /* COPY: out[first + c][y][x] = in[(start + (c, y, x) * stride) / spread], or 0 off the input or between. */
    int first, channels, start[3], stride[3], spread[2];

    /* In 8 bits. */
    cbp_op op;
    cbp_kernel *reference;
    size_t number_count;
    panels panels;

    struct operation *operation; /* in a transformer: see tokens.h */
};

/* The input's pixels that signs.c makes tables for, and the window over those. One tap skips what its stride does. */
typedef struct {
    window window;
    size_t line, every[2];
} grid;

static inline grid grid_of(const step *s) {
    const window *w = &s->window;
    if (w->size[0] * w->size[1] > 1) return (grid){*w, s->panels.pitch / s->in->c, {1, 1}};
    return (grid){{.size = {1, 1}, .stride = {1, 1}}, (size_t)s->out->w, {(size_t)w->stride[0], (size_t)w->stride[1]}};
}

/* The kernels of one instruction set. */
typedef struct {
    int lanes;
    size_t (*plan)(step *s, int threads); /* chooses the kernel and its jobs, and returns the scratch floats it needs */
    job_kernel *rows;                     /* a transformer's */
} float_kernels;

typedef struct {
    int lanes, panel, centre; /* no lanes: only the reference runs here */
    bool widens;              /* it multiplies large weights in 16 bits, and gains if they come so */
    job_kernel *multiply, *depthwise, *per_token;
    job_kernel *winograd, *signs, *permutes; /* where the instruction set gains by them */
} byte_kernels;

struct cbp_model {
    cbp_memory memory;
    int lowering; /* the node at work, counted from 1 */

    bool int8;
    bool permutes; /* this CPU permutes words as fast as it multiplies bytes */
    const float_kernels *floats;
    const byte_kernels *bytes;
    step *steps;
    activation *activations, *input, **outputs;
    size_t output_count, arena_floats;
    int step_count, activation_count, most_steps, threads;
    float *arena, *scratch[MAX_THREADS];
    struct pool *pool;
    struct transformer *transformer; /* in place of the input and the outputs, if it is one */
};

static inline int bits_for(int levels) { return levels <= 2 ? 1 : levels <= 4 ? 2 : levels <= 16 ? 4 : 8; }
static inline int level_of(const layer *y, int code) { return y->level_count ? y->levels[code] : (code ^ 128) - 128; }

/* Where in its tensor an output's k-th weight is, counted by channel, y and x. */
static inline int64_t cbp_weight_index(const step *s, int output, int k) {
    const int taps = s->window.size[0] * s->window.size[1];
    if (!s->transposed) return (int64_t)output * (s->tensor->count / s->out->c) + k;
    return ((int64_t)(k / taps) * s->out->c + output) * taps + taps - 1 - k % taps;
}

/* Where part `part` of `parts` even shares begins. */
static inline int share(int total, int part, int parts) { return (int)((int64_t)total * part / parts); }

static inline float finish_one(const step *s, int channel, size_t at, float sum) {
    float y = sum * s->scale[channel] + s->bias[channel] + (s->residual ? s->residual->data[at] : 0);
    return y < s->low ? s->low : y > s->high ? s->high : y;
}

#endif
