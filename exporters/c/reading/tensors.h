/* A tensor of the file, as pointers into its bytes. They are valid only while the model is being opened. */
#ifndef CBP_TENSORS_H
#define CBP_TENSORS_H

#include "../allocate.h"

enum { MAX_RANK = 8, MAX_LEVELS = 16 };

typedef enum { FLOAT32, FLOAT16, INT8, CODES, INT64, INT32, BOOL, FLOAT64, DIGITS } encoding;

typedef struct {
    encoding encoding;
    int rank, level_count, bits;
    int64_t shape[MAX_RANK], count, scale_count;
    float levels[MAX_LEVELS];
    bool half_scales, decoded; /* decoded data lies in the model's memory, and not in the file */
    const uint8_t *scales, *data;
    size_t size; /* of the data, in bytes */
} tensor;

uint64_t cbp_little_endian(const uint8_t *bytes, int size);
float cbp_float_at(const uint8_t *bytes, size_t index);
float cbp_tensor_value(cbp_model *m, const tensor *t, int64_t index);
float cbp_tensor_scale(const tensor *t, int64_t row);
int cbp_tensor_code(cbp_model *m, const tensor *t, int64_t index);

#endif
