/* A transformer's operations that have no vector kernel. */
#ifndef CBP_OPERATIONS_H
#define CBP_OPERATIONS_H

#include "../../tokens.h"

bool cbp_shape(operation *o); /* sets its output's shape. False where the inputs do not fit. */
void cbp_move(const operation *o, int part, int parts);
void cbp_compute(const operation *o, int part, int parts);
void cbp_reference_layer(const step *s, int job, void *scratch);

static inline bool is_renaming(const operation *o) { return o->kind <= OP_RESHAPE; }

/* One of `parts` even shares of the work. */
static inline void operate(const operation *o, int part, int parts) {
    if (!is_renaming(o) && o->out->count) (o->kind < OP_ELEMENTS ? cbp_move : cbp_compute)(o, part, parts);
}

/* All shapes for a text of this length, and the numbers that they depend on. Returns the first operation that fails. */
const operation *cbp_shape_all(transformer *t, int length);

#endif
