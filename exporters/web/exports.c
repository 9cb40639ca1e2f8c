/* What cbp.js calls beside cbp.h. */
#include "cbp.h"

cbp_model *cbp_web_open(const void *data, size_t size, int activations) {
    cbp_model *model;
    return cbp_open_memory_with(data, size, (cbp_options){1, activations, CBP_KERNELS_BEST}, &model) ? NULL : model;
}
