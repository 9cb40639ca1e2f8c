/* Each operation's shape, as ONNX defines it. Whatever a kernel relies on is checked here. */
#include <string.h>

#include "operations.h"

#define NEED(condition) \
    do { \
        if (!(condition)) return false; \
    } while (0)

static void append(array *a, int size) { a->shape[a->rank++] = size; }

static void append_axes(array *a, const array *from, int first, int end) {
    while (first < end) append(a, from->shape[first++]);
}

/* Of sizes from 0 up. It stops growing beyond what any array may hold. */
static int64_t product(const int *sizes, int first, int end) {
    int64_t count = 1;
    for (; first < end; first++) count = MIN(count * sizes[first], (int64_t)MAX_FLOATS + 1);
    return count;
}

/* -1 if there is no such axis. */
static int axis_in(int axis, int rank) { return axis < -rank || axis >= rank ? -1 : axis < 0 ? axis + rank : axis; }

static int stride_of(const array *a, int axis) { return (int)product(a->shape, axis + 1, a->rank); }

static void around(operation *o, const array *a, int first, int end) {
    o->before = (int)product(a->shape, 0, first), o->along = (int)product(a->shape, first, end);
    o->after = (int)product(a->shape, end, a->rank);
}

/* A bit for each axis that `list` names, or -1. */
static int axes_in(const array *list, int rank) {
    int set = 0;
    for (int i = 0; i < list->count; i++) {
        const int axis = axis_in(whole_at(list, i), rank);
        if (axis < 0 || set >> axis & 1) return -1;
        set |= 1 << axis;
    }
    return set;
}

static bool broadcast(array *out, const array *in) {
    for (; out->rank < in->rank; out->rank++, out->shape[0] = 1)
        memmove(out->shape + 1, out->shape, (size_t)out->rank * sizeof(int));
    for (int axis = 0, *size = out->shape + out->rank - in->rank; axis < in->rank; axis++, size++) {
        NEED(in->shape[axis] >= 0 && (*size == in->shape[axis] || *size == 1 || in->shape[axis] == 1));
        if (*size == 1) *size = in->shape[axis];
    }
    return true;
}

static void spread_over(const array *out, const array *in, int *strides) {
    for (int axis = 0, own = in->rank - out->rank; axis < out->rank; axis++, own++)
        strides[axis] = own < 0 || in->shape[own] == 1 ? 0 : stride_of(in, own);
}

static bool read_sizes(const array *list, array *sizes) {
    NEED(list->count <= MAX_RANK);
    for (int i = 0; i < list->count; i++) append(sizes, whole_at(list, i));
    return true;
}

static bool reshape(operation *o) {
    array *out = o->out;
    int open = -1;
    NEED(read_sizes(o->in[1], out));
    for (int axis = 0; axis < out->rank; axis++) {
        if (out->shape[axis] == -1 && open < 0) out->shape[open = axis] = 1;
        if (!out->shape[axis] && axis < o->in[0]->rank) out->shape[axis] = o->in[0]->shape[axis];
        NEED(out->shape[axis] > 0);
    }
    if (open >= 0) out->shape[open] = (int)(o->in[0]->count / product(out->shape, 0, out->rank));
    return product(out->shape, 0, out->rank) == o->in[0]->count;
}

static bool squeeze(operation *o) {
    const array *in = o->in[0];
    const bool grows = o->kind == OP_UNSQUEEZE;
    const int rank = in->rank + (grows ? o->in[1]->count : 0);
    NEED(rank <= MAX_RANK);
    const int set = o->in[1] ? axes_in(o->in[1], rank) : 0;
    NEED(set >= 0);
    for (int axis = 0, own = 0; axis < rank; axis++)
        if (grows) append(o->out, set >> axis & 1 ? 1 : in->shape[own++]);
        else if (set >> axis & 1) NEED(in->shape[axis] == 1);
        else if (o->in[1] || in->shape[axis] != 1) append(o->out, in->shape[axis]);
    return true;
}

static bool transpose(operation *o) {
    const array *in = o->in[0];
    NEED(!o->axis || o->axis == in->rank);
    for (int axis = 0, seen = 0; axis < in->rank; axis++) {
        const int from = o->axis ? axis_in(o->order[axis], in->rank) : in->rank - 1 - axis;
        NEED(from >= 0 && !(seen >> from & 1));
        seen |= 1 << from, o->strides[0][axis] = stride_of(in, from);
        append(o->out, in->shape[from]);
    }
    return true;
}

static void whole_input(operation *o) {
    append_axes(o->out, o->in[0], 0, o->in[0]->rank);
    for (int axis = 0; axis < o->out->rank; axis++) o->strides[0][axis] = stride_of(o->in[0], axis);
}

static void cut(operation *o, int axis, int start, int end, int every) {
    const int size = o->out->shape[axis];
    start = start < 0 ? MAX(0, start + size) : MIN(start, size), end = end < 0 ? MAX(0, end + size) : MIN(end, size);
    o->out->shape[axis] = end > start ? CEIL_DIV(end - start, every) : 0;
    if (end > start) o->start += start * o->strides[0][axis], o->strides[0][axis] *= MIN(every, size);
}

static bool slice(operation *o) {
    whole_input(o);
    for (int i = 2; i < 5; i++) NEED(!o->in[i] || o->in[i]->count == o->in[1]->count);
    NEED(!o->in[3] || axes_in(o->in[3], o->out->rank) >= 0);
    for (int i = 0; i < o->in[1]->count; i++) {
        const int axis = axis_in(o->in[3] ? whole_at(o->in[3], i) : i, o->out->rank);
        const int every = o->in[4] ? whole_at(o->in[4], i) : 1;
        NEED(axis >= 0 && every > 0);
        cut(o, axis, whole_at(o->in[1], i), whole_at(o->in[2], i), every);
    }
    return true;
}

static bool part(operation *o, int axis) {
    whole_input(o);
    NEED(axis >= 0 && (!o->in[1] || o->in[1]->count == o->parts));
    const int size = o->out->shape[axis];
    int start = 0, end = 0;
    for (int i = 0; i <= o->part; i++) {
        const int length = o->in[1] ? whole_at(o->in[1], i) : CEIL_DIV(size, o->parts);
        NEED(length >= 0);
        start = end, end = MIN(size, end + length);
    }
    return cut(o, axis, start, end, 1), true;
}

static bool concat(operation *o, int axis) {
    array *out = o->out;
    NEED(axis >= 0);
    append_axes(out, o->in[0], 0, o->in[0]->rank);
    for (int i = 1; i < o->input_count; i++) {
        NEED(o->in[i] && o->in[i]->rank == out->rank);
        for (int each = 0; each < out->rank; each++) NEED(each == axis || o->in[i]->shape[each] == out->shape[each]);
        out->shape[axis] += o->in[i]->shape[axis];
    }
    return around(o, out, axis, axis + 1), true;
}

/* The batch, and the window's positions over the input's axes from `first` on. */
static bool append_positions(operation *o, int first) {
    const array *in = o->in[0];
    const window *w = &o->window;
    NEED(in->rank == o->axis && in->count);
    append(o->out, in->shape[0]);
    for (int axis = 4 - in->rank; axis < 2; axis++) {
        const int reach = in->shape[first++] + w->before[axis], stride = w->stride[axis];
        const int room = reach + w->after[axis] - (w->size[axis] - 1) * w->dilation[axis] - 1 + o->rounds_up * (stride - 1);
        NEED(room >= 0);
        append(o->out, room / stride + (!o->rounds_up || room / stride * stride < reach));
    }
    return true;
}

/* From [batch][channels][y][x], or with the channels last, to [batch][y][x][channels and taps]. There may be no y. */
static bool patches(operation *o) {
    const array *in = o->in[0];
    NEED(append_positions(o, o->channels_last ? 1 : 2));
    const int channels = o->channels_last ? last_size(in) : in->shape[1];
    return append(o->out, (int)product((int[]){channels, o->window.size[0], o->window.size[1]}, 0, 3)), true;
}

/* Its scratch holds a vector for each pixel under a band, and one for each tap. */
static bool slide(operation *o) {
    const window *w = &o->window;
    const int channels = last_size(o->in[0]), taps = w->size[0] * w->size[1];
    NEED(append_positions(o, 1));
    NEED(o->function != SUM || channels == (int64_t)o->groups * (o->weights.columns / taps));
    NEED(!o->in[1] || o->in[1]->count == o->weights.rows);
    append(o->out, o->function == SUM ? o->weights.rows : channels);
    const int64_t vectors = slid_columns(o) * rows_under(w, MIN(SLIDE_ROWS, side_of(o->out, 0))) + taps;
    NEED(vectors <= MAX_FLOATS / MOST_LANES);
    return o->scratch = (size_t)vectors * MOST_LANES, true;
}

/* Its first strides are the input's, and its second say how much comes before it along each axis. */
static bool pad(operation *o) {
    const int rank = o->in[0]->rank;
    NEED(rank && o->in[0]->count && o->in[1]->count == 2 * rank && (!o->in[2] || o->in[2]->count == 1));
    whole_input(o);
    for (int axis = 0; axis < rank; axis++) {
        const int before = o->strides[1][axis] = whole_at(o->in[1], axis), after = whole_at(o->in[1], rank + axis);
        NEED(MIN(before, after) >= 0);
        o->out->shape[axis] += before + after;
    }
    return true;
}

static bool gather(operation *o, int axis) {
    const array *in = o->in[0], *indices = o->in[1];
    if (o->kind == OP_GATHER_ND) {
        const int used = last_size(indices);
        NEED(indices->rank && used && used <= in->rank && indices->rank - 1 + in->rank - used <= MAX_RANK);
        append_axes(o->out, indices, 0, indices->rank - 1), append_axes(o->out, in, used, in->rank);
        return around(o, in, 0, used), true;
    }
    NEED(axis >= 0);
    around(o, in, axis, axis + 1);
    if (o->kind == OP_GATHER_ELEMENTS) {
        NEED(indices->rank == in->rank);
        for (int each = 0; each < in->rank; each++) NEED(each == axis || indices->shape[each] == in->shape[each]);
        return append_axes(o->out, indices, 0, in->rank), true;
    }
    NEED(in->rank - 1 + indices->rank <= MAX_RANK);
    append_axes(o->out, in, 0, axis), append_axes(o->out, indices, 0, indices->rank);
    return append_axes(o->out, in, axis + 1, in->rank), true;
}

/* Over neighbouring axes. */
static bool reduce(operation *o, int axis) {
    const array *in = o->in[0];
    const int set = o->in[1] ? axes_in(o->in[1], in->rank) : o->function != SHARES ? (1 << in->rank) - 1
                    : axis >= 0 ? 1 << axis : -1;
    int first = 0, end;
    NEED(set > 0);
    while (!(set >> first & 1)) first++;
    for (end = first; set >> end & 1;) end++;
    NEED(!(set >> end));
    for (axis = 0; axis < in->rank; axis++)
        if (!(set >> axis & 1) || o->function >= RUNNING_SUM) append(o->out, in->shape[axis]);
        else if (o->keeps_axes) append(o->out, 1);
    return o->reduced = set, around(o, in, first, end), true;
}

/* The second has the first's leading axes, or none to speak of. */
static bool multiply(array *out, const array *a, const array *b) {
    NEED(a->rank >= 2 && b->rank >= 2 && b->rank <= a->rank && a->count && b->count);
    NEED(last_size(a) == b->shape[b->rank - 2]);
    const bool alike = a->rank == b->rank && !memcmp(a->shape, b->shape, (size_t)(a->rank - 2) * sizeof(int));
    NEED(alike || product(b->shape, 0, b->rank - 2) == 1);
    append_axes(out, a, 0, a->rank - 1), append(out, last_size(b));
    return true;
}

/* Its inputs are the queries, the keys turned round, the values, and up to two terms that are added to the scores. */
static bool attention(operation *o) {
    array scores = {0};
    NEED(multiply(&scores, o->in[0], o->in[1]));
    scores.count = 1;
    for (int i = 3; i < o->input_count; i++) {
        array joined = scores;
        NEED(broadcast(&joined, o->in[i]) && !memcmp(joined.shape, scores.shape, sizeof scores.shape));
        spread_over(&scores, o->in[i], o->strides[i - 3]);
    }
    o->scratch = (size_t)TILE_ROWS * (last_size(&scores) + OVERREAD);
    return multiply(o->out, &scores, o->in[2]);
}

static bool shape(operation *o) {
    array *out = o->out, sizes = {0};
    const array *in = o->in[0];
    const int axis = axis_in(o->axis, in->rank);
    switch (o->kind) {
    case OP_SQUEEZE:
    case OP_UNSQUEEZE: return squeeze(o);
    case OP_RESHAPE: return reshape(o);
    case OP_TRANSPOSE: return transpose(o);
    case OP_SLICE: return slice(o);
    case OP_PART: return part(o, axis);
    case OP_CONCAT: return concat(o, axis);
    case OP_PATCHES: return patches(o);
    case OP_SLIDE: return slide(o);
    case OP_PAD: return pad(o);
    case OP_GATHER:
    case OP_GATHER_ELEMENTS:
    case OP_GATHER_ND: return gather(o, axis);
    case OP_REDUCE: return reduce(o, axis);
    case OP_MATMUL: return multiply(out, in, o->in[1]);
    case OP_ATTENTION: return attention(o);
    case OP_EXPAND:
        NEED(read_sizes(o->in[1], &sizes) && broadcast(out, in) && broadcast(out, &sizes));
        return spread_over(out, in, o->strides[0]), true;
    case OP_SHAPE:
        o->start = o->part < 0 ? MAX(0, o->part + in->rank) : MIN(o->part, in->rank);
        return append(out, MAX(0, (o->parts < 0 ? o->parts + in->rank : MIN(o->parts, in->rank)) - o->start)), true;
    case OP_RANGE:
        NEED(in->count == 1 && o->in[1]->count == 1 && o->in[2]->count == 1 && whole_at(o->in[2], 0) > 0);
        return append(out, CEIL_DIV(MAX(0, whole_at(o->in[1], 0) - whole_at(in, 0)), whole_at(o->in[2], 0))), true;
    case OP_RESIZE:
        NEED(read_sizes(o->in[3], out) && in->rank == 4 && out->rank == 4 && in->count);
        return out->shape[0] == in->shape[0] && out->shape[1] == in->shape[1] && MIN(out->shape[2], out->shape[3]) > 0;
    case OP_LOOKUP:
        NEED(in->rank < MAX_RANK);
        return append_axes(out, in, 0, in->rank), append(out, o->weights.columns), true;
    case OP_ELEMENTS:
        for (int i = 0; i < o->input_count; i++) NEED(o->in[i] && broadcast(out, o->in[i]));
        for (int i = 0; i < o->input_count; i++) spread_over(out, o->in[i], o->strides[i]);
        return true;
    case OP_NORM:
        NEED(axis >= 0 && axis == in->rank - 1);
        for (int i = 1; i < 3; i++) NEED(!o->in[i] || o->in[i]->count == last_size(in));
        return whole_input(o), true;
    case OP_SAME:
    case OP_GELU: return whole_input(o), true;
    case OP_QUANTIZE:
        NEED(in->rank && in->count);
        return append_axes(out, in, 0, in->rank - 1), append(out, quantized_pitch(last_size(in))), true;
    case OP_LAYER: /* its second input, in 8 bits, is the first quantized */
        NEED(in->rank && in->count && last_size(in) == o->weights.columns);
        if (!o->in[1]) o->scratch = (size_t)o->weights.columns * OVERREAD;
        return append_axes(out, in, 0, in->rank - 1), append(out, o->weights.rows), true;
    }
    return false;
}

bool cbp_shape(operation *o) {
    array *out = o->out;
    out->rank = o->start = 0;
    NEED(shape(o));
    int64_t span = 1; /* an empty array's other axes count too, since they can become another's */
    for (int axis = 0; axis < out->rank; axis++) NEED((span *= MAX(1, out->shape[axis])) <= MAX_FLOATS);
    out->count = (int)product(out->shape, 0, out->rank);
    if (is_renaming(o)) out->data = o->in[0]->data;
    return true;
}

const operation *cbp_shape_all(transformer *t, int length) {
    for (int i = 0; t->free_length && i < t->input_count; i++) t->inputs[i]->shape[1] = t->inputs[i]->count = length;
    for (operation *o = t->operations; o < t->operations + t->operation_count; o++) {
        if (o->out->constant) continue;
        if (!cbp_shape(o) || (!is_renaming(o) && o->out->count > o->out->capacity) || o->scratch > t->scratch) return o;
        if (o->out->steers) operate(o, 0, 1);
    }
    return NULL;
}
