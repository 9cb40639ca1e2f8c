/* Divides a convolution into tiles, hands each to a kernel, and writes its fused result. */
#include "tile.h"

static size_t mask_vectors(const step *s) { return (size_t)(s->tap_count + 1) * MAX_TILE; }

static size_t work_vectors(const weights *w) { return w->words ? (size_t)TABLES_WORK : (size_t)DENSE_WORK; }

size_t cbp_plan_convolve(step *s, int threads) {
    const weights *w = &s->weights;
    s->vectors = CEIL_DIV((s->out->h - 1) * s->pitch + s->out->w, LANES);
    s->tiles = CEIL_DIV(s->vectors, w->words ? (int)MAX_TILE : (int)DENSE_WIDTH);
    /* Sharing a tile's outputs among threads builds its tables twice, so do it only where tiles are few. */
    bool uneven = s->tiles < 3 * threads && s->tiles % threads;
    s->parts = uneven ? MIN(threads, w->groups > 1 ? w->groups : w->outputs) : 1;
    s->jobs = s->tiles * s->parts;
    return (mask_vectors(s) + work_vectors(w) + ((size_t)w->outputs + DENSE_OUTPUTS) * MAX_TILE) * LANES;
}

static void make_masks(const tile *t, ivec *masks) {
    const step *s = t->s;
    const window *w = &s->window;
    int32_t top[MAX_TILE * LANES], left[MAX_TILE * LANES];
    for (int i = 0, y = t->pixel / s->pitch, x = t->pixel % s->pitch; i < t->vectors * LANES; i++) {
        top[i] = y < s->out->h && x < s->out->w ? y * w->stride[0] - w->before[0] : s->height;
        left[i] = x * w->stride[1] - w->before[1];
        if (++x == s->pitch) x = 0, y++;
    }
    for (int v = 0; v < t->vectors; v++) {
        ivec y, first_x, *mask = masks + v;
        memcpy(&y, top + v * LANES, sizeof y);
        memcpy(&first_x, left + v * LANES, sizeof first_x);
        for (int i = 0; i < w->size[0]; i++, y += w->dilation[0]) {
            ivec x = first_x, inside = (y >= 0) & (y < s->height);
            for (int j = 0; j < w->size[1]; j++, x += w->dilation[1], mask += t->vectors)
                *mask = inside & (x >= 0) & (x < s->width);
        }
        *mask = (ivec){0};
    }
}

INLINE void finish_vectors(const int width, const tile *t, int channel) {
    const step *s = t->s;
    const size_t plane = s->out->plane;
    const vec low = vec_all(s->low), high = vec_all(s->high), *sums = t->sums;
    const float *residual = s->residual ? s->residual->data : NULL;
    float *out = s->out->data;
    for (int c = channel, end = channel + t->count; c < end; c++, sums += width) {
        const size_t at = c * plane + t->pixel;
        /* The next tile's lines: channels are too many for the hardware to follow. */
        UNROLL for (int v = 0; v < width; v++) PREFETCH(out + at + (width + v) * LANES);
        const vec scale = vec_all(s->scale[c]), bias = vec_all(s->bias[c]);
        UNROLL for (int v = 0; v < width; v++) {
            vec y = sums[v] * scale + bias;
            if (residual) y += vec_load(residual + at + v * LANES);
            vec_store(out + at + v * LANES, vec_min(vec_max(y, low), high));
        }
    }
}

/* Where the tile's rows are longer than the output's, as in a convolution without padding. */
static void finish_pixels(const tile *t, int channel) {
    const step *s = t->s;
    const float *sums = (const float *)t->sums;
    for (int c = channel; c < channel + t->count; c++)
        for (int i = 0, y = t->pixel / s->pitch, x = t->pixel % s->pitch; i < t->vectors * LANES; i++, sums++) {
            size_t at = (size_t)c * s->out->plane + y * s->out->w + x;
            if (y < s->out->h && x < s->out->w) s->out->data[at] = finish_one(s, c, at, *sums);
            if (++x == s->pitch) x = 0, y++;
        }
}

void cbp_convolve(const step *s, int job, void *scratch) {
    const weights *w = &s->weights;
    int number = job / s->parts, part = job % s->parts, first_vector = share(s->vectors, number, s->tiles);
    tile t = {s, first_vector * LANES, share(s->vectors, number + 1, s->tiles) - first_vector, .count = w->outputs};
    t.work = (vec *)scratch;
    t.masks = (ivec *)(t.work + work_vectors(w));
    t.sums = t.work + work_vectors(w) + mask_vectors(s);
    make_masks(&t, (ivec *)(t.work + work_vectors(w)));

    int end_group = 1;
    if (w->groups > 1) {
        t.group = share(w->groups, part, s->parts), end_group = share(w->groups, part + 1, s->parts);
    } else {
        t.first = share(w->outputs, part, s->parts), t.count = share(w->outputs, part + 1, s->parts) - t.first;
    }
    for (; t.group < end_group; t.group++) {
        (w->words ? cbp_tables : cbp_dense)(&t);
        int channel = t.group * w->outputs + t.first;
        if (s->pitch == s->out->w && s->out->plane > 1) {
            WITH_WIDTH(t.vectors, MAX_TILE, finish_vectors, &t, channel)
        } else {
            finish_pixels(&t, channel);
        }
    }
}
