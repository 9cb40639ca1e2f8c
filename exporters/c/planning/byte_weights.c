/* Takes a layer's weights from the file into the order in which the 8-bit kernels read them, still in few bits. */
#include <math.h>
#include <string.h>

#include "../internal.h"

enum { BAND_PIXELS = 392, BAND_BYTES = 24 << 10 }; /* enough to pay for unpacking; and what a depthwise band may fill */

typedef struct {
    int taps, channels, depth; /* of one output */
    int level_count, largest;
    int8_t levels[MAX_LEVELS];
    uint8_t *codes; /* one output's, by tap and channel */
} layer;

static int bits_for(int level_count) { return level_count <= 2 ? 1 : level_count <= 4 ? 2 : level_count <= 16 ? 4 : 8; }

/* The levels as the smallest whole numbers in their ratios, or else as 127ths. Returns what one of those is. */
static float whole_levels(const tensor *t, layer *y) {
    float top = 1e-30f;
    for (int i = 0; i < t->level_count; i++) top = fmaxf(top, fabsf(t->levels[i]));
    for (y->largest = 1;; y->largest++) {
        bool exact = true;
        for (int i = 0; i < t->level_count; i++) {
            const float scaled = t->levels[i] / top * (float)y->largest;
            y->levels[i] = (int8_t)floorf(scaled + 0.5f);
            exact = exact && fabsf(scaled - y->levels[i]) < 1e-4f;
        }
        if (exact || y->largest == 127) return top / (float)y->largest;
    }
}

static int level_of(const layer *y, int code) { return y->level_count ? y->levels[code] : (code ^ 128) - 128; }

/* Fills y->codes, and returns the sum of their levels. Float weights are rounded to int8 here. */
static int32_t read_row(cbp_model *m, step *s, const layer *y, int output) {
    const tensor *t = s->tensor;
    const bool floats = !t->level_count && t->encoding != INT8;
    float top = 1e-30f;
    int32_t sum = 0;
    for (int k = 0; floats && k < y->depth; k++)
        top = fmaxf(top, fabsf(cbp_tensor_value(m, t, cbp_weight_index(s, output, k))));
    for (int c = 0, k = 0; c < y->channels; c++)
        for (int tap = 0; tap < y->taps; tap++, k++) {
            const int64_t at = s->transposed ? cbp_weight_index(s, output, k) : (int64_t)output * y->depth + k;
            int code = t->level_count ? cbp_tensor_code(m, t, at) : floats ? 0 : t->data[at];
            if (floats) code = (int)floorf(fminf(fmaxf(cbp_tensor_value(m, t, at) / top, -1), 1) * 127 + 0.5f) & 255;
            y->codes[tap * y->channels + c] = (uint8_t)code;
            sum += level_of(y, code);
        }
    if (floats) s->scale[output] *= top / 127;
    return sum;
}

static int span(const window *w, int columns) {
    return (columns - 1) * w->stride[1] + (w->size[1] - 1) * w->dilation[1] + 1;
}

static void divide_into_jobs(const cbp_model *m, step *s, int bands, int columns) {
    const int threads = m->threads;
    s->parts = bands < threads && columns >= threads ? threads : 1;
    s->jobs = s->parts * MIN(s->out->h, s->parts > 1 ? bands : ROUND_UP(bands, threads));
}

/* A run is a stretch of the input that one output reads in order: a row of the window, or one tap's channels. */
static int plan_panels(cbp_model *m, step *s, const layer *y) {
    panels *p = &s->panels;
    const window *w = &s->window;
    const int run = s->groups == 1 && w->dilation[1] == 1 ? w->size[1] * y->channels : y->channels,
              per_run = CEIL_DIV(run, 4);
    int zero = 0;
    while (zero < y->level_count && y->levels[zero]) zero++;
    p->bits = y->level_count ? bits_for(y->level_count + (run % 4 && zero == y->level_count)) : 8;
    p->largest = y->largest, p->quads = y->depth / run * per_run;
    memcpy(p->levels, y->levels, sizeof p->levels);
    p->pads = w->before[0] || w->before[1] || w->after[0] || w->after[1];
    const int64_t pitch = (int64_t)(p->pads ? span(w, s->out->w) : s->in->w) * s->in->c;
    supported(m, pitch <= MAX_FLOATS && pitch * rows_under(w, s->out->h) <= 4 * (int64_t)MAX_FLOATS);
    p->pitch = (size_t)pitch;
    p->places = cbp_allocate(m, p->quads, sizeof *p->places);
    for (int quad = 0; quad < p->quads; quad++) {
        const int tap = quad / per_run * run / y->channels;
        p->places[quad] = (int32_t)(tap / w->size[1] * w->dilation[0] * pitch +
                                    (int64_t)(tap % w->size[1]) * w->dilation[1] * s->in->c + quad % per_run * 4);
    }
    const size_t width = (size_t)m->bytes->panel * 4,
                 count = (size_t)s->groups * CEIL_DIV(s->out->c / s->groups, m->bytes->panel);
    p->bytes = CEIL_DIV((size_t)p->quads * p->bits, 8) * width;
    p->unpacked_bytes = p->bits < 8 ? ROUND_UP(p->quads, 8) * width : 0;
    p->data = cbp_allocate(m, count, p->bytes);
    divide_into_jobs(m, s, CEIL_DIV(s->out->h * s->out->w, BAND_PIXELS), (int)count);
    p->scratch =
        p->unpacked_bytes + (p->pads ? p->pitch * rows_under(w, CEIL_DIV(s->out->h, s->jobs / s->parts)) + 64 : 0);
    s->run = m->bytes->multiply;
    return run;
}

static void store_in_panel(const cbp_model *m, const step *s, const layer *y, int run, int output) {
    const panels *p = &s->panels;
    const int panel = m->bytes->panel, each = s->out->c / s->groups, own = output % each, bits = p->bits;
    uint8_t *to =
        p->data + ((size_t)(output / each) * CEIL_DIV(each, panel) + own / panel) * p->bytes + own % panel * 4;
    int zero = 0;
    while (bits < 8 && zero < MAX_LEVELS - 1 && y->levels[zero]) zero++;
    for (size_t first = 0, bit = 0; first < (size_t)y->depth; first += run)
        for (int k = 0; k < run; k += 4, bit += bits)
            for (int i = 0; i < 4; i++) {
                const int code = k + i >= run ? zero
                                 : bits < 8   ? y->codes[first + k + i]
                                              : level_of(y, y->codes[first + k + i]) & 255;
                to[bit / 8 * panel * 4 + i] |= (uint8_t)(code << bit % 8);
            }
}

/* Four taps of a row share a quad, unless they lie apart. Depthwise weights are few, and take a byte each. */
static int plan_depthwise(cbp_model *m, step *s) {
    panels *p = &s->panels;
    const window *w = &s->window;
    const int together = w->dilation[1] == 1 ? 4 : 1, per_row = CEIL_DIV(w->size[1], together),
              vector = 4 * m->bytes->lanes;
    p->quads = w->size[0] * per_row, p->bytes = (size_t)p->quads * vector;
    p->pitch = (size_t)span(w, ROUND_UP(s->out->w, 4));
    supported(m, (int64_t)p->pitch * rows_under(w, s->out->h) <= MAX_FLOATS / 16);
    p->places = cbp_allocate(m, p->quads, sizeof *p->places);
    for (int quad = 0; quad < p->quads; quad++)
        p->places[quad] = quad / per_row * w->dilation[0] * (int)p->pitch + quad % per_row * together * w->dilation[1];
    p->data = cbp_allocate(m, CEIL_DIV(s->out->c, m->bytes->lanes), p->bytes);
    const int rows = MAX(4 * w->size[0] / w->stride[0] + 1, BAND_BYTES / (int)(p->pitch * vector) / w->stride[0]);
    divide_into_jobs(m, s, CEIL_DIV(s->out->h, rows), CEIL_DIV(s->out->c, m->bytes->lanes));
    p->scratch = (3 + p->pitch * rows_under(w, CEIL_DIV(s->out->h, s->jobs / s->parts))) * vector;
    s->run = m->bytes->depthwise;
    return together;
}

static void store_depthwise(const cbp_model *m, const step *s, const layer *y, int together, int output) {
    const int lanes = m->bytes->lanes, width = s->window.size[1];
    uint8_t *to = s->panels.data + output / lanes * s->panels.bytes + output % lanes * 4;
    for (int tap = 0; tap < y->taps; tap++) {
        const int quad = tap / width * CEIL_DIV(width, together) + tap % width / together;
        to[quad * lanes * 4 + tap % width % together] = (uint8_t)level_of(y, y->codes[tap]);
    }
}

/* Returns each output's sum where the whole input is zero. */
int32_t *cbp_load_byte_weights(cbp_model *m, step *s) {
    const tensor *t = s->tensor;
    layer y = {s->window.size[0] * s->window.size[1], s->in->c / s->groups, (int)(t->count / s->out->c), t->level_count,
               .largest = 128};
    const float unit = t->level_count ? whole_levels(t, &y) : 1;
    supported(m, (int64_t)y.depth * 256 * y.largest < 1 << 30);
    y.codes = cbp_allocate(m, y.depth, 1);
    s->op.bits = t->level_count ? bits_for(t->level_count) : 8;
    memcpy(s->op.levels, y.levels, sizeof y.levels);

    const bool vectors = m->bytes->lanes, depthwise = s->groups > 1 && y.channels == 1 && s->out->c == s->groups;
    const int run = !vectors ? 0 : depthwise ? plan_depthwise(m, s) : plan_panels(m, s, &y);
    uint8_t *row = vectors ? NULL : cbp_allocate(m, s->out->c, cbp_row_bytes(&s->op));
    int32_t *sums = cbp_allocate(m, s->out->c, sizeof *sums);
    s->op.weights = row;
    for (int output = 0; output < s->out->c; output++) {
        const int32_t sum = read_row(m, s, &y, output);
        sums[output] = sum * s->in->zero;
        s->scale[output] *= unit;
        if (vectors) (depthwise ? store_depthwise : store_in_panel)(m, s, &y, run, output);
        for (size_t k = 0, bit = 0; !vectors && k < (size_t)y.depth; k++, bit += s->op.bits)
            row[output * cbp_row_bytes(&s->op) + bit / 8] |= (uint8_t)(y.codes[k] << bit % 8);
        if (m->bytes->centre) {
            if (!output) s->panels.centring = cbp_allocate(m, s->out->c, sizeof(int32_t));
            s->panels.centring[output] = sum * m->bytes->centre;
        }
    }
    return sums;
}
