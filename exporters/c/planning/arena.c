/* Places every activation in one arena, and divides the steps into jobs. */
#include <stdlib.h>

#include "../internal.h"
#include "../kernels/vec.h"

static size_t floats_in(const activation *a) { return ROUND_UP((size_t)a->c * a->plane, ALIGN); }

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
    }
    m->output->dies = m->step_count;
    for (int i = 0; i < m->step_count; i++) {
        step *s = &m->steps[i];
        if (s->residual && s->residual != s->in && home[s->residual - all]->dies == i) {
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
        if (home[i] == &m->activations[i]) order[count++] = home[i];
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
static size_t overreach(const step *s) {
    int64_t most = 0, past_channel = (int64_t)s->vectors * LANES - (int64_t)s->channel_step;
    for (int tap = 0; tap < s->tap_count; tap++)
        most = MAX(most, MAX(-(int64_t)s->taps[tap], MAX(s->taps[tap], 0) + past_channel));
    return (size_t)most;
}

void cbp_plan(cbp_model *m) {
    size_t scratch = 0, margin = ALIGN;
    for (step *s = m->steps; s < m->steps + m->step_count; s++) {
        size_t (*plan)(step *, int) = s->kind == LINEAR ? cbp_plan_linear : cbp_plan_channels;
        size_t needed = (s->kind == CONVOLVE ? cbp_plan_convolve : plan)(s, m->threads);
        scratch = MAX(scratch, needed);
        margin = MAX(margin, overreach(s));
    }
    supported(m, scratch <= MAX_FLOATS && margin <= MAX_FLOATS);
    margin = ROUND_UP(margin, ALIGN);

    activation **home = find_homes(m);
    float *arena = cbp_allocate(m, margin + place(m, home, margin), sizeof(float));
    for (int i = 0; i < m->activation_count; i++) m->activations[i].data = arena + margin + home[i]->offset;
    for (int thread = 0; thread < m->threads; thread++) m->scratch[thread] = cbp_allocate(m, scratch, sizeof(float));
}
