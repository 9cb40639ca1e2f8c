/* The operations that only move numbers, or look them up. */
#include <math.h>
#include <string.h>

#include "operations.h"

static void copy(float *to, const float *from, int count) { memcpy(to, from, (size_t)count * sizeof *to); }

static void copy_rows(const operation *o, int first, int end) {
    const int width = last_size(o->out), stride = o->out->rank ? o->strides[0][o->out->rank - 1] : 0;
    for (int row = first; row < end; row++) {
        const float *from = o->in[0]->data + o->start + row_start(o->out, o->strides[0], row);
        float *to = o->out->data + row * width;
        if (stride == 1) copy(to, from, width);
        else for (int i = 0; i < width; i++) to[i] = from[i * stride];
    }
}

static void concat(const operation *o) {
    float *to = o->out->data;
    for (int row = 0; row < o->before; row++)
        for (int i = 0, width; i < o->input_count; i++, to += width) {
            width = o->in[i]->count / o->before;
            copy(to, o->in[i]->data + row * width, width);
        }
}

/* -1 if it is out of range. */
static int index_at(const operation *o, const array *indices, int at, int size) {
    const int index = whole_at(indices, at), least = o->kind == OP_LOOKUP ? 0 : -size;
    if (index >= least && index < size) return index < 0 ? index + size : index;
    return *o->failed = true, -1;
}

static void gather(const operation *o) {
    const array *in = o->in[0], *indices = o->in[1];
    const int each = o->out->count / o->before / o->after;
    for (int row = 0, at = 0; row < o->before * each; row++)
        for (int i = 0; i < o->after; i++, at++) {
            const int index = index_at(o, indices, o->kind == OP_GATHER ? row % each : at, o->along);
            o->out->data[at] = index < 0 ? 0 : in->data[(row / each * o->along + index) * o->after + i];
        }
}

static void gather_nd(const operation *o) {
    for (int row = 0, used = last_size(o->in[1]); row < row_count(o->in[1]); row++) {
        int place = 0;
        for (int axis = 0; axis < used; axis++) {
            const int index = index_at(o, o->in[1], row * used + axis, o->in[0]->shape[axis]);
            if (index < 0) return;
            place = place * o->in[0]->shape[axis] + index;
        }
        copy(o->out->data + row * o->after, o->in[0]->data + place * o->after, o->after);
    }
}

static void look_up(const operation *o) {
    const packed_rows *w = &o->weights;
    float *to = o->out->data;
    for (int token = 0; token < o->in[0]->count; token++) {
        const int found = index_at(o, o->in[0], token, w->rows), row = MAX(0, found);
        for (int i = 0; i < w->columns; i++) *to++ = packed_weight(w, (size_t)row * w->columns + i) * w->scales[row];
    }
}

static void patches(const operation *o, int first, int end) {
    const array *in = o->in[0];
    const window *w = &o->window;
    const bool last = o->channels_last;
    const int channels = last ? last_size(in) : in->shape[1], width = last ? side_of(in, 1) : last_size(in);
    const int image = in->count / in->shape[0], height = image / channels / width, taps = w->size[0] * w->size[1];
    const int to_pixel = last ? channels : 1, to_channel = last ? 1 : height * width;
    const int down = side_of(o->out, 0), across = side_of(o->out, 1);
    for (int row = first; row < end; row++) {
        const int top = row / across % down * w->stride[0] - w->before[0];
        const int left = row % across * w->stride[1] - w->before[1];
        const float *from = in->data + row / across / down * image;
        float *to = o->out->data + row * last_size(o->out);
        for (int i = 0, y = top; i < w->size[0]; i++, y += w->dilation[0])
            for (int j = 0, x = left; j < w->size[1]; j++, x += w->dilation[1], to++)
                if (y < 0 || y >= height || x < 0 || x >= width) for (int c = 0; c < channels; c++) to[c * taps] = 0;
                else for (int c = 0; c < channels; c++) to[c * taps] = from[(y * width + x) * to_pixel + c * to_channel];
    }
}

static void pad(const operation *o, int first, int end) {
    const array *in = o->in[0], *out = o->out;
    const int width = last_size(out), *before = o->strides[1];
    const float fill = o->in[2] ? o->in[2]->data[0] : 0;
    for (int row = first; row < end; row++) {
        float *to = out->data + row * width;
        int start = 0, axis = out->rank - 2;
        for (int i = 0; i < width; i++) to[i] = fill;
        for (int rest = row; axis >= 0; rest /= out->shape[axis--]) {
            const int at = rest % out->shape[axis] - before[axis];
            if (at < 0 || at >= in->shape[axis]) break;
            start += at * o->strides[0][axis];
        }
        if (axis < 0) copy(to + before[out->rank - 1], in->data + start, last_size(in));
    }
}

/* The four pixels that Keys's cubic takes for one position, and their shares. */
static void cubic_taps(int position, int from, int to, float a, int places[4], float shares[4]) {
    const float centre = ((float)position + 0.5f) * (float)from / (float)to - 0.5f;
    for (int i = 0, at = (int)floorf(centre) - 1; i < 4; i++, at++) {
        const float x = fabsf(centre - (float)at);
        shares[i] = x <= 1 ? ((a + 2) * x - (a + 3)) * x * x + 1 : a * (((x - 5) * x + 8) * x - 4);
        places[i] = MAX(0, MIN(at, from - 1));
    }
}

/* As vision transformers fit their positions to the image. */
static void resize(const operation *o, int first, int end) {
    const int *from = o->in[0]->shape, *to = o->out->shape;
    int ys[4], xs[4];
    float down[4], across[4];
    for (int row = first; row < end; row++) {
        const float *plane = o->in[0]->data + row / to[2] * from[2] * from[3];
        cubic_taps(row % to[2], from[2], to[2], o->number, ys, down);
        for (int x = 0; x < to[3]; x++) {
            float sum = 0;
            cubic_taps(x, from[3], to[3], o->number, xs, across);
            for (int i = 0; i < 16; i++) sum += down[i / 4] * across[i % 4] * plane[ys[i / 4] * from[3] + xs[i % 4]];
            o->out->data[row * to[3] + x] = sum;
        }
    }
}

void cbp_move(const operation *o, int part, int parts) {
    const int first = share(row_count(o->out), part, parts), end = share(row_count(o->out), part + 1, parts);
    float *out = o->out->data;
    if (o->kind <= OP_PART) copy_rows(o, first, end);
    else if (o->kind == OP_PATCHES) patches(o, first, end);
    else if (o->kind == OP_RESIZE) resize(o, first, end);
    else if (o->kind == OP_PAD) pad(o, first, end);
    else if (part) return; /* the others are too small to share */
    else if (o->kind == OP_CONCAT) concat(o);
    else if (o->kind == OP_LOOKUP) look_up(o);
    else if (o->kind == OP_GATHER_ND) gather_nd(o);
    else if (o->kind >= OP_GATHER) gather(o);
    else
        for (int i = 0; i < o->out->count; i++)
            out[i] = o->kind == OP_SHAPE ? (float)o->in[0]->shape[o->start + i]
                                         : o->in[0]->data[0] + (float)i * o->in[2]->data[0];
}
