/* The steps without weights. Each works on one output channel at a time. */
#include <math.h>

#include "../variant.h"
#include "pools.h"

/* A pooled row in scratch, with its padding on both sides. */
static size_t pooled_pitch(const step *s) {
    const window *w = &s->window;
    size_t reach = (size_t)(s->out->w - 1) * w->stride[1] + (size_t)(w->size[1] - 1) * w->dilation[1] + 1;
    return ROUND_UP(MAX(reach, (size_t)w->before[1] + s->in->w), LANES);
}

size_t cbp_plan_channels(step *s, int threads) {
    s->jobs = MIN(s->channels, threads);
    return s->kind == MAX_POOL || s->kind == AVERAGE_POOL ? pooled_pitch(s) * (s->out->h + 1) + LANES : 0;
}

static void copy_strided(float *restrict to, const float *restrict from, int count, int stride) {
    if (stride == 1) memcpy(to, from, count * sizeof *to);
    else if (stride == 2) for (int x = 0; x < count; x++) to[x] = from[2 * x];
    else for (int x = 0; x < count; x++) to[x] = from[(size_t)x * stride];
}

/* to[y][x] = from[top + y * down][left + x * across], and 0 outside the input. */
static void copy_plane(const step *s, float *to, const float *from, int top, int left, int down, int across) {
    const activation *in = s->in, *out = s->out;
    int first = MIN(left < 0 ? CEIL_DIV(-left, across) : 0, out->w);
    int end = MAX(first, MIN(left < in->w ? CEIL_DIV(in->w - left, across) : 0, out->w));
    for (int y = 0; y < out->h; y++, to += out->w) {
        int64_t source = top + (int64_t)y * down;
        bool inside = source >= 0 && source < in->h && first < end;
        if (!inside || end - first < out->w) memset(to, 0, out->w * sizeof *to);
        if (inside) copy_strided(to + first, from + source * in->w + (left + first * across), end - first, across);
    }
}

static void copy(const step *s, int c) {
    const activation *in = s->in, *out = s->out;
    int64_t source = s->start[0] + (int64_t)c * s->stride[0];
    float *to = out->data + (size_t)(s->first + c) * out->plane;
    if (source < 0 || source >= in->c) {
        memset(to, 0, out->plane * sizeof *to);
        return;
    }
    const float *from = in->data + source * in->plane;
    if (s->spread[0] * s->spread[1] > 1) {
        memset(to, 0, out->plane * sizeof *to);
        for (int y = 0, row = -s->start[1]; y < in->h; y++, row += s->spread[0])
            for (int x = 0, column = -s->start[2]; x < in->w; x++, column += s->spread[1])
                if (row >= 0 && row < out->h && column >= 0 && column < out->w)
                    to[row * out->w + column] = from[y * in->w + x];
        return;
    }
    bool same = in->h == out->h && in->w == out->w && !s->start[1] && !s->start[2];
    if (same) memcpy(to, from, out->plane * sizeof *to);
    else copy_plane(s, to, from, s->start[1], s->start[2], s->stride[1], s->stride[2]);
}

/* Down the columns, then along the rows at every pixel, then every stride-th pixel. */
INLINE void pool(const bool max, const step *s, float *to, const float *from, float *rows) {
    const window *w = &s->window;
    const activation *in = s->in, *out = s->out;
    const size_t pitch = pooled_pitch(s);
    const float nothing = max ? -INFINITY : 0;
    for (int y = 0; y < out->h; y++) {
        float *line = rows + y * pitch;
        for (int x = 0; x < w->before[1]; x++) line[x] = nothing;
        for (int x = 0; x < in->w; x += LANES) {
            vec result = vec_all(nothing);
            for (int tap = 0, at = y * w->stride[0] - w->before[0]; tap < w->size[0]; tap++, at += w->dilation[0])
                if (at >= 0 && at < in->h) result = combine(max, result, vec_load(from + at * in->w + x));
            vec_store(line + w->before[1] + x, result);
        }
        for (size_t x = w->before[1] + in->w; x < pitch; x++) line[x] = nothing;
    }
    for (size_t at = 0; at < pitch * out->h; at += LANES) {
        vec result = vec_load(rows + at);
        for (int tap = 1; tap < w->size[1]; tap++)
            result = combine(max, result, vec_load(rows + at + tap * w->dilation[1]));
        vec_store(rows + at, result);
    }
    for (int y = 0; y < out->h; y++, to += out->w) {
        copy_strided(to, rows + y * pitch, out->w, w->stride[1]);
        for (int x = 0; !max && x < out->w; x++)
            to[x] /= (float)(taps_counted(w, s->count_padding, 0, in->h, y) * taps_counted(w, s->count_padding, 1, in->w, x));
    }
}

static float mean(const float *from, int count) {
    vec sums = vec_all(0);
    int i = 0;
    for (; i + LANES <= count; i += LANES) sums += vec_load(from + i);
    float sum = vec_sum(sums);
    for (; i < count; i++) sum += from[i];
    return sum / (float)count;
}

static void run_channel(const step *s, int c, float *scratch) {
    const activation *in = s->in, *out = s->out;
    const size_t at = (size_t)c * out->plane;
    const int pixels = in->h * in->w;
    float *to = out->data + at;
    switch (s->kind) {
    case POINTWISE:
        for (int i = 0; i < pixels; i++) to[i] = finish_one(s, c, at + i, in->data[at + i]);
        break;
    case MAX_POOL: pool(true, s, to, in->data + (size_t)c * in->plane, scratch); break;
    case AVERAGE_POOL: pool(false, s, to, in->data + (size_t)c * in->plane, scratch); break;
    case MEAN: *to = mean(in->data + (size_t)c * in->plane, pixels); break;
    case FLATTEN: *to = in->data[(size_t)(c / pixels) * in->plane + c % pixels]; break;
    case SHUFFLE:
        memcpy(to, in->data + (size_t)(c % s->groups * (in->c / s->groups) + c / s->groups) * in->plane,
               pixels * sizeof *to);
        break;
    case PHASES: {
        const int *phase = s->phases[c % s->phase_count], *stride = s->window.stride;
        copy_plane(s, to, in->data + (size_t)(c / s->phase_count) * in->plane, phase[0], phase[1], stride[0],
                   stride[1]);
        break;
    }
    default: copy(s, c);
    }
}

void cbp_channels(const step *s, int job, void *scratch) {
    for (int c = share(s->channels, job, s->jobs), end = share(s->channels, job + 1, s->jobs); c < end; c++)
        run_channel(s, c, scratch);
}
