/* Plans the steps for 8-bit activations. */
#ifndef CBP_QUANTIZE_H
#define CBP_QUANTIZE_H

#include "../program.h"

size_t cbp_quantize(cbp_model *m); /* returns the scratch floats that the steps need */

#endif
