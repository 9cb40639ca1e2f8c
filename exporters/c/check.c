/* cbp-check MODEL.cbp: prints "runs", the number of the node that the runtime refuses, or "refused". */
#include <stdio.h>
#include <stdlib.h>

#include "load.h"

int main(int argc, char **argv) {
    static cbp_model m;
    uint8_t *data = NULL;
    size_t size = 0;
    cbp_status status = argc == 2 ? cbp_read_file(argv[1], &data, &size) : CBP_ERROR_IO;
    if (!status) status = cbp_load(&m, data, size, (cbp_options){.threads = 1}, 0);
    if (status == CBP_ERROR_LENGTH) status = CBP_OK; /* it opens with a shorter one */
    free(data);
    cbp_free_all(&m);
    if (status && status != CBP_ERROR_UNSUPPORTED)
        return fprintf(stderr, "cbp-check: %s\n", cbp_status_text(status)), 1;
    if (status && m.lowering) printf("%d\n", m.lowering - 1);
    else puts(status ? "refused" : "runs");
    return 0;
}
