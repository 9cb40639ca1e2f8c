/* Keeps the channels last from one convolution or norm to the next.
 *
 * The transposition that puts them back in the second axis leaves its input as its output's twin. Whatever can work on
 * the twin then does so, and is followed by such a transposition itself. Most of those end up unread, and do not run. */
#include "arrays.h"

/* Two for each of three inputs, itself, and one for its output. */
enum { MOST_FROM_ONE = 8 };

static operation *append(builder *b, operation o) {
    b->t->operations[b->t->operation_count] = o;
    return &b->t->operations[b->t->operation_count++];
}

static operation *append_for(builder *b, const operation *o, operation_kind kind, array *in, array *out) {
    return append(b, (operation){kind, .input_count = 1, .in = {in}, .out = out, .node = o->node});
}

static bool moves_channels(const operation *o, bool to_last) {
    const int rank = o->out->rank;
    bool moves = o->kind == OP_TRANSPOSE && o->axis == rank && (rank == 3 || rank == 4);
    for (int axis = 0; moves && axis < rank; axis++) moves = o->order[axis] == moved_axis(to_last, rank, axis);
    return moves;
}

static bool takes_each_pixel(const window *w) {
    bool plain = true;
    for (int axis = 0; axis < 2; axis++)
        plain &= w->size[axis] == 1 && w->stride[axis] == 1 && !w->before[axis] && !w->after[axis];
    return plain;
}

/* Only where that saves moving an array as large as the result. */
static bool has_twin_to_work_on(const operation *o) {
    bool found = false;
    for (int i = 0; (o->kind == OP_ELEMENTS || o->kind == OP_GELU) && i < o->input_count; i++)
        found |= o->in[i]->twin && o->in[i]->rank == o->out->rank && o->in[i]->count == o->out->count;
    return found;
}

/* An input of `o` with the channels last, once it has the leading axes that broadcasting would give it. */
static array *with_channels_last(builder *b, const operation *o, array *a) {
    const int rank = o->out->rank, lacking = rank - a->rank;
    if (!a->rank) return a;
    if (a->twin && !lacking) return a->twin;
    if (lacking) {
        operation *wider = append_for(b, o, OP_UNSQUEEZE, a, cbp_new_array(b));
        wider->in[wider->input_count++] = cbp_new_list(b, lacking, 0), a = wider->out;
    }
    return moving_channels(append_for(b, o, OP_TRANSPOSE, a, cbp_new_array(b)), true, rank);
}

/* `turned` does the work of `o` on twins. */
static void append_turned(builder *b, const operation *o, operation turned) {
    turned.out = o->out->twin = cbp_new_array(b), turned.out->whole = o->out->whole;
    append(b, turned);
    moving_channels(append_for(b, o, OP_TRANSPOSE, turned.out, o->out), false, o->out->rank);
}

/* Over the channels, or over all pixels. Either way, the axes that remain stay in their order. */
static bool reduce_twin(builder *b, const operation *o) {
    const int rank = o->in[0]->rank, channels = 1 << 1, pixels = (1 << rank) - (1 << 2);
    if (o->function >= RUNNING_SUM || !o->in[1] || !o->in[1]->constant) return false;
    if (o->reduced != channels && o->reduced != pixels) return false;
    operation turned = *o;
    turned.in[0] = o->in[0]->twin;
    turned.in[1] = o->reduced == channels ? cbp_new_list(b, 1, (float)(rank - 1)) : cbp_new_list(b, rank - 2, 1);
    if (o->keeps_axes) append_turned(b, o, turned);
    else append(b, turned);
    return true;
}

/* False where it stays as it is. */
static bool rewrite(builder *b, const operation *o) {
    array *twin = o->in[0]->twin;
    operation turned = *o;
    if (twin && (moves_channels(o, true) || (o->kind == OP_PATCHES && takes_each_pixel(&o->window)))) {
        append_for(b, o, OP_SAME, twin, o->out);
    } else if (twin && o->kind == OP_PATCHES) {
        turned.in[0] = twin, turned.channels_last = true;
        append(b, turned);
    } else if (has_twin_to_work_on(o)) {
        for (int i = 0; i < o->input_count; i++) turned.in[i] = with_channels_last(b, o, o->in[i]);
        append_turned(b, o, turned);
    } else {
        if (moves_channels(o, false)) o->out->twin = o->in[0];
        return twin && o->kind == OP_REDUCE && reduce_twin(b, o);
    }
    return true;
}

bool cbp_keep_channels_last(builder *b) {
    transformer *t = b->t;
    const operation *first = t->operations, *end = first + t->operation_count, *o = first;
    while (o < end && o->kind != OP_PATCHES && o->kind != OP_SLIDE) o++;
    if (o == end) return false;
    t->operations = cbp_allocate(b->l.m, (size_t)t->operation_count * MOST_FROM_ONE, sizeof(operation));
    t->operation_count = 0;
    for (o = first; o < end; o++)
        if (o->out->constant || o->out->steers || !rewrite(b, o)) append(b, *o);
    return true;
}
