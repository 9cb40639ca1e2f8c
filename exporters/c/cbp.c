/* The functions of cbp.h. A model is read (reading/), planned (planning/), and then run (kernels/). */
#include <stdlib.h>
#include <string.h>

#include "kernels/run.h"
#include "load.h"
#include "planning/plan.h"
#include "tokens.h"

#ifdef CBP_NO_TRANSFORMERS
#define TRANSFORMER(m) false
#else
#define TRANSFORMER(m) ((m)->transformer != NULL)
#endif

cbp_status cbp_load(cbp_model *m, const void *data, size_t size, cbp_options options, size_t longest) {
#ifndef __wasm__ /* there, giving up throws in JavaScript */
    if (setjmp(m->memory.on_failure)) return m->memory.status;
#endif
    graph g = cbp_read(m, data, size);
    const bool transformer = cbp_is_transformer(&g), can_quantize = transformer || g.ranges.count;
    if (options.activations == CBP_INT8 && !can_quantize) cbp_fail(m, CBP_ERROR_RANGES);
    m->threads = options.threads, m->int8 = can_quantize && options.activations != CBP_FLOAT32;
    cbp_choose_kernels(m, options.kernels);
#ifdef CBP_NO_TRANSFORMERS
    (void)longest;
#else
    if (transformer) cbp_plan_transformer(m, &g, longest);
    else
#endif
        cbp_lower(m, &g), cbp_plan(m);
    cbp_start_threads(m);
    return CBP_OK;
}

cbp_status cbp_open_memory(const void *data, size_t size, int threads, cbp_model **model) {
    return cbp_open_memory_with(data, size, (cbp_options){.threads = threads}, model);
}

static cbp_status open_data(const void *data, size_t size, bool owned, cbp_options options, size_t longest,
                            cbp_model **model) {
    *model = NULL;
    if (options.threads < 1 || options.threads > MAX_THREADS) return CBP_ERROR_THREADS;
    cbp_model *m = calloc(1, sizeof *m);
    if (!m) return CBP_ERROR_MEMORY;
    m->memory.owns_file = owned;
    cbp_status status = cbp_load(m, data, size, options, longest);
    if (status) cbp_close(m);
    else *model = m;
    return status;
}

cbp_status cbp_open_memory_with(const void *data, size_t size, cbp_options options, cbp_model **model) {
    return open_data(data, size, false, options, 0, model);
}

cbp_status cbp_open_memory_tokens(const void *data, size_t size, cbp_options options, size_t longest,
                                  cbp_model **model) {
    return open_data(data, size, false, options, longest, model);
}

cbp_status cbp_open(const char *path, int threads, cbp_model **model) {
    return cbp_open_with(path, (cbp_options){.threads = threads}, model);
}

cbp_status cbp_open_with(const char *path, cbp_options options, cbp_model **model) {
    return cbp_open_tokens(path, options, 0, model);
}

cbp_status cbp_open_tokens(const char *path, cbp_options options, size_t longest, cbp_model **model) {
    *model = NULL;
    uint8_t *data = NULL;
    size_t size = 0;
    cbp_status status = cbp_read_file(path, &data, &size);
    if (!status) status = open_data(data, size, true, options, longest, model);
    free(data);
    return status;
}

static size_t pixels(const activation *a) { return (size_t)a->h * a->w; }

size_t cbp_input_count(const cbp_model *m) { return TRANSFORMER(m) ? (size_t)m->transformer->input_count : 1; }

size_t cbp_input_size(const cbp_model *m) {
    if (!TRANSFORMER(m)) return m->input->c * pixels(m->input);
    size_t size = 0;
    for (int i = 0; i < m->transformer->input_count; i++) size += (size_t)m->transformer->inputs[i]->capacity;
    return size;
}

size_t cbp_output_size(const cbp_model *m) {
    if (TRANSFORMER(m)) return m->transformer->output_size;
    size_t size = 0;
    for (size_t i = 0; i < m->output_count; i++) size += m->outputs[i]->c * pixels(m->outputs[i]);
    return size;
}

size_t cbp_output_shape(const cbp_model *m, size_t index, size_t shape[3]) {
    if (index >= m->output_count) return 0;
    size_t axes = 0;
    if (TRANSFORMER(m)) {
        const array *out = m->transformer->outputs[index];
        for (; (int)axes < MIN(out->rank - 1, 3); axes++) shape[axes] = (size_t)out->shape[axes + 1];
        return axes ? axes : (shape[0] = 1);
    }
    const activation *a = m->outputs[index];
    if (a->rank != PLANE) shape[axes++] = (size_t)a->c;
    if (a->rank == 4 || a->rank == PLANE) shape[axes++] = (size_t)a->h;
    if (a->rank != 2) shape[axes++] = (size_t)a->w;
    return axes;
}

static void put_bytes(const activation *in, const float *input) {
    enum { RUN = 256 };
    const float inverse = (float)(1 / in->step), zero = (float)in->zero + 0.5f;
    const size_t channels = (size_t)in->c, total = pixels(in);
    for (size_t first = 0; first < total; first += RUN)
        for (size_t c = 0, count = MIN(RUN, total - first); c < channels; c++) {
            int32_t whole[RUN];
            for (size_t i = 0; i < count; i++) { /* apart from the strided stores, so that it is done in vectors */
                float x = input[c * total + first + i] * inverse + zero;
                x = x > 0 ? x : 0;
                whole[i] = (int32_t)(x < 255 ? x : 255);
            }
            uint8_t *to = (uint8_t *)in->data + first * channels + c;
            for (size_t i = 0; i < count; i++) to[i * channels] = (uint8_t)whole[i];
        }
}

static void get_bytes(const activation *out, float *output) {
    for (size_t c = 0; c < (size_t)out->c; c++)
        for (size_t at = c; at < out->c * pixels(out); at += out->c) {
            const double steps =
                out->wide ? ((const int32_t *)(const void *)out->data)[at] / (double)(1 << CBP_FRACTION) - 0.5
                          : ((const uint8_t *)out->data)[at];
            *output++ = (float)((steps - out->zero) * out->step);
        }
}

void cbp_run(cbp_model *m, const float *input, float *output) {
#ifndef CBP_NO_TRANSFORMERS
    if (TRANSFORMER(m)) {
        cbp_run_transformer(m, input, output);
        return;
    }
#endif
    const activation *in = m->input;
    if (m->int8) put_bytes(in, input);
    for (size_t c = 0; !m->int8 && c < (size_t)in->c; c++)
        memcpy(in->data + c * in->plane, input + c * pixels(in), pixels(in) * sizeof(float));
    cbp_run_steps(m);
    for (size_t i = 0; i < m->output_count; i++) {
        const activation *out = m->outputs[i];
        if (m->int8) get_bytes(out, output);
        for (size_t c = 0; !m->int8 && c < (size_t)out->c; c++)
            memcpy(output + c * pixels(out), out->data + c * out->plane, pixels(out) * sizeof(float));
        output += out->c * pixels(out);
    }
}

void cbp_close(cbp_model *m) {
    if (!m) return;
    cbp_stop_threads(m);
    cbp_free_all(m);
    free(m);
}
