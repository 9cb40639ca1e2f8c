/* Lowers the nodes that only move values. */
#include "lowerers.h"

static box whole(const activation *a) { return (box){{0, 0, 0}, {1, 1, 1}, {a->c, a->h, a->w}}; }

/* Without `out`, into a new activation of the input's rank. */
step *cbp_copy_box(lowering *l, activation *in, box b, activation *out) {
    if (!out) (out = cbp_new_activation(l->m, in->rank, b.size[0], b.size[1], b.size[2]))->steps_of = in;
    step *s = cbp_new_step(l, COPY, in, out);
    for (int axis = 0; axis < 3; axis++)
        s->start[axis] = b.start[axis], s->stride[axis] = b.size[axis] > 1 ? b.stride[axis] : 1;
    s->channels = b.size[0];
    return s;
}

/* A constant in another shape, as PRelu's slopes come. */
static void reshape_constant(lowering *l) {
    tensor *t = cbp_allocate(l->m, 1, sizeof *t);
    *t = *constant(l, 0);
    supported(l->m, !t->scale_count && constant(l, 1)->count <= MAX_RANK);
    int64_t count = 1;
    for (t->rank = 0; t->rank < constant(l, 1)->count; t->rank++) {
        count *= t->shape[t->rank] = constant_integer(l, 1, t->rank);
        supported(l->m, count > 0 && count <= t->count);
    }
    supported(l->m, count == t->count);
    l->constants[l->n->output] = t;
}

static bool reshapes_to(const lowering *l, int count, const int *sizes) {
    bool same = constant(l, 1)->count == count;
    for (int i = 0; same && i < count; i++) same = constant_integer(l, 1, i) == sizes[i];
    return same;
}

/* Reshape into groups, Transpose, and Reshape back. */
static void lower_shuffle(lowering *l, activation *in) {
    const int groups = constant_integer(l, 1, 1), swapped[] = {0, 2, 1, 3, 4};
    supported(l->m, in->rank == 4 && groups > 0 && in->c % groups == 0);
    supported(l->m,
              reshapes_to(l, 5, (int[]){-1, groups, in->c / groups, in->h, in->w}) && followed_by(l, "Transpose"));
    l->n++;
    for (int i = 0; i < 5; i++) supported(l->m, integer_attribute(l, "perm", i, -1) == swapped[i]);
    supported(l->m, followed_by(l, "Reshape") != NULL);
    l->n++;
    supported(l->m, reshapes_to(l, 4, (int[]){-1, in->c, in->h, in->w}));
    step *s = cbp_new_step(l, SHUFFLE, in, shaped_like(l, in));
    s->groups = groups, s->out->steps_of = in;
}

void lower_reshape(lowering *l) {
    supported(l->m, is(l->n->op, "Reshape")); /* a Transpose is known only inside a channel shuffle */
    activation *in = l->values[input_value(l, 0)];
    if (!in) {
        reshape_constant(l);
    } else if (constant(l, 1)->count == 5) {
        lower_shuffle(l, in);
    } else {
        const int count = in->c * in->h * in->w, rank = (int)MAX(2, MIN(constant(l, 1)->count, 4));
        supported(l->m, reshapes_to(l, rank, (int[]){-1, count, 1, 1}));
        cbp_new_step(l, FLATTEN, in, cbp_new_activation(l->m, rank, count, 1, 1))->out->steps_of = in;
    }
}

static int index_into(int index, int size) { return index < 0 ? MAX(0, index + size) : MIN(index, size); }

void lower_slice(lowering *l) {
    activation *in = input(l, 0, 0);
    box b = whole(in), all = b;
    for (int i = 0; i < constant(l, 1)->count; i++) {
        int axis = own_axis(l, in, constant_integer(l, 3, i)),
            stride = input_value(l, 4) ? constant_integer(l, 4, i) : 1;
        supported(l->m, stride > 0);
        b.start[axis] = index_into(constant_integer(l, 1, i), all.size[axis]);
        b.stride[axis] = stride;
        b.size[axis] = CEIL_DIV(index_into(constant_integer(l, 2, i), all.size[axis]) - b.start[axis], stride);
    }
    cbp_copy_box(l, in, b, NULL);
}

void lower_split(lowering *l) {
    activation *in = input(l, 0, 0), *first = NULL;
    box b = whole(in);
    const int axis = own_axis(l, in, integer_attribute(l, "axis", 0, 0)), total = b.size[axis],
              parts = l->n->output_count;
    for (int i = 0; i < parts; i++, b.start[axis] += b.size[axis]) {
        b.size[axis] =
            input_value(l, 1) ? constant_integer(l, 1, i) : MIN(CEIL_DIV(total, parts), total - b.start[axis]);
        supported(l->m, b.size[axis] <= total - b.start[axis]);
        activation *part = l->values[l->n->output + i] = cbp_copy_box(l, in, b, NULL)->out;
        first = i ? first : part;
    }
    l->values[l->n->output] = first;
}

void lower_pad(lowering *l) {
    activation *in = spatial_input(l);
    box b = whole(in);
    supported(l->m, text_is(l, "mode", "constant", true) && !input_value(l, 3));
    supported(l->m, !input_value(l, 2) || cbp_tensor_value(l->m, constant(l, 2), 0) == 0);
    supported(l->m,
              constant(l, 1)->count == 2 * in->rank && !constant_integer(l, 1, 0) && !constant_integer(l, 1, in->rank));
    for (int i = 1; i < in->rank; i++) {
        int axis = own_axis(l, in, i);
        b.start[axis] = -constant_integer(l, 1, i);
        b.size[axis] += constant_integer(l, 1, i + in->rank) - b.start[axis];
    }
    /* TensorFlow's uneven padding is a Pad before each strided Conv. That one can do it, with no copy. */
    const node *next = followed_by(l, "Conv");
    const window w = {.before = {-b.start[1], -b.start[2]},
                      .after = {b.size[1] + b.start[1] - in->h, b.size[2] + b.start[2] - in->w}};
    bool left = next && value_of(next, 0) == l->n->output && !b.start[0] && b.size[0] == in->c;
    for (int axis = 0; axis < 2; axis++)
        left = left && MIN(w.before[axis], w.after[axis]) >= 0 && MAX(w.before[axis], w.after[axis]) <= MAX_TAPS;
    if (left) l->padding = w, l->values[l->padded = l->n->output] = in;
    else cbp_copy_box(l, in, b, NULL);
}

/* x[:, i], with which GoogLeNet rescales its input. */
void lower_gather(lowering *l) {
    activation *in = input(l, 0, 4);
    box b = whole(in);
    int channel = constant_integer(l, 1, 0);
    supported(l->m, integer_attribute(l, "axis", 0, 0) == 1 && constant(l, 1)->rank == 0);
    supported(l->m, channel >= -b.size[0] && channel < b.size[0]);
    b.start[0] = index_into(channel, b.size[0]), b.size[0] = 1;
    cbp_copy_box(l, in, b, NULL)->out->rank = PLANE;
}

/* Where the channels stay the channels, and a length stays x. */
void lower_squeeze(lowering *l) {
    activation *in = input(l, 0, 0);
    const bool grows = is(l->n->op, "Unsqueeze");
    const int64_t count = constant(l, 1)->count;
    supported(l->m, count == 1 || (count == 2 && in->plane == 1));
    const int rank = (in->rank == PLANE ? 3 : in->rank) + (int)(grows ? count : -count);
    supported(l->m, rank >= 2 && rank <= 4 && (in->rank != PLANE || (grows && count == 1)));
    for (int i = 0; i < count; i++) {
        int axis = constant_integer(l, 1, i);
        axis += axis < 0 ? MAX(rank, in->rank) : 0;
        supported(l->m, in->rank == PLANE ? axis == 1
                        : in->plane == 1  ? axis >= 2
                                          : axis == 2 && in->h == 1 && rank > 2);
    }
    cbp_copy_box(l, in, whole(in), NULL)->out->rank = rank;
}

/* The batch and the channels, which a Concat joins to a Resize's sizes. */
void lower_shape(lowering *l) {
    static const tensor leading = {.encoding = BOOL, .rank = 1, .shape = {0}};
    supported(l->m, !integer_attribute(l, "start", 0, 0) && integer_attribute(l, "end", 0, 0) == 2);
    l->constants[l->n->output] = &leading;
}

void lower_concat(lowering *l) {
    if (!l->values[input_value(l, 0)]) {
        supported(l->m, l->n->inputs.count == 2 && constant(l, 0)->encoding == BOOL && !constant(l, 0)->count);
        l->constants[l->n->output] = constant(l, 1);
        return;
    }
    activation *first = input(l, 0, 0);
    int64_t channels = 0;
    supported(l->m, own_axis(l, first, integer_attribute(l, "axis", 0, 0)) == 0);
    for (size_t i = 0; i < l->n->inputs.count; i++) channels += input(l, i, first->rank)->c;
    activation *out = cbp_new_activation(l->m, first->rank, channels, first->h, first->w);
    for (size_t i = 0, done = 0; i < l->n->inputs.count; done += input(l, i++, 0)->c) {
        activation *in = input(l, i, 0);
        supported(l->m, in->h == out->h && in->w == out->w);
        cbp_copy_box(l, in, whole(in), out)->first = (int)done;
    }
}
