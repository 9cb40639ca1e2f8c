/* From a graph to a program, in two passes. */
#ifndef CBP_PLAN_H
#define CBP_PLAN_H

#include "../program.h"
#include "../reading/file.h"

void cbp_lower(cbp_model *m, const graph *g); /* nodes to steps */
void cbp_plan(cbp_model *m);                  /* their weights, jobs and places in the arena */

bool cbp_is_transformer(const graph *g);
void cbp_plan_transformer(cbp_model *m, const graph *g, size_t longest); /* both passes, for one of those */

/* Allocates the arena and the threads' scratch. Without `home`, each activation has a place of its own. */
void cbp_lay_out(cbp_model *m, activation **home, size_t margin, size_t scratch);

#endif
