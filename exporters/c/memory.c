#define _DEFAULT_SOURCE
#include <stdlib.h>
#ifdef __linux__
#include <sys/mman.h>
#include <unistd.h>
#endif

#include "allocate.h"

static cbp_memory *memory_of(cbp_model *m) { return (cbp_memory *)m; }

_Noreturn void cbp_fail(cbp_model *m, cbp_status status) {
    memory_of(m)->status = status;
#ifdef __wasm__
    __attribute__((import_module("cbp"), import_name("fail"))) _Noreturn void throw_error(const char *text);
    throw_error(cbp_status_text(status));
#else
    longjmp(memory_of(m)->on_failure, 1);
#endif
}

/* Each block starts with a pointer to the one before it. */
void *cbp_allocate(cbp_model *m, size_t count, size_t size) {
    const size_t extra = sizeof(void *) + 63;
    void **block = count <= (SIZE_MAX - extra) / size ? calloc(1, count * size + extra) : NULL;
    if (!block) cbp_fail(m, CBP_ERROR_MEMORY);
    *block = memory_of(m)->allocations;
    memory_of(m)->allocations = block;
    char *start = (char *)(block + 1);
    return start + (-(uintptr_t)start & 63);
}

void cbp_free_all(cbp_model *m) {
    for (void **block = memory_of(m)->allocations, **before; block; block = before) {
        before = *block;
        free(block);
    }
}

void cbp_release_pages(const void *data, size_t size) {
#ifdef __linux__
    const uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE), start = (uintptr_t)data;
    const uintptr_t first = ROUND_UP(start, page), end = (start + size) / page * page;
    if (first < end) madvise((void *)first, end - first, MADV_DONTNEED);
#else
    (void)data, (void)size;
#endif
}

const char *cbp_status_text(cbp_status status) {
    switch (status) {
    case CBP_OK: return "no error";
    case CBP_ERROR_IO: return "the file cannot be read; check its path";
    case CBP_ERROR_DAMAGED: return "this is no intact .cbp file; copy or export it again";
    case CBP_ERROR_VERSION: return "the file's format is newer than this runtime; export the C folder again";
    case CBP_ERROR_UNSUPPORTED: return "the model has an operator or a size that this runtime lacks; use model.onnx";
    case CBP_ERROR_MEMORY: return "there is not enough memory; free some";
    case CBP_ERROR_THREADS: return "that many threads cannot be started; ask for 1 to 64, or 1 with CBP_NO_THREADS";
    case CBP_ERROR_RANGES: return "the file has no ranges for 8-bit activations; export it with --activations int8";
    case CBP_ERROR_LENGTH: return "the text is empty, or too long for the model or for the room made at opening; cut it";
    case CBP_ERROR_TOKEN: return "a token or its position is beyond the model's tables; use the model's own tokenizer";
    case CBP_ERROR_NO_SUCH_FILE: return "it holds no file of that name, and none before format version 4; export it again";
    }
    return "unknown status";
}
