/* Chooses a layer's 8-bit vector kernel, divides it into jobs, and lays its weights out as that kernel reads them. */
#include <string.h>

#include "panels.h"

enum { BAND_TILES = 49, FEWEST_TILES = 16 }; /* enough to pay for unpacking the weights */
enum { LONG_RUN = 16 };                      /* quads: beyond it, emptying the 16-bit sums costs little */
enum { BAND_BYTES = 24 << 10 };              /* of depthwise rows */

/* Winograd's sums are exact within these bounds, and its transforms are paid for within these sizes. */
static bool suits_winograd(const cbp_model *m, const step *s, const layer *y, int fewest_tiles) {
    const window *w = &s->window;
    const int64_t tiles = (int64_t)CEIL_DIV(s->out->h, TILE) * CEIL_DIV(s->out->w, TILE);
    for (int axis = 0; axis < 2; axis++)
        if (w->size[axis] != 3 || w->stride[axis] != 1 || w->dilation[axis] != 1) return false;
    return m->bytes->winograd && s->groups == 1 && y->channels % 4 == 0 && y->largest <= INT16_MAX / 576 &&
           (int64_t)y->depth * 255 * y->largest < 1 << 25 && MIN(y->channels, s->out->c) >= 32 &&
           tiles >= fewest_tiles && tiles * 11 < (int64_t)s->out->h * s->out->w &&
           (int64_t)y->channels * s->out->w <= 1 << 16;
}

/* Such as a first layer: its int8 weights are few, and its pixels many. */
static bool suits_halves(const cbp_model *m, const step *s, const layer *y) {
    const int64_t inputs = (int64_t)span(&s->window, s->out->w) * rows_under(&s->window, s->out->h);
    return m->bytes->widens && !y->level_count && (int64_t)y->depth * s->out->c <= 1 << 15 &&
           (int64_t)s->out->h * s->out->w >= 16 && inputs <= MAX_FLOATS / s->in->c;
}

/* The quads whose pairs of products add up within 16 bits, whatever the weights are. */
static int sure_run(const layer *y) { return INT16_MAX / (2 * 255 * y->largest); }

/* The same for this output's own weights, of which few are large. */
static bool fits_run(const layer *y, int run) {
    int rising[2] = {0}, falling[2] = {0}, quads = 0;
    for (int first = 0; first < y->depth; first += y->run)
        for (int k = 0; k < y->run; k += 4) {
            for (int i = 0; i < MIN(4, y->run - k); i++) {
                const int level = y->levels[y->codes[first + k + i]];
                rising[i / 2] += MAX(level, 0), falling[i / 2] += MAX(-level, 0);
            }
            if (255 * MAX(MAX(rising[0], rising[1]), MAX(falling[0], falling[1])) > INT16_MAX) return false;
            if (++quads == run) quads = rising[0] = rising[1] = falling[0] = falling[1] = 0;
        }
    return true;
}

/* Half of a run that fits, fits too, so the outputs before this one stay safe. */
static void shorten_runs(panels *p, const layer *y) {
    while (p->run > sure_run(y) && !fits_run(y, p->run)) p->run /= 2;
    p->in_fours &= p->run % 4 == 0;
}

static void plan_products(cbp_model *m, step *s, const layer *y) {
    panels *p = &s->panels;
    const bool winograd = suits_winograd(m, s, y, FEWEST_TILES);
    const int side = winograd ? TILE : 1, across = CEIL_DIV(s->out->w, side);
    int zero = 0;
    while (zero < y->level_count && y->levels[zero]) zero++;
    p->bits = y->level_count ? bits_for(y->level_count + (y->run % 4 && zero == y->level_count)) : 8;
    p->largest = y->largest, p->widened = suits_halves(m, s, y), p->pads |= winograd || p->widened;
    p->run = sure_run(y) >= LONG_RUN ? sure_run(y) / 4 * 4 : sure_run(y) ? 2 * LONG_RUN : 0; /* see shorten_runs */
    memcpy(p->levels, y->levels, sizeof p->levels);
    place_runs(m, s, y, across * side, 1);
    const size_t width = (size_t)m->bytes->panel * 4,
                 count = (size_t)s->groups * CEIL_DIV(s->out->c / s->groups, m->bytes->panel);
    p->bytes = CEIL_DIV((size_t)p->quads * p->bits, 8) * width;
    p->unpacked_bytes = p->bits < 8 ? ROUND_UP(p->quads, 8) * width : 0;
    p->data = cbp_allocate(m, count, p->bytes);
    const int wanted = CEIL_DIV(winograd ? BAND_TILES : BAND_PIXELS, across);
    const int rows = divide_into_jobs(m, s, CEIL_DIV(s->out->h, side), wanted, (int)count);
    p->padded_bytes = padded_bytes(s, rows * side);
    p->scratch = p->unpacked_bytes + p->padded_bytes * (p->widened ? 3 : 1);
    s->run = winograd ? m->bytes->winograd : m->bytes->multiply;
    if (winograd) { /* the transformed weights, inputs and sums */
        const size_t tiles = (size_t)rows * across + SPARE_TILES, inputs = 2 * ROUND_UP((size_t)y->channels, 32);
        p->scratch += 6 * (y->channels / 2) * width + TILE_POINTS * (tiles * (inputs + width) + 64);
    }
}

static void store_in_panel(const cbp_model *m, step *s, const layer *y, int output) {
    panels *p = &s->panels;
    if (m->bytes->widens) shorten_runs(p, y);
    const int panel = m->bytes->panel, each = s->out->c / s->groups, own = output % each, bits = p->bits;
    const int run = y->run, size = 1 + p->widened;
    uint8_t *to =
        p->data + ((size_t)(output / each) * CEIL_DIV(each, panel) + own / panel) * p->bytes + own % panel * 4;
    const bool winograd = s->run == m->bytes->winograd;
    int zero = 0;
    while (bits < 8 && zero < MAX_LEVELS - 1 && y->levels[zero]) zero++;
    for (size_t first = 0, bit = 0; first < (size_t)y->depth; first += run)
        for (int k = 0; k < run; bit += bits)
            for (int i = 0; i < 4; i += size, k++) {
                const int code = k >= run ? zero : bits < 8 ? y->codes[first + k] : level_of(y, y->codes[first + k]);
                uint8_t *byte = to + bit / 8 * panel * 4 + (winograd ? i % 2 * 2 + i / 2 : i);
                *byte |= (uint8_t)((code & 255) << bit % 8);
                if (p->widened && code < 0) byte[1] = 255;
            }
}

/* Four taps of a row share a quad, or two if they take 16 bits, unless they lie apart. Depthwise weights are few. */
static void plan_depthwise(cbp_model *m, step *s, layer *y) {
    panels *p = &s->panels;
    const window *w = &s->window;
    p->widened = m->bytes->widens;
    const int together = w->dilation[1] > 1 ? 1 : p->widened ? 2 : 4, per_row = CEIL_DIV(w->size[1], together),
              vector = 4 * m->bytes->lanes;
    p->quads = w->size[0] * per_row, p->bytes = (size_t)p->quads * vector;
    p->pitch = (size_t)span(w, ROUND_UP(s->out->w, 4));
    supported(m, (int64_t)p->pitch * rows_under(w, s->out->h) <= MAX_FLOATS / 16);
    p->places = cbp_allocate(m, p->quads, sizeof *p->places);
    for (int quad = 0; quad < p->quads; quad++)
        p->places[quad] = quad / per_row * w->dilation[0] * (int)p->pitch + quad % per_row * together * w->dilation[1];
    p->data = cbp_allocate(m, CEIL_DIV(s->out->c, m->bytes->lanes), p->bytes);
    const int rows = MAX(4 * w->size[0] / w->stride[0] + 1, BAND_BYTES / (int)(p->pitch * vector) / w->stride[0]);
    const int band = divide_into_jobs(m, s, s->out->h, rows, CEIL_DIV(s->out->c, m->bytes->lanes));
    p->scratch = (3 + p->pitch * rows_under(w, band)) * vector;
    s->run = m->bytes->depthwise;
    y->run = together;
}

static void store_depthwise(const cbp_model *m, step *s, const layer *y, int output) {
    const int lanes = m->bytes->lanes, width = s->window.size[1], together = y->run, widened = s->panels.widened;
    uint8_t *to = s->panels.data + output / lanes * s->panels.bytes + output % lanes * 4;
    for (int tap = 0; tap < y->taps; tap++) {
        const int quad = tap / width * CEIL_DIV(width, together) + tap % width / together;
        const int level = level_of(y, y->codes[tap]), at = quad * lanes * 4 + tap % width % together * (1 + widened);
        to[at] = (uint8_t)level;
        if (widened) to[at + 1] = level < 0 ? 255 : 0;
    }
}

row_store *cbp_plan_panels(cbp_model *m, step *s, layer *y) {
    const window *w = &s->window;
    if (s->groups > 1 && y->channels == 1 && s->out->c == s->groups) return plan_depthwise(m, s, y), store_depthwise;
    y->run = s->groups == 1 && w->dilation[1] == 1 ? w->size[1] * y->channels : y->channels;
    s->panels.pads = w->before[0] || w->before[1] || w->after[0] || w->after[1];
#ifdef __x86_64__
    row_store *store = suits_winograd(m, s, y, BAND_TILES) ? NULL : cbp_plan_lookups(m, s, y);
    if (store) return store;
#endif
    return plan_products(m, s, y), store_in_panel;
}
