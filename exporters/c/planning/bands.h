/* What the planning of the 8-bit vector kernels shares: a layer's bands of rows, and where they read their input. */
#ifndef CBP_BANDS_H
#define CBP_BANDS_H

#include "../program.h"

enum { BAND_PIXELS = 392 }; /* enough to pay for unpacking the weights */

typedef void row_store(const cbp_model *m, step *s, const layer *y, int output);

static inline int span(const window *w, int columns) {
    return (columns - 1) * w->stride[1] + (w->size[1] - 1) * w->dilation[1] + 1;
}

/* Bands of about `wanted` rows. Returns the most that one has. */
static inline int divide_into_jobs(const cbp_model *m, step *s, int rows, int wanted, int panel_count) {
    const int threads = m->threads, least = CEIL_DIV(rows, MAX(1, wanted));
    s->parts = least < threads && panel_count >= threads ? threads : 1;
    const int bands = MIN(rows, s->parts > 1 ? least : ROUND_UP(least, threads));
    s->jobs = s->parts * bands;
    return CEIL_DIV(rows, bands);
}

static inline int64_t set_pitch(cbp_model *m, step *s, int columns) {
    const int64_t pitch = (int64_t)(s->panels.pads ? span(&s->window, columns) : s->in->w) * s->in->c;
    supported(m, pitch <= MAX_FLOATS && pitch * rows_under(&s->window, s->out->h) <= 4 * (int64_t)MAX_FLOATS);
    s->panels.pitch = (size_t)pitch;
    return pitch;
}

/* A run is a stretch of the input that one output reads in order: a row of the window, or one tap's channels.
 * Each is filled up to a multiple of `together` quads, and gets a place for each such group. */
static inline void place_runs(cbp_model *m, step *s, const layer *y, int columns, int together) {
    panels *p = &s->panels;
    const window *w = &s->window;
    const int size = 1 + p->widened, per_run = CEIL_DIV(y->run * size, 4 * together);
    const int count = y->depth / y->run * per_run;
    const int64_t pitch = set_pitch(m, s, columns);
    p->quads = count * together, p->in_fours = per_run % 4 == 0;
    p->places = cbp_allocate(m, count, sizeof *p->places);
    for (int i = 0; i < count; i++) {
        const int tap = i / per_run * y->run / y->channels;
        const int64_t row = tap / w->size[1] * w->dilation[0], column = (int64_t)(tap % w->size[1]) * w->dilation[1];
        p->places[i] = (int32_t)((row * pitch + column * s->in->c) * size + i % per_run * 4 * together);
    }
}

static inline size_t padded_bytes(const step *s, int rows) {
    return s->panels.pads ? ROUND_UP(s->panels.pitch * rows_under(&s->window, rows) + 64, 64) : 0;
}

row_store *cbp_plan_lookups(cbp_model *m, step *s, const layer *y); /* NULL where tables do not pay */

#endif
