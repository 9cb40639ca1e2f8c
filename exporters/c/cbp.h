/* Runs a .cbp model on its packed weights. Needs libc, libm and, unless CBP_NO_THREADS is defined, pthreads. */
#ifndef CBP_H
#define CBP_H

#include <stddef.h>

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
    CBP_ERROR_THREADS = 6
} cbp_status;

/* All allocation happens here. `threads` is 1 to 64. On an error, *model is NULL. */
cbp_status cbp_open(const char *path, int threads, cbp_model **model);

/* The same from memory, which needs no alignment and may be freed afterwards. */
cbp_status cbp_open_memory(const void *data, size_t size, int threads, cbp_model **model);

/* The floats in one image, and in its result. */
size_t cbp_input_size(const cbp_model *model);
size_t cbp_output_size(const cbp_model *model);

/* One normalised CHW image to its logits. A model runs one image at a time. */
void cbp_run(cbp_model *model, const float *input, float *output);

/* Accepts NULL. */
void cbp_close(cbp_model *model);

const char *cbp_status_text(cbp_status status);

#ifdef __cplusplus
}
#endif
#endif
