/* A libFuzzer target for all that opening or unpacking a .cbp does, and one run of what opens. fuzz.py builds and runs it. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "load.h"

enum { HEADER_SIZE = 32, STORED_START = 7, TOKENS = 5, MOST_INPUTS = 8, MOST_FLOATS = 1 << 16 }; /* a larger model is opened, but too slow to run */

static void put(uint8_t *at, uint64_t value, int size) {
    for (int i = 0; i < size; i++) at[i] = (uint8_t)(value >> 8 * i);
}

/* With the right size and checksum, so that a mutation reaches the checks behind them. */
static void reseal(uint8_t *file, size_t size) {
    uint32_t crc = 0xFFFFFFFF;
    put(file + 16, size, 8);
    const size_t head = file[28] | file[29] << 8, start = HEADER_SIZE + STORED_START;
    if (file[8] >= 4 && start + head + 4 <= size && file[HEADER_SIZE + 2] == 1) { /* one stored block: its Adler-32 */
        uint32_t low = 1, high = 0;
        for (size_t i = start; i < start + head; i++) low = (low + file[i]) % 65521, high = (high + low) % 65521;
        for (int i = 0; i < 4; i++) file[start + head + i] = (uint8_t)((high << 16 | low) >> (24 - 8 * i));
    }
    for (size_t i = 16; i < size; i++) {
        crc ^= file[i];
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320 : 0);
    }
    put(file + 12, ~crc, 4);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < HEADER_SIZE) return 0;
    uint8_t *file = memcpy(malloc(size), data, size);
    const cbp_options options = {1, data[12] & 1 ? CBP_FLOAT32 : CBP_AS_FILE, CBP_KERNELS_BEST};
    cbp_model *model;
    reseal(file, size);
    const cbp_status status = cbp_open_memory_tokens(file, size, options, TOKENS, &model);
    uint8_t *unpacked;
    cbp_unpack(file, size, "model.onnx", &unpacked, &size);
    free(file), free(unpacked);
    if (!status && model->arena_floats <= MOST_FLOATS) {
        float *input = calloc(cbp_input_size(model), sizeof *input);
        float *output = calloc(cbp_output_size(model), sizeof *output);
        const int32_t ids[TOKENS] = {1, 1, 1, data[13], 0}, *texts[MOST_INPUTS];
        for (int i = 0; i < MOST_INPUTS; i++) texts[i] = ids;
        cbp_run(model, input, output);
        if (cbp_input_count(model) <= MOST_INPUTS) cbp_run_tokens(model, texts, 1 + data[14] % TOKENS, output);
        free(input), free(output);
    }
    cbp_close(model);
    return 0;
}
