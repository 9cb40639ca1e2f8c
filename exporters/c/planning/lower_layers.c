/* Lowers the layers with weights, and the other nodes that work across pixels. */
#include <math.h>

#include "lowerers.h"

/* A list with an entry for each axis after the channels. One dimension stands as x. */
static int axis_attribute(const lowering *l, int rank, const char *name, int part, int axis, int otherwise) {
    if (rank == 3 && axis == 0) return otherwise;
    return integer_attribute(l, name, rank == 3 ? part : 2 * part + axis, otherwise);
}

static window read_window(const lowering *l, int rank, int64_t height, int64_t width) {
    supported(l->m, text_is(l, "auto_pad", "NOTSET", true));
    supported(l->m, height > 0 && width > 0 && height <= MAX_TAPS && width <= MAX_TAPS / height);
    window w = {.size = {(int)height, (int)width}};
    for (int axis = 0; axis < 2; axis++) {
        int stride = w.stride[axis] = axis_attribute(l, rank, "strides", 0, axis, 1);
        int dilation = w.dilation[axis] = axis_attribute(l, rank, "dilations", 0, axis, 1);
        int before = w.before[axis] = axis_attribute(l, rank, "pads", 0, axis, 0);
        int after = w.after[axis] = axis_attribute(l, rank, "pads", 1, axis, 0);
        supported(l->m, MIN(stride, dilation) > 0 && MIN(before, after) >= 0);
        supported(l->m, MAX(MAX(stride, dilation), MAX(before, after)) <= MAX_TAPS);
    }
    return w;
}

static activation *slid_over(const lowering *l, const activation *in, const window *w, int64_t channels) {
    int out[2];
    for (int axis = 0; axis < 2; axis++) {
        int side = axis ? in->w : in->h, stride = w->stride[axis], ceil = integer_attribute(l, "ceil_mode", 0, 0);
        int room = side + w->before[axis] + w->after[axis] - (w->size[axis] - 1) * w->dilation[axis] - 1 +
                   (ceil ? stride - 1 : 0);
        supported(l->m, room >= 0);
        out[axis] = room / stride + 1;
        if (ceil && (out[axis] - 1) * stride >= side + w->before[axis]) out[axis]--;
    }
    return cbp_new_activation(l->m, in->rank, channels, out[0], out[1]);
}

/* The tensor's scales go into the step's, so the kernels sum bare levels. */
static void take_weights(lowering *l, step *s) {
    const tensor *t = s->tensor = constant(l, 1);
    supported(l->m, t->count > 0 && t->count <= MAX_FLOATS);
    supported(l->m, !input_value(l, 2) || constant(l, 2)->count == s->out->c);
    for (int c = 0; c < s->out->c; c++) {
        if (!s->transposed) s->scale[c] = cbp_tensor_scale(t, c);
        if (input_value(l, 2)) s->bias[c] = cbp_tensor_value(l->m, constant(l, 2), c);
    }
}

void lower_gemm(lowering *l) {
    activation *in = input(l, 0, 2);
    const tensor *t = constant(l, 1);
    supported(l->m, float_attribute(l, "alpha", 1) == 1 && float_attribute(l, "beta", 1) == 1);
    supported(l->m, !integer_attribute(l, "transA", 0, 0) && integer_attribute(l, "transB", 0, 0) == 1);
    supported(l->m, t->rank == 2 && t->shape[1] == in->c);
    step *s = cbp_new_step(l, LINEAR, in, cbp_new_activation(l->m, 2, t->shape[0], 1, 1));
    s->window = (window){.size = {1, 1}, .stride = {1, 1}, .dilation = {1, 1}};
    take_weights(l, s);
}

/* The float kernel reads consecutive floats for consecutive output pixels. For that, a strided input is first
 * split into one small plane for each remainder of the stride. */
static step *convolve_planes(lowering *l, activation *in, activation *out, window w) {
    cbp_model *m = l->m;
    activation *planes = in;
    int tap_count = w.size[0] * w.size[1], pitch = MAX(out->w, CEIL_DIV(in->w, w.stride[1])), phase_count = 0;
    supported(m,
              (int64_t)pitch * (MAX(out->h, in->h) + (int64_t)w.size[0] * w.dilation[0] + w.before[0]) <= MAX_FLOATS);
    int *taps = cbp_allocate(m, tap_count, sizeof(int)), phase_of[MAX_TAPS];
    int (*phases)[2] = cbp_allocate(m, tap_count, sizeof *phases);
    for (int tap = 0; tap < tap_count; tap++) {
        int shift[2], *phase = phases[phase_count];
        for (int axis = 0; axis < 2; axis++) {
            int offset = (axis ? tap % w.size[1] : tap / w.size[1]) * w.dilation[axis] - w.before[axis];
            phase[axis] = (offset % w.stride[axis] + w.stride[axis]) % w.stride[axis];
            shift[axis] = (offset - phase[axis]) / w.stride[axis];
        }
        for (phase_of[tap] = 0; memcmp(phases[phase_of[tap]], phase, sizeof *phases);) phase_of[tap]++;
        phase_count += phase_of[tap] == phase_count;
        taps[tap] = shift[0] * pitch + shift[1];
    }
    if (w.stride[0] > 1 || w.stride[1] > 1 || pitch != in->w) {
        planes = cbp_new_activation(m, 4, (int64_t)in->c * phase_count, CEIL_DIV(in->h, w.stride[0]), pitch);
        step *split = cbp_new_step(l, PHASES, in, planes);
        split->window = w, split->phases = phases, split->phase_count = phase_count;
        for (int tap = 0; tap < tap_count; tap++) taps[tap] += phase_of[tap] * planes->plane;
    }
    out->born = m->step_count;
    step *s = cbp_new_step(l, CONVOLVE, planes, out);
    s->height = in->h, s->width = in->w, s->pitch = pitch;
    s->taps = taps, s->tap_count = tap_count, s->channel_step = (size_t)phase_count * planes->plane;
    return s;
}

static void convolve(lowering *l, activation *in, window w, int64_t outputs, int groups, bool transposed) {
    activation *out = slid_over(l, in, &w, outputs);
    bool dense =
        w.size[0] * w.size[1] == 1 && groups == 1 && in->plane == 1 && out->plane == 1 && !w.before[0] && !w.before[1];
    step *s =
        dense || l->m->int8 ? cbp_new_step(l, dense ? LINEAR : CONVOLVE, in, out) : convolve_planes(l, in, out, w);
    s->window = w, s->groups = groups, s->transposed = transposed;
    take_weights(l, s);
}

window cbp_filter_window(const lowering *l, int rank, const tensor *t) {
    supported(l->m, t->rank == rank);
    return read_window(l, rank, rank == 4 ? t->shape[2] : 1, t->shape[t->rank - 1]);
}

void lower_conv(lowering *l) {
    activation *in = spatial_input(l);
    const tensor *t = constant(l, 1);
    window w = cbp_filter_window(l, in->rank, t);
    int groups = integer_attribute(l, "group", 0, 1);
    supported(l->m, groups > 0 && t->shape[0] % groups == 0 && t->shape[1] * groups == in->c);
    if (l->padded == input_value(l, 0)) {
        for (int axis = 0; axis < 2; axis++)
            w.before[axis] += l->padding.before[axis], w.after[axis] += l->padding.after[axis];
        l->values[l->padded] = NULL; /* so that the input keeps its own range */
    }
    convolve(l, in, w, t->shape[0], groups, false);
}

/* A convolution with the filter turned round, over the input with zeros between its pixels.
 * The tensor's scales are by input channel, so they are applied first, as shares of the largest. */
void lower_transposed(lowering *l) {
    activation *in = spatial_input(l);
    const tensor *t = constant(l, 1);
    window w = cbp_filter_window(l, in->rank, t);
    supported(l->m,
              integer_attribute(l, "group", 0, 1) == 1 && t->shape[0] == in->c && !find_attribute(l, "output_shape"));
    float largest = 1e-30f;
    for (int c = 0; c < in->c; c++) largest = fmaxf(largest, fabsf(cbp_tensor_scale(t, c)));
    step *scaling = cbp_new_step(l, POINTWISE, in, shaped_like(l, in));
    for (int c = 0; c < in->c; c++) scaling->scale[c] = cbp_tensor_scale(t, c) / largest;
    scaling->out->steps_of = in;

    box b = {{0, 0, 0}, {1, 1, 1}, {in->c, 0, 0}};
    for (int axis = 0; axis < 2; axis++) {
        int reach = (w.size[axis] - 1) * w.dilation[axis], more = axis_attribute(l, in->rank, "output_padding", 0, axis, 0);
        b.start[axis + 1] = w.before[axis] - reach;
        b.size[axis + 1] =
            ((axis ? in->w : in->h) - 1) * w.stride[axis] + 1 + 2 * reach - w.before[axis] - w.after[axis] + more;
    }
    step *spreading = cbp_copy_box(l, scaling->out, b, NULL);
    memcpy(spreading->spread, w.stride, sizeof spreading->spread);
    convolve(l, spreading->out, (window){{w.size[0], w.size[1]}, {1, 1}, {w.dilation[0], w.dilation[1]}, {0}, {0}},
             t->shape[1], 1, true);
    step *s = &l->m->steps[l->m->step_count - 1];
    for (int c = 0; c < s->out->c; c++) s->scale[c] = largest;
}

window cbp_pool_window(const lowering *l, int rank) {
    supported(l->m, find_attribute(l, "kernel_shape") != NULL);
    return read_window(l, rank, axis_attribute(l, rank, "kernel_shape", 0, 0, 1),
                       axis_attribute(l, rank, "kernel_shape", 0, 1, 1));
}

void lower_pool(lowering *l) {
    activation *in = spatial_input(l);
    window w = cbp_pool_window(l, in->rank);
    step *s = cbp_new_step(l, is(l->n->op, "MaxPool") ? MAX_POOL : AVERAGE_POOL, in, slid_over(l, in, &w, in->c));
    s->window = w, s->count_padding = integer_attribute(l, "count_include_pad", 0, 0);
    s->out->steps_of = s->kind == MAX_POOL ? in : NULL;
}

void lower_mean(lowering *l) {
    activation *in = spatial_input(l);
    int seen = 0;
    for (int i = 0; i < constant(l, 1)->count; i++) seen |= 1 << own_axis(l, in, constant_integer(l, 1, i));
    supported(l->m, seen == (in->rank == 4 ? 6 : 4));
    cbp_new_step(l, MEAN, in,
                 cbp_new_activation(l->m, integer_attribute(l, "keepdims", 0, 1) ? in->rank : 2, in->c, 1, 1));
}

static source source_of(const lowering *l, int position, int from, int to, float scale) {
    const char *how = "coordinate_transformation_mode";
    float at = ((float)position + 0.5f) / scale - 0.5f;
    if (text_is(l, how, "asymmetric", false)) at = (float)position / scale;
    else if (text_is(l, how, "align_corners", false))
        at = to > 1 ? (float)position * (float)(from - 1) / (float)(to - 1) : 0;
    else if (text_is(l, how, "pytorch_half_pixel", false)) at = to > 1 ? at : 0;
    else supported(l->m, text_is(l, how, "half_pixel", true));
    const bool linear = text_is(l, "mode", "linear", false);
    supported(l->m, linear || (text_is(l, "mode", "nearest", true) && text_is(l, "nearest_mode", "floor", false)));
    at = fmaxf(0, fminf(at, (float)(from - 1)));
    return (source){{(int)at, MIN((int)at + 1, from - 1)}, linear ? at - floorf(at) : 0};
}

void lower_resize(lowering *l) {
    activation *in = spatial_input(l);
    supported(l->m, !integer_attribute(l, "antialias", 0, 0) && !find_attribute(l, "axes"));
    int from[2] = {in->h, in->w}, to[2] = {1, 1};
    float scale[2] = {1, 1};
    for (int axis = 4 - in->rank; axis < 2; axis++) {
        if (input_value(l, 3)) { /* it may hold the last sizes alone: see lower_concat */
            to[axis] = constant_integer(l, 3, constant(l, 3)->count - 2 + axis);
            supported(l->m, constant(l, 3)->count == in->rank - 2 || constant_integer(l, 3, 1) == in->c);
            scale[axis] = (float)to[axis] / (float)from[axis];
        } else {
            supported(l->m, constant(l, 2)->count == in->rank);
            supported(l->m,
                      cbp_tensor_value(l->m, constant(l, 2), 0) == 1 && cbp_tensor_value(l->m, constant(l, 2), 1) == 1);
            scale[axis] = cbp_tensor_value(l->m, constant(l, 2), in->rank - 2 + axis);
            supported(l->m, scale[axis] > 0 && scale[axis] <= MAX_TAPS);
            to[axis] = (int)((float)from[axis] * scale[axis]);
        }
    }
    step *s = cbp_new_step(l, RESIZE, in, cbp_new_activation(l->m, in->rank, in->c, to[0], to[1]));
    source *each = s->sources = cbp_allocate(l->m, (size_t)to[0] + to[1], sizeof *each);
    for (int axis = 0; axis < 2; axis++)
        for (int i = 0; i < to[axis]; i++) *each++ = source_of(l, i, from[axis], to[axis], scale[axis]);
    s->out->steps_of = in;
}
