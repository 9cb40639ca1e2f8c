/* A step's weights, from the file to the form that its kernel reads. */
#ifndef CBP_WEIGHTS_H
#define CBP_WEIGHTS_H

#include "../program.h"

void cbp_load_weights(cbp_model *m, step *s);
int32_t *cbp_load_byte_weights(cbp_model *m, step *s);

/* Gives back the pages of the file that this step has repacked, or opening would hold the weights twice. */
static inline void cbp_release_weights(const cbp_model *m, const step *s) {
    if (!s->tensor || !(m->memory.owns_file || s->tensor->decoded)) return;
    for (const step *later = s + 1; later < m->steps + m->step_count; later++)
        if (later->tensor && later->tensor->data == s->tensor->data) return;
    cbp_release_pages(s->tensor->data, s->tensor->size);
}

#endif
