/* cbp-run: raw little-endian NCHW floats in, logits out. With --length, each text is its inputs' int32s, one
 * input after another. Exits with 0, 1 for a fault, or 2 for bad input. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "cbp.h"

static const char usage[] =
    "usage: cbp-run MODEL.cbp INPUT.f32 OUTPUT.f32 [--repeat N] [--threads N] [--length TOKENS]\n"
    "               [--activations float32|int8] [--kernels best|basic|reference] [--describe]\n";

static int complain(int code, const char *path, const char *fault) {
    fprintf(stderr, "cbp-run: %s: %s\n", path, fault);
    return code;
}

static double milliseconds(void) {
    struct timespec now;
    timespec_get(&now, TIME_UTC);
    return (double)now.tv_sec * 1e3 + (double)now.tv_nsec / 1e6;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static long count_images(FILE *input, size_t floats) {
    long bytes = fseek(input, 0, SEEK_END) ? -1 : ftell(input), each = (long)(floats * sizeof(float));
    rewind(input);
    return bytes > 0 && bytes % each == 0 ? bytes / each : 0;
}

static int run_images(cbp_model *model, FILE *input, long images, const char *output_path, int repeat, size_t length) {
    size_t in_size = cbp_input_size(model), out_size = cbp_output_size(model);
    void *image = malloc(in_size * sizeof(float));
    const int32_t **texts = calloc(cbp_input_count(model), sizeof *texts);
    cbp_status status = CBP_OK;
    float *logits = malloc(out_size * sizeof(float));
    double *times = calloc(repeat, sizeof(double));
    FILE *output = fopen(output_path, "wb");
    int ok = image && texts && logits && times && output;
    for (size_t i = 0; ok && i < cbp_input_count(model); i++) texts[i] = (const int32_t *)image + i * length;
    for (long done = 0; ok && done < images; done++) {
        ok = fread(image, sizeof(float), in_size, input) == in_size;
        for (int i = 0; ok && i < repeat; i++) {
            double start = milliseconds();
            if (length) ok = !(status = cbp_run_tokens(model, texts, length, logits));
            else cbp_run(model, image, logits);
            times[i] += (milliseconds() - start) / (double)images;
        }
        ok = ok && fwrite(logits, sizeof(float), out_size, output) == out_size;
    }
    if (output && fclose(output)) ok = 0;
    if (ok && repeat > 1) {
        qsort(times, repeat, sizeof(double), ascending);
        printf("median %.3f ms, best %.3f ms per image\n", times[repeat / 2], times[0]);
    }
    free(image), free(texts), free(logits), free(times);
    if (status) return complain(2, "the input", cbp_status_text(status));
    return ok ? 0 : complain(1, output_path, "could not be written in full; check the path, the disk and the memory");
}

/* The word's place among the choices, or -1. */
static int choice(const char *word, const char *const choices[3]) {
    for (int i = 0; word && i < 3; i++)
        if (!strcmp(word, choices[i])) return i;
    return -1;
}

/* A line for each output's shape, and where the system tells it, one for the peak memory. */
static void describe(const cbp_model *model) {
    size_t shape[3];
    for (size_t i = 0, axes; (axes = cbp_output_shape(model, i, shape)); i++) {
        printf("output");
        for (size_t axis = 0; axis < axes; axis++) printf(" %zu", shape[axis]);
        puts("");
    }
    char line[256];
    FILE *status = fopen("/proc/self/status", "r");
    while (status && fgets(line, sizeof line, status))
        if (!strncmp(line, "VmHWM:", 6)) printf("peak %ld kB\n", atol(line + 6));
    if (status) fclose(status);
}

int main(int argc, char **argv) {
    const char *paths[3];
    int path_count = 0, repeat = 1, threads = 1, activations = CBP_AS_FILE, kernels = CBP_KERNELS_BEST, described = 0;
    int length = 0;
    for (int i = 1; i < argc; i++) {
        int *option = !strcmp(argv[i], "--repeat")    ? &repeat
                      : !strcmp(argv[i], "--threads") ? &threads
                      : !strcmp(argv[i], "--length")  ? &length
                                                      : NULL;
        if (!strcmp(argv[i], "--help")) return fputs(usage, stdout) < 0;
        if (option) {
            char *end = NULL;
            long value = i + 1 < argc ? strtol(argv[i + 1], &end, 10) : 0;
            if (value < 1 || value > 1000000 || *end) return complain(2, argv[i], "needs a number from 1 to 1000000");
            *option = (int)value, i++;
        } else if (!strcmp(argv[i], "--activations")) {
            if ((activations = choice(argv[++i], (const char *[]){"file", "float32", "int8"})) < 0)
                return fputs(usage, stderr), 2;
        } else if (!strcmp(argv[i], "--kernels")) {
            if ((kernels = choice(argv[++i], (const char *[]){"best", "basic", "reference"})) < 0)
                return fputs(usage, stderr), 2;
        } else if (!strcmp(argv[i], "--describe")) {
            described = 1;
        } else if (path_count++ < 3) {
            paths[path_count - 1] = argv[i];
        }
    }
    if (path_count != 3) return fputs(usage, stderr), 2;
    if (!*(const uint8_t *)&(uint32_t){1}) return complain(1, paths[1], "is little-endian, and this machine is not");

    cbp_model *model;
    cbp_status status = cbp_open_tokens(paths[0], (cbp_options){threads, activations, kernels}, length, &model);
    if (status) return complain(status == CBP_ERROR_MEMORY ? 1 : 2, paths[0], cbp_status_text(status));
    FILE *input = fopen(paths[1], "rb");
    long images = input ? count_images(input, cbp_input_size(model)) : 0;
    int code = images ? run_images(model, input, images, paths[2], repeat, length) : 2;
    if (!images)
        fprintf(stderr, "cbp-run: %s: must be a file of whole images, %zu floats each\n", paths[1],
                cbp_input_size(model));
    if (!code && described) describe(model);
    if (input) fclose(input);
    cbp_close(model);
    return code;
}
