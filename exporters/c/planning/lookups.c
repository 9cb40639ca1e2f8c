/* Plans the x86 kernels that look sums of inputs up in tables, for the binary layers where that pays. */
#include "bands.h"

#ifdef __x86_64__
enum { TABLE_BYTES = 384 << 10 }; /* of a band, so that they stay in the second cache */

static int rows_within(const window *w, size_t line) {
    return ((int)(TABLE_BYTES / line) - rows_under(w, 1)) / w->stride[0] + 1;
}

/* By a count of vector operations for each output pixel, in which a quad of 16 outputs' byte products costs 17. */
static bool suits_signs(const cbp_model *m, const step *s, const layer *y) {
    const double quads = (double)(y->depth / y->run) * ROUND_UP(CEIL_DIV(y->run, 4), SIGN_RUN);
    const double pixels = (double)s->out->h * s->out->w;
    const double tables = y->channels / 4 * (y->taps == 1 ? 1 : (double)s->in->h * s->in->w / pixels);
    const double cost = ROUND_UP(s->out->c, SIGN_PANEL) / 16 * (quads * (9 + 6 / pixels) + 10) + 38 * tables;
    return m->bytes->signs && y->channels % 4 == 0 && quads <= UINT16_MAX / 31 &&
           cost < 0.9 * ROUND_UP(s->out->c, m->bytes->panel) / 16 * (y->depth / 4) * 17;
}

static void plan_signs(cbp_model *m, step *s, const layer *y) {
    panels *p = &s->panels;
    place_runs(m, s, y, s->out->w, SIGN_RUN);
    const grid g = grid_of(s);
    const window *w = &g.window;
    const int count = CEIL_DIV(s->out->c, SIGN_PANEL);
    p->bytes = (size_t)p->quads / 2 * SIGN_PANEL, p->unpacked_bytes = SIGN_CHUNK * SIGN_PANEL;
    p->data = cbp_allocate(m, count, p->bytes);
    const size_t line = g.line * (y->channels / 4) * SIGN_TABLE;
    /* Threads that share a band each build its tables, so they get smaller bands. */
    const int wanted = MIN(rows_within(w, line), CEIL_DIV(BAND_PIXELS / 2 / MIN(m->threads, 4), s->out->w));
    const int rows = divide_into_jobs(m, s, s->out->h, wanted, count);
    const size_t pixels = (size_t)rows * s->out->w + SIGN_PIXELS, under = (size_t)rows_under(w, rows);
    p->padded_bytes = padded_bytes(s, rows);
    p->scratch = p->unpacked_bytes + p->padded_bytes + pixels * 4 * SIGN_PANEL + under * line + SIGN_RUN * SIGN_TABLE +
                 (pixels + under * g.line) * sizeof(int32_t);
    s->run = m->bytes->signs;
}

/* Two quads share a byte. The outputs lie in the order that signs.c's unpacking of its sums undoes. */
static void store_signs(const cbp_model *m, step *s, const layer *y, int output) {
    (void)m;
    const int place = output % SIGN_PANEL / 8 * 8 + output % 4 * 2 + output / 4 % 2;
    uint8_t *to = s->panels.data + output / SIGN_PANEL * s->panels.bytes + place;
    for (int first = 0; first < y->depth; first += y->run, to += ROUND_UP(y->run, 4 * SIGN_RUN) / 8 * SIGN_PANEL)
        for (int k = 0; k < y->run; k++) to[k / 8 * SIGN_PANEL] |= (uint8_t)(y->codes[first + k] << k % 8);
}

/* By a count of cycles for each output pixel. A lookup for 32 outputs, or a quad's byte products for 16, take one. */
static bool suits_permutes(const cbp_model *m, const step *s, const layer *y) {
    const double tables = CEIL_DIV(y->channels, PERMUTE_INPUTS), pixels = (double)s->out->h * s->out->w;
    const double built = y->taps == 1 ? 5 * tables : 7 * tables * s->in->h * s->in->w / pixels;
    const double cost = ROUND_UP(s->out->c, PERMUTE_PANEL) / 32 * (1.15 * tables * y->taps + 2) + built;
    return m->permutes && m->bytes->permutes &&
           cost < 0.9 * ROUND_UP(s->out->c, m->bytes->panel) / 16 * CEIL_DIV(y->depth, 4);
}

/* Lookups go by row of the window, table and column, so that neighbouring pixels' tables are still in the cache. */
static void plan_permutes(cbp_model *m, step *s, const layer *y) {
    panels *p = &s->panels;
    const window *w = &s->window;
    p->tables = CEIL_DIV(y->channels, PERMUTE_INPUTS), p->quads = p->tables * y->taps;
    set_pitch(m, s, s->out->w);
    const int line = (int)(p->pitch / y->channels) * p->tables * PERMUTE_TABLE;
    int32_t *place = p->places = cbp_allocate(m, p->quads, sizeof *p->places);
    for (int i = 0; i < w->size[0]; i++)
        for (int table = 0; table < p->tables; table++)
            for (int j = 0; j < w->size[1]; j++)
                *place++ = i * w->dilation[0] * line + (j * w->dilation[1] * p->tables + table) * PERMUTE_TABLE;
    const int count = CEIL_DIV(s->out->c, PERMUTE_PANEL);
    p->bytes = (size_t)CEIL_DIV(MIN(PERMUTE_CHUNK, p->quads), PERMUTE_FIELDS) * 2 * PERMUTE_PANEL;
    p->data = cbp_allocate(m, (size_t)count * CEIL_DIV(p->quads, PERMUTE_CHUNK), p->bytes);
    const int wanted = y->taps == 1 ? CEIL_DIV(BAND_PIXELS / 8, s->out->w) : rows_within(w, line);
    const int rows = divide_into_jobs(m, s, s->out->h, wanted, count);
    p->padded_bytes = padded_bytes(s, rows);
    p->scratch = p->padded_bytes + (size_t)count * PERMUTE_PIXELS * PERMUTE_PANEL * sizeof(int32_t);
    p->scratch += y->taps == 1 ? PERMUTE_PIXELS * PERMUTE_CHUNK * PERMUTE_TABLE : (size_t)rows_under(w, rows) * line;
    s->run = m->bytes->permutes;
}

/* As [chunk][panel][word][output]. */
static void store_permutes(const cbp_model *m, step *s, const layer *y, int output) {
    (void)m;
    const panels *p = &s->panels;
    const int width = s->window.size[1], own = output % PERMUTE_PANEL;
    uint16_t *to = (uint16_t *)(void *)(p->data + output / PERMUTE_PANEL * p->bytes);
    to += own / 32 * 32 + own % 16 * 2 + own / 16 % 2;
    for (int row = 0, lookup = 0; row < y->taps; row += width)
        for (int first = 0; first < y->channels; first += PERMUTE_INPUTS)
            for (int tap = row; tap < row + width; tap++, lookup++) {
                if (lookup == PERMUTE_CHUNK) lookup = 0, to += CEIL_DIV(s->out->c, PERMUTE_PANEL) * p->bytes / 2;
                int index = 0;
                for (int c = MIN(first + PERMUTE_INPUTS, y->channels); c-- > first;)
                    index = 2 * index + y->codes[tap * y->channels + c];
                index <<= lookup % PERMUTE_FIELDS * PERMUTE_INPUTS;
                to[lookup / PERMUTE_FIELDS * PERMUTE_PANEL] |= (uint16_t)index;
            }
}

row_store *cbp_plan_lookups(cbp_model *m, step *s, const layer *y) {
    const bool binary = y->level_count == 2 && y->levels[0] == -1 && y->levels[1] == 1;
    const int64_t widest = MAX(s->in->w, span(&s->window, s->out->w));
    if (!binary || s->groups > 1 || (int64_t)s->out->h * s->out->w < 4) return NULL;
    if ((double)widest * ROUND_UP(y->channels, PERMUTE_INPUTS) * rows_under(&s->window, 1) > 1 << 20) return NULL;
    if (suits_signs(m, s, y)) return plan_signs(m, s, y), store_signs;
    if (suits_permutes(m, s, y)) return plan_permutes(m, s, y), store_permutes;
    return NULL;
}
#endif
