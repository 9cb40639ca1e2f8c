/* Turns the graph's nodes into steps: works out shapes, and fuses what follows a layer into it. */
#include <math.h>

#include "operands.h"

static activation *new_activation(cbp_model *m, int rank, int64_t c, int64_t h, int64_t w) {
    supported(m, c > 0 && h > 0 && w > 0 && c <= MAX_FLOATS && h <= MAX_SIDE && w <= MAX_SIDE);
    int64_t plane = h * w == 1 ? 1 : ROUND_UP(h * w, ALIGN);
    supported(m, c * plane <= MAX_FLOATS);
    activation *a = &m->activations[m->activation_count++];
    *a = (activation){rank, (int)c, (int)h, (int)w, (int)plane, .born = m->step_count};
    return a;
}

static step *new_step(lowering *l, step_kind kind, activation *in, activation *out) {
    cbp_model *m = l->m;
    supported(m, m->step_count < MAX_STEPS);
    step *s = &m->steps[m->step_count++];
    *s = (step){kind, in, out, .low = -INFINITY, .high = INFINITY, .channels = out->c};
    if (kind == CONVOLVE || kind == LINEAR || kind == POINTWISE) {
        s->scale = cbp_allocate(m, out->c, sizeof(float));
        s->bias = cbp_allocate(m, out->c, sizeof(float));
        for (int c = 0; c < out->c; c++) s->scale[c] = 1;
    }
    l->values[l->n->output] = out;
    return s;
}

/* Reads strides, dilations and pads, and gives the output's height and width. */
static window read_window(const lowering *l, const activation *in, int64_t height, int64_t width, int out[2]) {
    expect_text(l, "auto_pad", "NOTSET");
    supported(l->m, height > 0 && width > 0 && height <= MAX_TAPS && width <= MAX_TAPS / height);
    window w = {.size = {(int)height, (int)width}};
    for (int axis = 0; axis < 2; axis++) {
        int stride = w.stride[axis] = integer_attribute(l, "strides", axis, 1);
        int dilation = w.dilation[axis] = integer_attribute(l, "dilations", axis, 1);
        int before = w.before[axis] = integer_attribute(l, "pads", axis, 0);
        int after = w.after[axis] = integer_attribute(l, "pads", axis + 2, 0);
        supported(l->m, MIN(stride, dilation) > 0 && MIN(before, after) >= 0);
        supported(l->m, MAX(MAX(stride, dilation), MAX(before, after)) <= MAX_TAPS);
        int side = axis ? in->w : in->h, room = side + before + after - (w.size[axis] - 1) * dilation - 1;
        if (integer_attribute(l, "ceil_mode", 0, 0)) room += stride - 1;
        supported(l->m, room >= 0);
        out[axis] = room / stride + 1;
        if (integer_attribute(l, "ceil_mode", 0, 0) && (out[axis] - 1) * stride >= side + before) out[axis]--;
    }
    return w;
}

static void load_layer(lowering *l, step *s, int groups) {
    cbp_load_weights(l->m, s, constant(l, 1), groups);
    if (!input_value(l, 2)) return;
    supported(l->m, constant(l, 2)->count == s->out->c);
    for (int c = 0; c < s->out->c; c++) s->bias[c] = cbp_tensor_value(l->m, constant(l, 2), c);
}

static void lower_linear(lowering *l, activation *in) {
    const tensor *t = constant(l, 1);
    supported(l->m, t->rank == in->rank && t->shape[1] == in->c);
    load_layer(l, new_step(l, LINEAR, in, new_activation(l->m, in->rank, t->shape[0], 1, 1)), 1);
}

static void lower_gemm(lowering *l) {
    expect_one(l, "alpha");
    expect_one(l, "beta");
    supported(l->m, !integer_attribute(l, "transA", 0, 0) && integer_attribute(l, "transB", 0, 0) == 1);
    lower_linear(l, input(l, 0, 2));
}

/* The kernel reads consecutive floats for consecutive output pixels. For that, a strided input is first
 * split into one small plane for each remainder of the stride. */
static void lower_conv(lowering *l) {
    cbp_model *m = l->m;
    activation *in = input(l, 0, 4), *source = in;
    const tensor *t = constant(l, 1);
    int groups = integer_attribute(l, "group", 0, 1), out[2];
    supported(m, t->rank == 4 && groups > 0 && t->shape[0] % groups == 0 && t->shape[1] * groups == in->c);
    window w = read_window(l, in, t->shape[2], t->shape[3], out);
    int tap_count = w.size[0] * w.size[1];
    if (tap_count == 1 && groups == 1 && in->plane == 1 && out[0] == 1 && out[1] == 1 && !w.before[0] && !w.before[1]) {
        lower_linear(l, in);
        return;
    }

    int pitch = MAX(out[1], CEIL_DIV(in->w, w.stride[1])), phase_count = 0;
    supported(m, pitch <= MAX_SIDE);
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
        source = new_activation(m, 4, (int64_t)in->c * phase_count, CEIL_DIV(in->h, w.stride[0]), pitch);
        step *split = new_step(l, PHASES, in, source);
        split->window = w, split->phases = phases, split->phase_count = phase_count;
        for (int tap = 0; tap < tap_count; tap++) taps[tap] += phase_of[tap] * source->plane;
    }

    step *s = new_step(l, CONVOLVE, source, new_activation(m, 4, t->shape[0], out[0], out[1]));
    s->window = w, s->height = in->h, s->width = in->w, s->pitch = pitch;
    s->taps = taps, s->tap_count = tap_count, s->channel_step = (size_t)phase_count * source->plane;
    load_layer(l, s, groups);
}

/* The step that wrote this input, if the node is its only reader and it can take on more work. */
static step *open_producer(const lowering *l, size_t index) {
    activation *a = input(l, index, 0);
    if (a == l->m->input || l->readers[input_value(l, index)] != 1) return NULL;
    step *s = &l->m->steps[a->born];
    return s->scale && s->low == -INFINITY && s->high == INFINITY ? s : NULL;
}

static step *fuse_or_start(lowering *l, step *producer, activation *in) {
    if (!producer) return new_step(l, POINTWISE, in, new_activation(l->m, in->rank, in->c, in->h, in->w));
    l->values[l->n->output] = producer->out;
    return producer;
}

static void lower_arithmetic(lowering *l) {
    activation *a = l->values[input_value(l, 0)], *b = l->values[input_value(l, 1)];
    bool add = is(l->n->op, "Add");
    size_t later = !a || (b && (a == l->m->input || b->born > a->born));
    activation *x = input(l, later, 0);
    step *producer = open_producer(l, later);
    step *s = fuse_or_start(l, producer && !producer->residual ? producer : NULL, x);
    if (a && b) {
        supported(l->m, add && a->rank == b->rank && a->c == b->c && a->h == b->h && a->w == b->w);
        s->residual = later ? a : b;
        return;
    }
    const tensor *t = constant(l, !later);
    int channel_axis = t->rank - x->rank + 1;
    bool per_channel = channel_axis >= 0 && t->count == x->c && t->shape[channel_axis] == x->c;
    supported(l->m, t->rank <= x->rank && x->rank != 3 && (t->count == 1 || per_channel));
    for (int c = 0; c < x->c; c++) {
        float value = cbp_tensor_value(l->m, t, t->count > 1 ? c : 0);
        if (add) s->bias[c] += value;
        else s->scale[c] *= value, s->bias[c] *= value;
    }
}

static void lower_clamp(lowering *l) {
    step *s = fuse_or_start(l, open_producer(l, 0), input(l, 0, 0));
    if (is(l->n->op, "Relu")) s->low = 0;
    if (input_value(l, 1)) s->low = cbp_tensor_value(l->m, constant(l, 1), 0);
    if (input_value(l, 2)) s->high = cbp_tensor_value(l->m, constant(l, 2), 0);
}

static void lower_pool(lowering *l) {
    activation *in = input(l, 0, 4);
    int out[2], height = integer_attribute(l, "kernel_shape", 0, 0), width = integer_attribute(l, "kernel_shape", 1, 0);
    window w = read_window(l, in, height, width, out);
    step_kind kind = is(l->n->op, "MaxPool") ? MAX_POOL : AVERAGE_POOL;
    step *s = new_step(l, kind, in, new_activation(l->m, 4, in->c, out[0], out[1]));
    s->window = w, s->count_padding = integer_attribute(l, "count_include_pad", 0, 0);
}

static int axis_at(const lowering *l, size_t index, int item) {
    int axis = constant_integer(l, index, item);
    supported(l->m, axis >= -4 && axis < 4);
    return axis < 0 ? axis + 4 : axis;
}

static void lower_mean(lowering *l) {
    activation *in = input(l, 0, 4);
    supported(l->m, constant(l, 1)->count == 2 && axis_at(l, 1, 0) * axis_at(l, 1, 1) == 2 * 3);
    new_step(l, MEAN, in, new_activation(l->m, integer_attribute(l, "keepdims", 0, 1) ? 4 : 2, in->c, 1, 1));
}

static void lower_reshape(lowering *l) {
    activation *in = input(l, 0, 0);
    int count = in->c * in->h * in->w;
    supported(l->m, constant(l, 1)->count == 2 && constant_integer(l, 1, 0) == -1 && constant_integer(l, 1, 1) == count);
    new_step(l, FLATTEN, in, new_activation(l->m, 2, count, 1, 1));
}

/* A box of the input, by channel, y and x. It may reach outside the input. */
typedef struct {
    int start[3], stride[3], size[3];
} box;

static box whole(const activation *a) { return (box){{0, 0, 0}, {1, 1, 1}, {a->c, a->h, a->w}}; }

static step *copy_box(lowering *l, activation *in, box b, activation *out) {
    step *s = new_step(l, COPY, in, out);
    memcpy(s->start, b.start, sizeof b.start);
    memcpy(s->stride, b.stride, sizeof b.stride);
    s->channels = b.size[0];
    return s;
}

static void copy_to_new(lowering *l, box b, int rank) {
    copy_box(l, input(l, 0, 0), b, new_activation(l->m, rank, b.size[0], b.size[1], b.size[2]));
}

static int index_into(int index, int size) { return index < 0 ? MAX(0, index + size) : MIN(index, size); }

static void lower_slice(lowering *l) {
    box b = whole(input(l, 0, 4)), all = b;
    for (int i = 0; i < constant(l, 1)->count; i++) {
        int axis = axis_at(l, 3, i) - 1, stride = input_value(l, 4) ? constant_integer(l, 4, i) : 1;
        supported(l->m, axis >= 0 && stride > 0);
        b.start[axis] = index_into(constant_integer(l, 1, i), all.size[axis]);
        b.stride[axis] = stride;
        b.size[axis] = CEIL_DIV(index_into(constant_integer(l, 2, i), all.size[axis]) - b.start[axis], stride);
    }
    copy_to_new(l, b, 4);
}

static void lower_pad(lowering *l) {
    box b = whole(input(l, 0, 4));
    expect_text(l, "mode", "constant");
    supported(l->m, !input_value(l, 3) && (!input_value(l, 2) || cbp_tensor_value(l->m, constant(l, 2), 0) == 0));
    supported(l->m, constant(l, 1)->count == 8 && !constant_integer(l, 1, 0) && !constant_integer(l, 1, 4));
    for (int axis = 0; axis < 3; axis++) {
        b.start[axis] = -constant_integer(l, 1, axis + 1);
        b.size[axis] += constant_integer(l, 1, axis + 5) - b.start[axis];
    }
    copy_to_new(l, b, 4);
}

/* x[:, i] and its unsqueeze(1), with which GoogLeNet rescales its input. */
static void lower_gather(lowering *l) {
    box b = whole(input(l, 0, 4));
    int channel = constant_integer(l, 1, 0);
    supported(l->m, integer_attribute(l, "axis", 0, 0) == 1 && constant(l, 1)->rank == 0);
    supported(l->m, channel >= -b.size[0] && channel < b.size[0]);
    b.start[0] = index_into(channel, b.size[0]), b.size[0] = 1;
    copy_to_new(l, b, 3);
}

static void lower_unsqueeze(lowering *l) {
    supported(l->m, constant(l, 1)->count == 1 && axis_at(l, 1, 0) == 1);
    copy_to_new(l, whole(input(l, 0, 3)), 4);
}

static void lower_concat(lowering *l) {
    activation *first = input(l, 0, 0);
    int64_t channels = 0;
    int axis = integer_attribute(l, "axis", 0, 0);
    supported(l->m, first->rank != 3 && (axis == 1 || axis == 1 - first->rank));
    for (size_t i = 0; i < l->n->inputs.count; i++) channels += input(l, i, first->rank)->c;
    activation *out = new_activation(l->m, first->rank, channels, first->h, first->w);
    for (size_t i = 0, done = 0; i < l->n->inputs.count; done += input(l, i++, 0)->c) {
        activation *in = input(l, i, 0);
        supported(l->m, in->h == out->h && in->w == out->w);
        copy_box(l, in, whole(in), out)->first = (int)done;
    }
}

static const struct {
    const char *op;
    void (*lower)(lowering *);
} operators[] = {
    {"Conv", lower_conv},       {"Gemm", lower_gemm},        {"Add", lower_arithmetic},
    {"Mul", lower_arithmetic},  {"Relu", lower_clamp},       {"Clip", lower_clamp},
    {"MaxPool", lower_pool},    {"AveragePool", lower_pool}, {"ReduceMean", lower_mean},
    {"Reshape", lower_reshape}, {"Slice", lower_slice},      {"Pad", lower_pad},
    {"Gather", lower_gather},   {"Concat", lower_concat},    {"Unsqueeze", lower_unsqueeze},
};

void cbp_lower(cbp_model *m, const graph *g) {
    supported(m, g->input_shape.count == 3 && g->outputs.count == 1);
    lowering l = {m, g, NULL, cbp_allocate(m, g->value_count, sizeof *l.values), cbp_allocate(m, g->value_count, sizeof(int))};
    int output = (int)cbp_little_endian(g->outputs.at, 2);
    size_t most = 2; /* a node makes at most two steps, or one for each input */
    l.readers[output]++;
    for (l.n = g->nodes; l.n < g->nodes + g->node_count; l.n++) {
        for (size_t i = 0; i < l.n->inputs.count; i++) l.readers[input_value(&l, i)]++;
        most = MIN(most + 2 + l.n->inputs.count, MAX_STEPS + 2);
    }
    m->steps = cbp_allocate(m, most, sizeof(step));
    m->activations = cbp_allocate(m, most, sizeof(activation));

    int64_t shape[3];
    for (int axis = 0; axis < 3; axis++) shape[axis] = (int64_t)cbp_little_endian(g->input_shape.at + 4 * axis, 4);
    m->input = l.values[INPUT_VALUE] = new_activation(m, 4, shape[0], shape[1], shape[2]);
    for (l.n = g->nodes; l.n < g->nodes + g->node_count; l.n++) {
        m->lowering++;
        size_t i = 0, count = sizeof operators / sizeof *operators;
        while (i < count && !is(l.n->op, operators[i].op)) i++;
        supported(m, i < count && l.n->output_count == 1);
        operators[i].lower(&l);
    }
    m->lowering = 0;
    m->output = l.values[output];
    supported(m, m->output != NULL);
}
