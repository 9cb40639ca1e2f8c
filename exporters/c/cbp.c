/* The functions of cbp.h. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "internal.h"

cbp_status cbp_load(cbp_model *m, const void *data, size_t size) {
    if (setjmp(m->on_failure)) return m->status;
    graph g = cbp_read(m, data, size);
    cbp_lower(m, &g);
    cbp_plan(m);
    cbp_start_threads(m);
    return CBP_OK;
}

cbp_status cbp_open_memory(const void *data, size_t size, int threads, cbp_model **model) {
    *model = NULL;
    if (threads < 1 || threads > MAX_THREADS) return CBP_ERROR_THREADS;
    cbp_model *m = calloc(1, sizeof *m);
    if (!m) return CBP_ERROR_MEMORY;
    m->threads = threads;
    cbp_status status = cbp_load(m, data, size);
    if (status) cbp_close(m);
    else *model = m;
    return status;
}

static cbp_status read_file(FILE *file, uint8_t **data, size_t *size) {
    uint8_t header[32];
    cbp_status status;
    uint64_t declared = cbp_check_header(header, fread(header, 1, sizeof header, file), &status);
    if (ferror(file) || fseek(file, 0, SEEK_END)) return CBP_ERROR_IO;
    if (status) return status;
    if ((uint64_t)ftell(file) != declared) return CBP_ERROR_DAMAGED;
    rewind(file);
    *size = (size_t)declared;
    if (!(*data = malloc(*size))) return CBP_ERROR_MEMORY;
    return fread(*data, 1, *size, file) == *size ? CBP_OK : CBP_ERROR_IO;
}

cbp_status cbp_read_file(const char *path, uint8_t **data, size_t *size) {
    FILE *file = fopen(path, "rb");
    if (!file) return CBP_ERROR_IO;
    cbp_status status = read_file(file, data, size);
    fclose(file);
    return status;
}

cbp_status cbp_open(const char *path, int threads, cbp_model **model) {
    *model = NULL;
    uint8_t *data = NULL;
    size_t size = 0;
    cbp_status status = cbp_read_file(path, &data, &size);
    if (!status) status = cbp_open_memory(data, size, threads, model);
    free(data);
    return status;
}

static size_t pixels(const activation *a) { return (size_t)a->h * a->w; }

size_t cbp_input_size(const cbp_model *m) { return m->input->c * pixels(m->input); }

size_t cbp_output_size(const cbp_model *m) { return m->output->c * pixels(m->output); }

void cbp_run(cbp_model *m, const float *input, float *output) {
    const activation *in = m->input, *out = m->output;
    for (size_t c = 0; c < (size_t)in->c; c++)
        memcpy(in->data + c * in->plane, input + c * pixels(in), pixels(in) * sizeof(float));
    cbp_run_steps(m);
    for (size_t c = 0; c < (size_t)out->c; c++)
        memcpy(output + c * pixels(out), out->data + c * out->plane, pixels(out) * sizeof(float));
}

void cbp_close(cbp_model *m) {
    if (!m) return;
    cbp_stop_threads(m);
    cbp_free_all(m);
    free(m);
}

const char *cbp_status_text(cbp_status status) {
    switch (status) {
    case CBP_OK: return "no error";
    case CBP_ERROR_IO: return "the file cannot be read; check its path";
    case CBP_ERROR_DAMAGED: return "this is no intact .cbp file; copy or export it again";
    case CBP_ERROR_VERSION: return "the file's format is newer than this runtime; export the C folder again";
    case CBP_ERROR_UNSUPPORTED: return "the model has an operator or a size that this runtime lacks; use model.onnx";
    case CBP_ERROR_MEMORY: return "there is not enough memory; free some";
    case CBP_ERROR_THREADS: return "that many threads cannot be started; ask for 1 to 64, or 1 with CBP_NO_THREADS";
    }
    return "unknown status";
}
