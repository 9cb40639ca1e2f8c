/* Lowers convolutions and pools. Their kernels have the channels last, so a transposition follows each. */
#include "../lowerers.h"
#include "arrays.h"

static operation *new_slide(builder *b, function f, int rank, window w) {
    array *in = moving_channels(cbp_new_operation(b, OP_TRANSPOSE, operand(b, 0)), true, rank);
    operation *o = cbp_new_operation(b, OP_SLIDE, in);
    o->function = f, o->axis = rank, o->window = w, o->groups = 1;
    return o;
}

/* Without groups it is a layer on the patches. */
static operation *convolution(builder *b, const tensor *t) {
    const lowering *l = &b->l;
    const window w = cbp_filter_window(l, t->rank, t);
    const int groups = integer_attribute(l, "group", 0, 1);
    supported(l->m, t->count > 0 && t->count <= MAX_FLOATS && groups > 0 && t->shape[0] % groups == 0);
    if (groups == 1) {
        array *quantized = NULL;
        operation *patches = cbp_new_operation(b, OP_PATCHES, operand(b, 0));
        patches->window = w, patches->axis = t->rank;
        patches->out->padded = w.before[0] || w.before[1] || w.after[0] || w.after[1];
        return cbp_new_layer(b, patches->out, &quantized, input_value(l, 1), t, optional_bias(l));
    }
    operation *o = new_slide(b, SUM, t->rank, w);
    o->groups = groups, o->weights = cbp_rows_of(l->m, t);
    if (input_value(l, 2)) o->in[o->input_count++] = operand(b, 2);
    return o;
}

static operation *pool(builder *b, function f, int rank) {
    operation *o = new_slide(b, f, rank, cbp_pool_window(&b->l, rank));
    o->rounds_up = integer_attribute(&b->l, "ceil_mode", 0, 0);
    o->counts_padding = integer_attribute(&b->l, "count_include_pad", 0, 0);
    return o;
}

void cbp_lower_window(builder *b, function f) {
    const attribute *sizes = find_attribute(&b->l, "kernel_shape");
    const size_t rank = f == SUM ? (size_t)constant(&b->l, 1)->rank : sizes ? 2 + sizes->values.count : 0;
    supported(b->l.m, rank == 3 || rank == 4);
    array *out = (f == SUM ? convolution(b, constant(&b->l, 1)) : pool(b, f, (int)rank))->out;
    moving_channels(cbp_new_operation(b, OP_TRANSPOSE, out), false, (int)rank);
}
