/* The zlib format of RFC 1950 and 1951, in which a file's head is stored. */
#ifndef CBP_INFLATE_H
#define CBP_INFLATE_H

#include "../allocate.h"

/* `stored` must be one whole stream of exactly `size` bytes. */
void cbp_inflate(cbp_model *m, const uint8_t *stored, size_t stored_size, uint8_t *out, size_t size);

#endif
