/* Entropy-coded weights. docs/format.md is the specification. */
#ifndef CBP_ENTROPY_H
#define CBP_ENTROPY_H

#include "tensors.h"

/* Gives `t` its data, as codes or as int8. `scratch` is allocated once, on first use. */
void cbp_decode(cbp_model *m, tensor *t, const uint8_t *coded, size_t size, void **scratch);

#endif
