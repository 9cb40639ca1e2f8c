/* What all the rest stands on: allocations that are freed together, and giving up. */
#define _DEFAULT_SOURCE
#include <stdlib.h>
#ifdef __linux__
#include <sys/mman.h>
#include <unistd.h>
#endif

#include "internal.h"

_Noreturn void cbp_fail(cbp_model *m, cbp_status status) {
    m->status = status;
#ifdef __wasm__
    __attribute__((import_module("cbp"), import_name("fail"))) _Noreturn void throw_error(const char *text);
    throw_error(cbp_status_text(status));
#else
    longjmp(m->on_failure, 1);
#endif
}

/* Each block starts with a pointer to the one before it. */
void *cbp_allocate(cbp_model *m, size_t count, size_t size) {
    const size_t extra = sizeof(void *) + 63;
    void **block = count <= (SIZE_MAX - extra) / size ? calloc(1, count * size + extra) : NULL;
    if (!block) cbp_fail(m, CBP_ERROR_MEMORY);
    *block = m->allocations;
    m->allocations = block;
    char *start = (char *)(block + 1);
    return start + (-(uintptr_t)start & 63);
}

void cbp_free_all(cbp_model *m) {
    for (void **block = m->allocations, **before; block; block = before) {
        before = *block;
        free(block);
    }
}

/* Gives back the pages of the file that this step has repacked, or opening would hold the weights twice. */
void cbp_release_weights(const cbp_model *m, const step *s) {
    if (!m->owns_file || !s->tensor) return;
    for (const step *later = s + 1; later < m->steps + m->step_count; later++)
        if (later->tensor && later->tensor->data == s->tensor->data) return;
#ifdef __linux__
    const uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE), start = (uintptr_t)s->tensor->data;
    const uintptr_t first = ROUND_UP(start, page), end = (start + s->tensor->size) / page * page;
    if (first < end) madvise((void *)first, end - first, MADV_DONTNEED);
#endif
}
