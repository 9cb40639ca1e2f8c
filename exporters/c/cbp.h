/* Runs a .cbp model on its packed weights. Needs libc, libm and, unless CBP_NO_THREADS is defined, pthreads. */
#ifndef CBP_H
#define CBP_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct cbp_model cbp_model;

typedef enum {
    CBP_OK = 0,
    CBP_ERROR_IO = 1,
    CBP_ERROR_DAMAGED = 2,
    CBP_ERROR_VERSION = 3,
    CBP_ERROR_UNSUPPORTED = 4,
    CBP_ERROR_MEMORY = 5,
    CBP_ERROR_THREADS = 6,
    CBP_ERROR_RANGES = 7,
    CBP_ERROR_LENGTH = 8,
    CBP_ERROR_TOKEN = 9,
    CBP_ERROR_NO_SUCH_FILE = 10
} cbp_status;

/* By default 8 bits if the file has calibrated ranges or holds a transformer, and else float. */
typedef enum { CBP_AS_FILE, CBP_FLOAT32, CBP_INT8 } cbp_activations;

/* The most that may be used. CBP_KERNELS_BASIC stops at AVX2, or at NEON without dot products. */
typedef enum { CBP_KERNELS_BEST, CBP_KERNELS_BASIC, CBP_KERNELS_REFERENCE } cbp_kernels;

typedef struct {
    int threads;
    cbp_activations activations;
    cbp_kernels kernels;
} cbp_options;

/* All allocation happens here. `threads` is 1 to 64. On an error, *model is NULL. */
cbp_status cbp_open(const char *path, int threads, cbp_model **model);

/* The same from memory, which needs no alignment and may be freed afterwards. */
cbp_status cbp_open_memory(const void *data, size_t size, int threads, cbp_model **model);

cbp_status cbp_open_with(const char *path, cbp_options options, cbp_model **model);
cbp_status cbp_open_memory_with(const void *data, size_t size, cbp_options options, cbp_model **model);

/* The floats in one image, and in its result. Several outputs lie one after another. */
size_t cbp_input_size(const cbp_model *model);
size_t cbp_output_size(const cbp_model *model);

/* Fills in one output's shape without the batch, and returns its number of axes: 0 past the last output. */
size_t cbp_output_shape(const cbp_model *model, size_t index, size_t shape[3]);

/* One normalised CHW image to its logits. A model runs one image at a time. */
void cbp_run(cbp_model *model, const float *input, float *output);

/* A text model, with room for `longest` tokens. With 0, and in the functions above, it is the file's own limit. */
cbp_status cbp_open_tokens(const char *path, cbp_options options, size_t longest, cbp_model **model);
cbp_status cbp_open_memory_tokens(const void *data, size_t size, cbp_options options, size_t longest, cbp_model **model);

size_t cbp_input_count(const cbp_model *model);

/* One text to its outputs. Each input has `length` numbers: the ids, the attention mask, and for some models the token
 * types. `output` has room for cbp_output_size floats, and cbp_output_shape then tells what they hold. */
cbp_status cbp_run_tokens(cbp_model *model, const int32_t *const *inputs, size_t length, float *output);

/* Accepts NULL. */
void cbp_close(cbp_model *model);

/* One of the files that a .cbp holds, such as "model.onnx", for another runtime. It works for every model, also those
 * that cbp_open refuses. The caller gives *file to free(). On an error it is NULL. */
cbp_status cbp_unpack(const void *data, size_t size, const char *name, uint8_t **file, size_t *file_size);

const char *cbp_status_text(cbp_status status);

#ifdef __cplusplus
}
#endif
#endif
