/* cbp-unpack MODEL.cbp [NAME]: writes one of the files that it holds to stdout, by default model.onnx. */
#include <stdio.h>
#include <stdlib.h>
#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

#include "reading/file.h"

int main(int argc, char **argv) {
    if (argc < 2 || argc > 3) return fputs("usage: cbp-unpack MODEL.cbp [NAME] > FILE\n", stderr), 2;
    uint8_t *data = NULL, *file = NULL;
    size_t size = 0;
    cbp_status status = cbp_read_file(argv[1], &data, &size);
    if (!status) status = cbp_unpack(data, size, argc > 2 ? argv[2] : "model.onnx", &file, &size);
    free(data);
    if (status) return fprintf(stderr, "cbp-unpack: %s: %s\n", argv[1], cbp_status_text(status)), 2;
#ifdef _WIN32
    _setmode(_fileno(stdout), _O_BINARY);
#endif
    const bool is_written = fwrite(file, 1, size, stdout) == size && !fflush(stdout);
    free(file);
    return is_written ? 0 : (fputs("cbp-unpack: the file could not be written in full; check the disk\n", stderr), 1);
}
