#ifndef CBP_PAIRED_H
#define CBP_PAIRED_H

#include "op.h"

/* cbp_convolve_s8, about ten times as fast. `scratch` has 32 words for each 16 weights of an output, or part of 16.
 * It reads up to 12 bytes past the weights. */
void cbp_convolve_paired(const cbp_op *op, uint32_t *scratch);

#endif
