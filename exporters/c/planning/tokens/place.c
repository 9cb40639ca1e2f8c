/* Works out a transformer's constants, and gives each other array the room that it takes at the longest length. */
#include "../../kernels/tokens/operations.h"
#include "../plan.h"
#include "arrays.h"

static void run_operation(const step *s, int job, void *scratch) {
    (void)scratch;
    operate(s->operation, job, s->jobs);
}

static void require(cbp_model *m, const operation *o, bool condition) {
    m->lowering = condition ? 0 : o->node;
    supported(m, condition);
}

static bool is_steered_by(const operation *o, int input) {
    if (o->kind == OP_PAD) return input == 1;
    return o->kind == OP_RANGE || (input && (o->kind <= OP_PART || o->kind == OP_RESIZE || o->kind == OP_REDUCE));
}

static void fold_constants(builder *b) {
    for (operation *o = b->t->operations; o < b->t->operations + b->t->operation_count; o++) {
        bool constant = o->kind < OP_NORM;
        for (int i = 0; i < o->input_count; i++) constant &= !o->in[i] || o->in[i]->constant;
        if (is_renaming(o)) o->out->home = o->in[0]->home;
        if (!constant || o->out->constant) continue;
        require(b->l.m, o, cbp_shape(o));
        if (!is_renaming(o)) cbp_make_constant(b, o->out);
        operate(o, 0, 1);
        o->out->constant = true;
        require(b->l.m, o, !b->t->failed);
    }
}

/* A shape may follow from other shapes, and never from an input's numbers. */
static void find_steering(cbp_model *m, transformer *t) {
    for (operation *o = t->operations + t->operation_count; o-- > t->operations;) {
        array *out = o->out;
        for (int i = 0; i < o->input_count; i++)
            if (o->in[i] && (is_steered_by(o, i) || (out->steers && o->kind != OP_SHAPE))) o->in[i]->steers = true;
        if (out->constant) continue;
        require(m, o, !out->steers || o->kind < OP_NORM);
        out->capacity = out->steers ? SHAPE_NUMBERS : MAX_FLOATS;
        if (out->steers) out->data = cbp_allocate(m, SHAPE_NUMBERS + OVERREAD, sizeof(float));
    }
    for (int i = 0; i < t->input_count; i++) supported(m, !t->inputs[i]->steers);
}

/* The others, such as the transpositions that have cancelled, get no step. */
static void find_read(const cbp_model *m, transformer *t) {
    for (size_t i = 0; i < m->output_count; i++) t->outputs[i]->read = true;
    for (operation *o = t->operations + t->operation_count; o-- > t->operations;)
        for (int i = 0; o->out->read && o->kind != OP_SHAPE && i < o->input_count; i++)
            if (o->in[i]) o->in[i]->read = true;
}

static void make_room(cbp_model *m, array *a) {
    a->room = cbp_new_activation(m, 2, a->capacity = MAX(1, a->count), 1, 1);
    a->room->dies = a->room->born;
}

static void keep_until_now(const cbp_model *m, const array *a) {
    if (a && a->home->room) a->home->room->dies = m->step_count;
}

static void add_step(cbp_model *m, operation *o) {
    make_room(m, o->out);
    for (int i = 0; i < o->input_count; i++) keep_until_now(m, o->in[i]);
    step *s = &m->steps[m->step_count++];
    if (o->layer) *s = *o->layer;
    s->operation = o, s->jobs = m->threads, s->run = o->kind < OP_NORM ? run_operation : m->floats->rows;
    if (o->row_sums) s->run = m->bytes->lanes ? m->bytes->per_token : cbp_reference_layer;
}

static void find_shapes(builder *b, int longest) {
    cbp_model *m = b->l.m;
    transformer *t = b->t;
    fold_constants(b), find_steering(m, t);
    t->scratch = MAX_FLOATS, t->longest = longest;
    const operation *misfit = cbp_shape_all(t, MIN(longest, 2));
    require(m, misfit, !misfit);
    if (cbp_shape_all(t, longest)) cbp_fail(m, CBP_ERROR_LENGTH);
}

void cbp_place_arrays(builder *b, int longest) {
    cbp_model *m = b->l.m;
    transformer *t = b->t;
    find_shapes(b, longest);
    if (cbp_keep_channels_last(b)) find_shapes(b, longest);
    find_read(m, t);

    m->steps = cbp_allocate(m, (size_t)t->operation_count, sizeof(step));
    m->activations = cbp_allocate(m, (size_t)(m->most_steps = t->input_count + t->operation_count), sizeof(activation));
    t->scratch = 0;
    for (int i = 0; i < t->input_count; i++) make_room(m, t->inputs[i]);
    for (operation *o = t->operations; o < t->operations + t->operation_count; o++) {
        if (o->out->read && !o->out->constant && !o->out->steers && !is_renaming(o)) add_step(m, o);
        t->scratch = MAX(t->scratch, o->scratch);
    }
    for (size_t i = 0; i < m->output_count; i++) {
        const array *out = t->outputs[i];
        keep_until_now(m, out);
        supported(m, out->rank >= 1 && out->rank <= 4 && out->shape[0] == 1);
        supported(m, (t->output_size += (size_t)out->count) <= MAX_FLOATS);
    }
    cbp_lay_out(m, NULL, OVERREAD, t->scratch);
    for (int i = 0; i < t->input_count; i++) t->inputs[i]->data = t->inputs[i]->room->data;
    for (step *s = m->steps; s < m->steps + m->step_count; s++) s->operation->out->data = s->operation->out->room->data;
}
