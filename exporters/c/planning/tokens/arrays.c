/* The arrays and operations that lowering adds to a transformer. */
#include "arrays.h"

enum { MOST_WIDENED = 1 << 16 }; /* packed weights that are no layer's or table's become floats, if they are few */
enum { MOST_CONSTANT_FLOATS = 1 << 26 };

array *cbp_new_array(builder *b) {
    array *a = cbp_allocate(b->l.m, 1, sizeof *a);
    return a->home = a;
}

void cbp_make_constant(builder *b, array *a) {
    supported(b->l.m, (b->constant_floats += a->count) <= MOST_CONSTANT_FLOATS);
    a->data = cbp_allocate(b->l.m, (size_t)a->count + OVERREAD, sizeof(float)), a->constant = true;
}

array *cbp_new_list(builder *b, int count, float first) {
    array *a = cbp_new_array(b);
    a->rank = 1, a->count = a->shape[0] = count;
    cbp_make_constant(b, a);
    for (int i = 0; i < count; i++) a->data[i] = first + (float)i;
    return a;
}

static float number_at(cbp_model *m, const tensor *t, int index) {
    if (t->level_count) return t->levels[cbp_tensor_code(m, t, index)];
    if (t->encoding == INT8) return (int8_t)t->data[index];
    if (t->encoding == BOOL) return t->data[index] != 0;
    if (t->encoding == INT32) return (float)(int32_t)cbp_little_endian(t->data + 4 * (size_t)index, 4);
    if (t->encoding == INT64) return (float)(int64_t)cbp_little_endian(t->data + 8 * (size_t)index, 8);
    return cbp_tensor_value(m, t, index);
}

array *cbp_array_of(builder *b, int value) {
    cbp_model *m = b->l.m;
    const tensor *t = b->l.constants[value];
    if (!value || b->arrays[value]) return b->arrays[value];
    supported(m, t && t->count > 0 && t->count <= (t->scale_count ? MOST_WIDENED : MAX_FLOATS));
    array *a = b->arrays[value] = cbp_new_array(b);
    a->count = (int)t->count, a->whole = t->encoding == INT64 || t->encoding == INT32 || t->encoding == BOOL;
    for (; a->rank < t->rank; a->rank++) a->shape[a->rank] = (int)t->shape[a->rank];
    cbp_make_constant(b, a);
    for (int i = 0; i < a->count; i++)
        a->data[i] = number_at(m, t, i) * (t->scale_count ? cbp_tensor_scale(t, i / (t->count / t->shape[0])) : 1);
    return a;
}

operation *cbp_new_operation(builder *b, operation_kind kind, array *in) {
    supported(b->l.m, b->t->operation_count < b->most_operations);
    operation *o = &b->t->operations[b->t->operation_count++];
    *o = (operation){.kind = kind, .input_count = 1, .in = {in}, .out = cbp_new_array(b), .failed = &b->t->failed};
    b->arrays[b->l.n->output] = o->out;
    return o;
}
