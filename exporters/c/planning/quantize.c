/* Turns each step into an 8-bit operation. All floating point ends here, and op.h's bounds are kept here. */
#include <math.h>
#include <stdlib.h>

#include "quantize.h"
#include "weights.h"

enum { SPARE = 64 }; /* entries that a vector may read past the last channel */
#define ONE ((double)(1 << CBP_FRACTION))

/* NaN goes to the lower end. */
static int32_t whole(double x, double low, double high) { return (int32_t)floor(fmin(fmax(x, low), high) + 0.5); }

static bool is_output(const cbp_model *m, const activation *a) {
    for (size_t i = 0; i < m->output_count; i++)
        if (m->outputs[i] == a) return true;
    return false;
}

/* The step that alone reads it, or NULL. */
static const step *only_reader(const cbp_model *m, const activation *a, int *count) {
    const step *found = NULL;
    *count = 0;
    for (const step *s = m->steps; s < m->steps + m->step_count; s++)
        if (s->in == a || s->residual == a || s->gate == a) found = s, ++*count;
    return *count == 1 && !is_output(m, a) ? found : NULL;
}

static void choose_steps(cbp_model *m, activation *a, const step *writer) {
    if (a->steps_of) {
        a->step = a->steps_of->step, a->zero = a->steps_of->zero;
        return;
    }
    supported(m, a->ranged_by > 0);
    int readers;
    double low = fmin(a->low, 0), high = fmax(a->high, 0);
    const step *reader = only_reader(m, a, &readers);
    if (reader && reader->kind == CURVE) { /* no steps are spent where the curve is flat */
        const bool hard = reader->curve == HARD_SIGMOID || reader->curve == HARD_SWISH;
        const double reach = !hard ? 8 : reader->alpha > 0 && reader->beta == 0.5f ? 0.5 / reader->alpha : INFINITY;
        low = fmax(low, -reach);
        if (reader->curve == SIGMOID || reader->curve == HARD_SIGMOID) high = fmin(high, reach);
    }
    a->step = fmax((high - low) / 255, 1e-20);
    if (writer && writer->residual) a->step = fmax(a->step, writer->residual->step / 8);
    a->zero = whole(-low / a->step, 0, 255);
    a->wide = writer && !readers && writer->kind != CURVE && writer->kind != COPY && writer->low == -INFINITY &&
              writer->high == INFINITY;
}

/* The step's result is (sum - sums_at_zero[c]) * unit * scale[c] + bias[c]. */
static void set_terms(cbp_model *m, step *s, double unit, const int32_t *sums_at_zero, int32_t sum_at_zero) {
    cbp_op *op = &s->op;
    const activation *out = s->out;
    const size_t stride = (size_t)out->c + SPARE;
    int32_t *offset = cbp_allocate(m, 4 * stride, sizeof *offset), *limit = offset + stride;
    int32_t *multiplier = limit + stride, *bias = multiplier + stride;
    double largest = 0, common = out->zero + 0.5;
    for (int c = 0; c < out->c; c++) largest = fmax(largest, fabs(unit * (s->scale ? s->scale[c] : 1)) / out->step);
    while (op->shift < 24 && ldexp(largest, op->shift + 1) <= 1.0 / 16) op->shift++;
    if (s->residual) {
        op->other_multiplier = whole(s->residual->step / out->step * ONE, 0, 8 * ONE);
        common -= s->residual->zero * (op->other_multiplier / ONE);
    }
    for (int c = 0; c < out->c; c++) {
        /* In steps of the output. As much of the bias as fits goes in before the clamp, which is then centred. */
        const double ratio = unit * (s->scale ? s->scale[c] : 1) / out->step,
                     wanted = (s->bias ? s->bias[c] : 0) / out->step + common;
        const int32_t at_zero = sums_at_zero ? sums_at_zero[c] : sum_at_zero, half = (1 << op->shift) / 2;
        multiplier[c] = whole(ldexp(ratio, op->shift) * ONE, -(1 << 30), 1 << 30);
        const bool folds = abs(multiplier[c]) >= 4096;
        offset[c] = whole((folds ? wanted / ratio : 0) - at_zero + half, 1 - (1 << 30), (1 << 30) - 1);
        bias[c] = whole((wanted - ((double)offset[c] + at_zero - half) * ratio) * ONE, 1 - (1 << 29), (1 << 29) - 1);
        limit[c] = (1 << 30) / MAX(1, abs(multiplier[c]));
        if (s->panels.centring) offset[c] += s->panels.centring[c];
    }
    op->offset = offset, op->limit = limit, op->multiplier = multiplier, op->bias = bias, op->wide = out->wide;
    op->high = whole(s->high / out->step + out->zero, 0, 255);
    op->low = whole(s->low / out->step + out->zero, 0, op->high);
}

static double curve_at(const step *s, double x) {
    if (s->kind == COPY) return x;
    const double gate =
        s->curve == SIGMOID || s->curve == SILU ? 1 / (1 + exp(-x)) : fmin(fmax(x * s->alpha + s->beta, 0), 1);
    return s->curve == SILU || s->curve == HARD_SWISH ? x * gate : gate;
}

static void set_table(cbp_model *m, step *s) {
    uint8_t *table = cbp_allocate(m, 256, 1);
    for (int byte = 0; byte < 256; byte++)
        table[byte] =
            (uint8_t)whole(curve_at(s, (byte - s->in->zero) * s->in->step) / s->out->step + s->out->zero, 0, 255);
    s->op.table = table;
}

static int32_t *new_numbers(cbp_model *m, step *s, size_t count) {
    int32_t *numbers = cbp_allocate(m, s->number_count = count, sizeof *numbers);
    s->op.numbers = numbers;
    return numbers;
}

static void set_softmax(cbp_model *m, step *s) {
    const double log_unit = 0.6931471805599453 / 4096;
    int32_t *numbers = new_numbers(m, s, 257);
    supported(m, s->in->c <= INT16_MAX);
    for (int distance = 0; distance < 256; distance++)
        numbers[distance] = whole(65536 * exp(-distance * s->in->step), 0, 65536);
    numbers[256] = whole(s->in->step / log_unit, 0, 1 << 21);
    s->op.flag = s->logarithm;
    set_terms(m, s, s->logarithm ? log_unit : 1.0 / 32768, NULL, 0);
}

static cbp_kernel *set_operation(cbp_model *m, step *s) {
    cbp_op *op = &s->op;
    const activation *in = s->in;
    int32_t *numbers;
    switch (s->kind) {
    case CONVOLVE:
    case LINEAR:
        numbers = cbp_load_byte_weights(m, s);
        set_terms(m, s, in->step, numbers, 0);
        return cbp_convolve_s8;
    case POINTWISE: set_terms(m, s, in->step, NULL, 0); return cbp_pointwise_s8;
    case AVERAGE_POOL:
        op->flag = s->count_padding;
        set_terms(m, s, in->step / 256, NULL, 0);
        return cbp_average_pool_s8;
    case MEAN:
        supported(m, in->h * in->w < (1 << 30) / 256);
        set_terms(m, s, in->step / (in->h * in->w), NULL, in->zero * in->h * in->w);
        return cbp_mean_s8;
    case RESIZE:
        numbers = new_numbers(m, s, 3 * ((size_t)s->out->h + s->out->w));
        for (const source *each = s->sources; each < s->sources + s->out->h + s->out->w; each++, numbers += 3)
            numbers[0] = each->at[0], numbers[1] = each->at[1], numbers[2] = whole(256 * each->share, 0, 256);
        set_terms(m, s, in->step / 65536, NULL, in->zero * 65536);
        return cbp_resize_s8;
    case SLOPE:
        numbers = new_numbers(m, s, in->c);
        for (int c = 0; c < in->c; c++) numbers[c] = whole(4096.0 * s->slopes[c], -(1 << 22), 1 << 22);
        set_terms(m, s, in->step / 4096, NULL, 0);
        return cbp_slope_s8;
    case GATE:
        op->flag = s->gate->plane == 1;
        set_terms(m, s, in->step * s->gate->step, NULL, 0);
        return cbp_gate_s8;
    case SOFTMAX: set_softmax(m, s); return cbp_softmax_s8;
    case CURVE: set_table(m, s); return cbp_curve_s8;
    case MAX_POOL: return cbp_max_pool_s8;
    case FLATTEN: return cbp_flatten_s8;
    case SHUFFLE: return cbp_shuffle_s8;
    default:
        if (in->step != s->out->step || in->zero != s->out->zero) set_table(m, s);
        op->first = s->first, op->channels = s->channels;
        for (int axis = 0; axis < 3; axis++) op->start[axis] = s->start[axis], op->step[axis] = s->stride[axis];
        op->spread[0] = s->spread[0], op->spread[1] = s->spread[1];
        return cbp_copy_s8;
    }
}

static cbp_map map_of(const activation *a) {
    return a ? (cbp_map){NULL, a->c, a->h, a->w, a->zero} : (cbp_map){NULL, 0, 0, 0, 0};
}

static void run_rows(const step *s, int job, void *scratch) {
    (void)scratch;
    s->reference(&s->op, share(s->out->h, job, s->jobs), share(s->out->h, job + 1, s->jobs));
}

size_t cbp_quantize(cbp_model *m) {
    size_t scratch = 0;
    choose_steps(m, m->input, NULL);
    for (step *s = m->steps; s < m->steps + m->step_count; s++) {
        choose_steps(m, s->out, s);
        s->op = (cbp_op){map_of(s->in), map_of(s->out), map_of(s->gate ? s->gate : s->residual), s->window,
                         .groups = s->groups};
        s->run = run_rows, s->jobs = MIN(m->threads, s->out->h);
        s->reference = set_operation(m, s);
        cbp_release_weights(m, s);
        scratch = MAX(scratch, s->panels.scratch);
    }
    return CEIL_DIV(scratch, sizeof(float));
}
