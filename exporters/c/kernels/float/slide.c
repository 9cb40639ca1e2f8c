/* Convolutions in groups, and pools, with the channels last. A vector holds neighbouring output channels.
 * What they read for a band of rows is first copied side by side, with its padding, so that no tap needs a check. */
#include "../../tokens.h"
#include "../variant.h"
#include "pools.h"

#ifndef CBP_NO_TRANSFORMERS
typedef struct {
    const operation *o;
    int image, top, rows; /* of the output */
    int channel, count;   /* the first output channel, and how many lanes hold one */
    int pitch;            /* of the pixels */
    vec *pixels, *weights;
} band;

/* The `member`-th input of each lane's group, which in a depthwise layer or a pool is the lane's own channel. */
static void copy_pixels(const band *b, int member, int members) {
    const operation *o = b->o;
    const array *in = o->in[0];
    const window *w = &o->window;
    const int height = side_of(in, 0), width = side_of(in, 1), channels = last_size(in);
    const int outputs = last_size(o->out) / (channels / members); /* of a group */
    const vec nothing = vec_all(o->function == LARGEST ? -INFINITY : 0);
    int sources[LANES];
    for (int i = 0; i < LANES; i++) sources[i] = (b->channel + MIN(i, b->count - 1)) / outputs * members + member;
    for (int row = 0, y = b->top * w->stride[0] - w->before[0]; row < rows_under(w, b->rows); row++, y++) {
        const int first = MIN(w->before[1], b->pitch), end = y < 0 || y >= height ? first : MIN(first + width, b->pitch);
        vec *to = b->pixels + row * b->pitch;
        for (int x = 0; x < first; x++) to[x] = nothing;
        for (int x = end; x < b->pitch; x++) to[x] = nothing;
        if (first == end) continue;
        const float *from = in->data + (b->image * height + y) * width * channels;
        if (members == 1 && outputs == 1)
            for (int x = first; x < end; x++, from += channels) to[x] = load_some(from + b->channel, b->count, 0);
        else if (sources[0] == sources[LANES - 1])
            for (int x = first; x < end; x++, from += channels) to[x] = vec_all(from[sources[0]]);
        else
            for (int x = first; x < end; x++, from += channels)
                UNROLL for (int i = 0; i < LANES; i++) ((float *)(to + x))[i] = from[sources[i]];
    }
}

static void widen_weights(const band *b, int member, int taps) {
    const packed_rows *w = &b->o->weights;
    for (int i = 0; i < LANES; i++) {
        const int row = b->channel + MIN(i, b->count - 1);
        for (int tap = 0; tap < taps; tap++)
            ((float *)(b->weights + tap))[i] = packed_weight(w, (size_t)(row * w->columns + member * taps + tap)) * w->scales[row];
    }
}

/* Each member of a group after the first adds to what the output holds. */
INLINE void slide_row(const function f, const band *b, int row, bool adds) {
    const operation *o = b->o;
    const window *w = &o->window;
    const int width = side_of(o->out, 1), channels = last_size(o->out), y = b->top + row;
    const size_t stride = (size_t)w->stride[1];
    const vec start = o->in[1] ? load_some(o->in[1]->data + b->channel, b->count, 0) : vec_all(f == LARGEST ? -INFINITY : 0);
    float *out = o->out->data + (b->image * side_of(o->out, 0) + y) * width * channels + b->channel;
    for (int x = 0; x < width; x += SLIDE_PIXELS) {
        const vec *weight = b->weights;
        vec sums[SLIDE_PIXELS];
        UNROLL for (int p = 0; p < SLIDE_PIXELS; p++)
            sums[p] = adds && x + p < width ? load_some(out + (x + p) * channels, b->count, 0) : start;
        for (int i = 0; i < w->size[0]; i++) {
            const vec *line = b->pixels + (row * w->stride[0] + i * w->dilation[0]) * b->pitch + x * stride;
            for (int j = 0; j < w->size[1]; j++, weight++) {
                const vec *from = line + j * w->dilation[1];
                UNROLL for (int p = 0; p < SLIDE_PIXELS; p++)
                    if (f == SUM) sums[p] += from[p * stride] * *weight;
                    else sums[p] = combine(f == LARGEST, sums[p], from[p * stride]);
            }
        }
        UNROLL for (int p = 0; p < SLIDE_PIXELS; p++) {
            if (x + p >= width) break;
            if (f == AVERAGE)
                sums[p] /= (float)(taps_counted(w, o->counts_padding, 0, side_of(o->in[0], 0), y) *
                                   taps_counted(w, o->counts_padding, 1, side_of(o->in[0], 1), x + p));
            store_some(out + (x + p) * channels, sums[p], b->count);
        }
    }
}

void cbp_slide(const step *s, int job, void *scratch) {
    const operation *o = s->operation;
    const int height = side_of(o->out, 0), channels = last_size(o->out), taps = o->window.size[0] * o->window.size[1];
    const int bands = CEIL_DIV(height, SLIDE_ROWS), vectors = CEIL_DIV(channels, LANES);
    const int total = o->out->shape[0] * bands * vectors, members = o->function == SUM ? o->weights.columns / taps : 1;
    band b = {o, .pitch = (int)slid_columns(o), .pixels = (vec *)scratch + taps, .weights = scratch};
    for (int unit = share(total, job, s->jobs); unit < share(total, job + 1, s->jobs); unit++) {
        b.image = unit / vectors / bands, b.top = share(height, unit / vectors % bands, bands);
        b.rows = share(height, unit / vectors % bands + 1, bands) - b.top;
        b.channel = unit % vectors * LANES, b.count = MIN(LANES, channels - b.channel);
        for (int member = 0; member < members; member++) {
            copy_pixels(&b, member, members);
            if (o->function == SUM) widen_weights(&b, member, taps);
            for (int row = 0; row < b.rows; row++)
                if (o->function == SUM) slide_row(SUM, &b, row, member > 0);
                else if (o->function == LARGEST) slide_row(LARGEST, &b, row, false);
                else slide_row(AVERAGE, &b, row, false);
        }
    }
}
#endif
