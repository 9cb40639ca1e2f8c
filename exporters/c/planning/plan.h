/* From a graph to a program, in two passes. */
#ifndef CBP_PLAN_H
#define CBP_PLAN_H

#include "../program.h"
#include "../reading/file.h"

void cbp_lower(cbp_model *m, const graph *g); /* nodes to steps */
void cbp_plan(cbp_model *m);                  /* their weights, jobs and places in the arena */

#endif
