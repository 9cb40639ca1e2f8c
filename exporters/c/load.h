/* What cbp_open does to a zeroed model, for the programs that look at its plan. */
#ifndef CBP_LOAD_H
#define CBP_LOAD_H

#include "program.h"
#include "reading/file.h"

cbp_status cbp_load(cbp_model *m, const void *data, size_t size, cbp_options options, size_t longest);

void cbp_run_transformer(cbp_model *m, const float *input, float *output); /* cbp_run, for one of those */

#endif
