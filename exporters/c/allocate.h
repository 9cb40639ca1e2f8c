/* What all the rest stands on: allocations that are freed together, and giving up. */
#ifndef CBP_ALLOCATE_H
#define CBP_ALLOCATE_H

#ifndef __wasm__
#include <setjmp.h>
#endif
#include <stdbool.h>
#include <stdint.h>

#include "cbp.h"

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CEIL_DIV(a, b) (((a) + (b) - 1) / (b))
#define ROUND_UP(a, b) (CEIL_DIV(a, b) * (b))

/* A cbp_model starts with this, so these functions need to know no more of it. */
typedef struct {
#ifndef __wasm__
    jmp_buf on_failure;
#endif
    cbp_status status;
    void *allocations;
    bool owns_file; /* so its pages may be given back */
} cbp_memory;

_Noreturn void cbp_fail(cbp_model *m, cbp_status status); /* cbp_close then frees what had been allocated */
void *cbp_allocate(cbp_model *m, size_t count, size_t size); /* zeroed, and aligned to 64 bytes */
void cbp_free_all(cbp_model *m);
void cbp_release_pages(const void *data, size_t size); /* of memory that will not be read again */

static inline void intact(cbp_model *m, bool condition) {
    if (!condition) cbp_fail(m, CBP_ERROR_DAMAGED);
}

static inline void supported(cbp_model *m, bool condition) {
    if (!condition) cbp_fail(m, CBP_ERROR_UNSUPPORTED);
}

#endif
