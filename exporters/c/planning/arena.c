/* Places every activation in one arena, and divides the steps into jobs. */
#include <stdlib.h>

#include "plan.h"
#include "quantize.h"
#include "weights.h"

static size_t floats_in(const activation *a) {
    const size_t count = (size_t)a->c * (a->step ? a->h * a->w : a->plane);
    return ROUND_UP(a->step && !a->wide ? CEIL_DIV(count, sizeof(float)) : count, ALIGN);
}

static int larger_first(const void *left, const void *right) {
    const activation *a = *(activation *const *)left, *b = *(activation *const *)right;
    return floats_in(a) != floats_in(b) ? (floats_in(a) > floats_in(b) ? -1 : 1) : (a > b) - (a < b);
}

/* Each activation's home is itself, or the residual that its step adds to for the last time, in place. */
static activation **find_homes(cbp_model *m) {
    activation **home = cbp_allocate(m, m->activation_count, sizeof *home), *all = m->activations;
    for (int i = 0; i < m->activation_count; i++) home[i] = &all[i];
    for (int i = 0; i < m->step_count; i++) {
        step *s = &m->steps[i];
        s->in->dies = s->out->dies = i;
        if (s->residual) s->residual->dies = i;
        if (s->gate) s->gate->dies = i;
    }
    for (size_t i = 0; i < m->output_count; i++) m->outputs[i]->dies = m->step_count;
    for (int i = 0; i < m->step_count; i++) {
        step *s = &m->steps[i];
        if (s->residual && s->residual != s->in && !s->out->wide && home[s->residual - all]->dies == i) {
            home[s->out - all] = home[s->residual - all];
            home[s->out - all]->dies = s->out->dies;
        }
    }
    return home;
}

/* The largest first, each at the lowest offset that is free for as long as it lives, with a margin after it. */
static size_t place(cbp_model *m, activation **home, size_t margin) {
    activation **order = cbp_allocate(m, m->activation_count, sizeof *order);
    int count = 0;
    for (int i = 0; i < m->activation_count; i++)
        if (!home || home[i] == &m->activations[i]) order[count++] = &m->activations[i];
    qsort(order, count, sizeof *order, larger_first);

    size_t size = 0;
    for (int i = 0; i < count; i++) {
        activation *a = order[i];
        const size_t room = floats_in(a) + margin;
        for (int j = 0; j < i; j++) {
            const activation *b = order[j];
            bool together = a->born <= b->dies && b->born <= a->dies;
            size_t end = b->offset + floats_in(b) + margin;
            if (together && a->offset < end && b->offset < a->offset + room) a->offset = end, j = -1;
        }
        size = MAX(size, a->offset + room);
        supported(m, size <= 4 * (size_t)MAX_FLOATS);
    }
    return size;
}

/* A convolution loads whole vectors around its input, and masks the lanes that lie outside.
 * Those lanes must be in the arena, and where no other thread writes. */
static size_t overreach(const step *s, int lanes) {
    int64_t most = 0, past_channel = (int64_t)s->vectors * lanes - (int64_t)s->channel_step;
    for (int tap = 0; tap < s->tap_count; tap++)
        most = MAX(most, MAX(-(int64_t)s->taps[tap], MAX(s->taps[tap], 0) + past_channel));
    return (size_t)most;
}

static void point_at_data(step *s) {
    const activation *other = s->gate ? s->gate : s->residual;
    s->op.in.data = (uint8_t *)s->in->data, s->op.out.data = (uint8_t *)s->out->data;
    s->op.other.data = other ? (uint8_t *)other->data : NULL;
}

void cbp_lay_out(cbp_model *m, activation **home, size_t margin, size_t scratch) {
    m->arena = cbp_allocate(m, m->arena_floats = margin + place(m, home, margin), sizeof(float));
    for (int i = 0; i < m->activation_count; i++)
        m->activations[i].data = m->arena + margin + (home ? home[i] : &m->activations[i])->offset;
    for (int thread = 0; thread < m->threads; thread++) m->scratch[thread] = cbp_allocate(m, scratch, sizeof(float));
}

void cbp_plan(cbp_model *m) {
    size_t scratch = m->int8 ? cbp_quantize(m) : 0, margin = ALIGN;
    for (step *s = m->steps; !m->int8 && s < m->steps + m->step_count; s++) {
        if (s->tensor) cbp_load_weights(m, s);
        cbp_release_weights(m, s);
        size_t needed = m->floats->plan(s, m->threads);
        scratch = MAX(scratch, needed);
        margin = MAX(margin, overreach(s, m->floats->lanes));
    }
    supported(m, scratch <= MAX_FLOATS && margin <= MAX_FLOATS);
    margin = ROUND_UP(margin, ALIGN);
    cbp_lay_out(m, find_homes(m), margin, scratch);
    for (int i = 0; i < m->step_count; i++) point_at_data(&m->steps[i]);
}
