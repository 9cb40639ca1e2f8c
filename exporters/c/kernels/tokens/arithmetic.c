/* Arithmetic element by element and along an axis, and the plain form of a layer in 8 bits. */
#include <math.h>

#include "operations.h"

static float apply(function f, float a, float b, float c) {
    switch (f) {
    case ADD: return a + b;
    case SUB: return a - b;
    case MUL: return a * b;
    case DIV: return a / b;
    case POW: return b == 2 ? a * a : b == 3 ? a * a * a : powf(a, b);
    case LEAST: return b < a ? b : a;
    case MOST: return b > a ? b : a;
    case EQUAL: return a == b;
    case LESS: return a < b;
    case LESS_EQUAL: return a <= b;
    case GREATER: return a > b;
    case GREATER_EQUAL: return a >= b;
    case AND: return a != 0 && b != 0;
    case OR: return a != 0 || b != 0;
    case SLOPED: return a < 0 ? a * b : a;
    case WHERE: return a != 0 ? b : c;
    case NOT: return a == 0;
    case NEG: return -a;
    case ABS: return fabsf(a);
    case SQRT: return sqrtf(a);
    case LOG: return logf(a);
    case EXP: return expf(a);
    case ERF: return erff(a);
    case TANH: return tanhf(a);
    case LOGISTIC: return 1 / (1 + expf(-a));
    case RELU: return a < 0 ? 0 : a;
    case RECIPROCAL: return 1 / a;
    case IS_NAN: return a != a;
    case TRUTH: return a != 0;
    default: return a;
    }
}

/* Shortcuts, masks, gains and clamps are most of the work, so they have loops of their own, which become vectors. */
static bool in_vectors(function f, float *restrict to, const float *restrict x, const float *restrict y, const int *step,
                       int width) {
#define EACH(first, second, result) \
    for (int i = 0; i < width; i++) { \
        const float a = first, b = second; \
        to[i] = result; \
    }
#define ROW(result) \
    if (step[0] && step[1]) EACH(x[i], y[i], result) \
    else if (step[0]) EACH(x[i], *y, result) \
    else EACH(*x, y[i], result) \
    return true
    if (!step[0] && !step[1]) return false;
    switch (f) {
    case ADD: ROW(a + b);
    case SUB: ROW(a - b);
    case MUL: ROW(a * b);
    case DIV: ROW(a / b);
    case LEAST: ROW(b < a ? b : a);
    case MOST: ROW(b > a ? b : a);
    case RELU: EACH(x[i], 0, a < b ? b : a) return true;
    case POW:
        if (step[1] || *y != 2) return false;
        EACH(x[i], a, a * b) return true;
    default: return false;
    }
}

static void elements(const operation *o, int first, int end) {
    const array *out = o->out;
    const int width = last_size(out);
    for (int row = first; row < end; row++) {
        const float *x[3];
        int step[3];
        for (int i = 0; i < 3; i++) {
            const int own = MIN(i, o->input_count - 1);
            x[i] = o->in[own]->data + row_start(out, o->strides[own], row);
            step[i] = out->rank ? o->strides[own][out->rank - 1] : 0;
        }
        float *to = out->data + row * width;
        if (!in_vectors(o->function, to, x[0], x[1], step, width))
            for (int i = 0; i < width; i++)
                to[i] = apply(o->function, x[0][i * step[0]], x[1][i * step[1]], x[2][i * step[2]]);
        for (int i = 0; out->whole && (o->function == DIV || o->function == SAME) && i < width; i++) to[i] = truncf(to[i]);
    }
}

static void reduce(const operation *o, int line) {
    const int start = line / o->after * o->along * o->after + line % o->after, end = start + o->along * o->after;
    const float *x = o->in[0]->data;
    float *out = o->out->data, sum = 0, most = -INFINITY;
    for (int at = start; at < end; at += o->after) {
        sum += o->function == LENGTH ? x[at] * x[at] : x[at], most = MAX(most, x[at]);
        if (o->function == RUNNING_SUM) out[at] = sum;
    }
    if (o->function == SHARES) {
        sum = 0;
        for (int at = start; at < end; at += o->after) sum += out[at] = expf(x[at] - most);
        for (int at = start; at < end; at += o->after) out[at] /= sum;
    } else if (o->function != RUNNING_SUM) {
        out[line] = o->function == SUM       ? sum
                    : o->function == AVERAGE ? sum / (float)o->along
                    : o->function == LENGTH  ? sqrtf(sum)
                                             : most;
    }
}

/* Sums over pixels, with the channels last. Neighbouring lines lie side by side, so they are added up together. */
static void add_up_lines(const operation *o, int first, int end) {
    for (int count; first < end; first += count) {
        const float *restrict x = o->in[0]->data + first / o->after * o->along * o->after + first % o->after;
        float *restrict sums = o->out->data + first;
        count = MIN(end - first, o->after - first % o->after);
        for (int i = 0; i < count; i++) sums[i] = 0;
        for (int k = 0, at = 0; k < o->along; k++, at += o->after)
            if (o->function == LENGTH) for (int i = 0; i < count; i++) sums[i] += x[at + i] * x[at + i];
            else for (int i = 0; i < count; i++) sums[i] += x[at + i];
        for (int i = 0; o->function != SUM && i < count; i++)
            sums[i] = o->function == LENGTH ? sqrtf(sums[i]) : sums[i] / (float)o->along;
    }
}

void cbp_compute(const operation *o, int part, int parts) {
    const int total = o->kind == OP_ELEMENTS ? row_count(o->out) : o->before * o->after;
    const int first = share(total, part, parts), end = share(total, part + 1, parts);
    if (o->kind == OP_ELEMENTS) elements(o, first, end);
    else if (o->after > 1 && o->function <= LENGTH) add_up_lines(o, first, end);
    else for (int line = first; line < end; line++) reduce(o, line);
}

/* y = (step * Σ byte * level + low * Σ level) * scale + bias */
void cbp_reference_layer(const step *s, int job, void *scratch) {
    const operation *o = s->operation;
    const int outputs = o->weights.rows, depth = o->weights.columns, bits = s->op.bits;
    (void)scratch;
    for (int c = share(outputs, job, s->jobs); c < share(outputs, job + 1, s->jobs); c++)
        for (int token = 0; token < row_count(o->out); token++) {
            const float *x = o->in[1]->data + token * quantized_pitch(depth);
            const uint8_t *row = s->op.weights + c * cbp_row_bytes(&s->op), *bytes = (const uint8_t *)(x + ROW_HEADER);
            int32_t sum = 0;
            for (int k = 0; k < depth; k++) {
                const int code = row[k * bits / 8] >> k * bits % 8 & ((1 << bits) - 1);
                sum += bytes[k] * (bits == 8 ? (code ^ 128) - 128 : s->op.levels[code]);
            }
            o->out->data[token * outputs + c] =
                ((float)sum * x[STEP] + (float)o->row_sums[c] * x[LOW]) * s->scale[c] + s->bias[c];
        }
}
