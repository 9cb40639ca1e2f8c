/* A transformer's inputs and outputs, for the functions of cbp.h. */
#include <math.h>
#include <string.h>

#include "kernels/run.h"
#include "kernels/tokens/operations.h"
#include "load.h"

/* Once the inputs are in place. */
static cbp_status run(cbp_model *m, int length, float *output) {
    transformer *t = m->transformer;
    size_t size = 0;
    t->failed = false;
    if (cbp_shape_all(t, length)) return CBP_ERROR_LENGTH;
    for (size_t i = 0; i < m->output_count; i++) size += (size_t)t->outputs[i]->count;
    if (size > t->output_size) return CBP_ERROR_LENGTH;
    cbp_run_steps(m);
    if (t->failed) return CBP_ERROR_TOKEN;
    for (size_t i = 0; i < m->output_count; output += t->outputs[i++]->count)
        memcpy(output, t->outputs[i]->data, (size_t)t->outputs[i]->count * sizeof *output);
    return CBP_OK;
}

cbp_status cbp_run_tokens(cbp_model *m, const int32_t *const *inputs, size_t length, float *output) {
    const transformer *t = m->transformer;
    if (!t || !t->takes_tokens) return CBP_ERROR_UNSUPPORTED;
    if (length > (size_t)t->longest || length < (t->free_length ? 1 : (size_t)t->longest)) return CBP_ERROR_LENGTH;
    for (int i = 0; i < t->input_count; i++)
        for (size_t token = 0; token < length; token++) {
            if (inputs[i][token] < -LARGEST_WHOLE || inputs[i][token] > LARGEST_WHOLE) return CBP_ERROR_TOKEN;
            t->inputs[i]->data[token] = (float)inputs[i][token];
        }
    return run(m, (int)length, output);
}

void cbp_run_transformer(cbp_model *m, const float *input, float *output) {
    const transformer *t = m->transformer;
    for (int i = 0; i < t->input_count; input += t->inputs[i++]->capacity)
        memcpy(t->inputs[i]->data, input, (size_t)t->inputs[i]->capacity * sizeof *input);
    if (run(m, t->longest, output))
        for (size_t i = 0; i < t->output_size; i++) output[i] = NAN;
}
