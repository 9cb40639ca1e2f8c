/* Curves, gates, softmax and resizing in float, and the table of all the float kernels. */
#include <math.h>

#include "../variant.h"
#include "vec.h"

INLINE vec curve(const step *s, vec x) {
    vec gate;
    if (s->curve == SIGMOID || s->curve == SILU) gate = 1 / (1 + vec_exp(-x));
    else gate = vec_min(vec_max(x * s->alpha + s->beta, vec_all(0)), vec_all(1));
    if (s->curve == SILU || s->curve == HARD_SWISH) gate *= x;
    return gate;
}

static void apply_curve(const step *s, size_t at, size_t end) {
    for (; at + LANES <= end; at += LANES) vec_store(s->out->data + at, curve(s, vec_load(s->in->data + at)));
    float rest[LANES] = {0};
    memcpy(rest, s->in->data + at, (end - at) * sizeof *rest);
    vec_store(rest, curve(s, vec_load(rest)));
    memcpy(s->out->data + at, rest, (end - at) * sizeof *rest);
}

static void softmax(const step *s, size_t pixel) {
    const size_t plane = s->in->plane, end = plane * s->in->c;
    const float *x = s->in->data + pixel;
    float most = -INFINITY, total = 0;
    for (size_t at = 0; at < end; at += plane) most = MAX(most, x[at]);
    for (size_t at = 0; at < end; at += plane) total += expf(x[at] - most);
    for (size_t at = 0; at < end; at += plane)
        s->out->data[pixel + at] = s->logarithm ? x[at] - most - logf(total) : expf(x[at] - most) / total;
}

static void resize(const step *s, float *to, const float *from) {
    for (const source *y = s->sources; y < s->sources + s->out->h; y++)
        for (const source *x = s->sources + s->out->h; x < s->sources + s->out->h + s->out->w; x++) {
            float mixed[2];
            for (int i = 0; i < 2; i++) {
                const float *row = from + (size_t)y->at[i] * s->in->w;
                mixed[i] = x->share ? row[x->at[0]] * (1 - x->share) + row[x->at[1]] * x->share : row[x->at[0]];
            }
            *to++ = y->share ? mixed[0] * (1 - y->share) + mixed[1] * y->share : mixed[0];
        }
}

void cbp_elements(const step *s, int job, void *scratch) {
    const int pixels = s->in->h * s->in->w, total = s->kind == SOFTMAX ? pixels : s->out->c;
    const int first = share(total, job, s->jobs), end = share(total, job + 1, s->jobs);
    (void)scratch;
    if (s->kind == CURVE) apply_curve(s, (size_t)first * s->in->plane, (size_t)end * s->in->plane);
    for (int c = first; c < end && s->kind != CURVE; c++) {
        if (s->kind == SOFTMAX) {
            softmax(s, (size_t)c);
            continue;
        }
        const float *restrict x = s->in->data + (size_t)c * s->in->plane;
        float *restrict y = s->out->data + (size_t)c * s->out->plane;
        if (s->kind == RESIZE) {
            resize(s, y, x);
        } else if (s->kind == SLOPE) {
            for (int i = 0; i < pixels; i++) y[i] = x[i] < 0 ? x[i] * s->slopes[c] : x[i];
        } else {
            const float *gate = s->gate->data + (size_t)c * s->gate->plane;
            if (s->gate->plane == 1) for (int i = 0; i < pixels; i++) y[i] = x[i] * gate[0];
            else for (int i = 0; i < pixels; i++) y[i] = x[i] * gate[i];
        }
    }
}

static size_t plan(step *s, int threads) {
    s->run = s->kind == CONVOLVE ? cbp_convolve
             : s->kind == LINEAR ? cbp_linear
             : s->kind < CURVE   ? cbp_channels
                                 : cbp_elements;
    return (s->kind == CONVOLVE ? cbp_plan_convolve
            : s->kind == LINEAR ? cbp_plan_linear
                                : cbp_plan_channels)(s, threads);
}

const float_kernels cbp_float_kernels = {LANES, plan, FOR_TRANSFORMERS(cbp_rows)};
