/* cbp-emit MODEL.cbp: the runtime's own 8-bit plan, as JSON. It runs on the host, and is no part of the firmware. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "load.h"

static const cbp_model *model;

static size_t place(const void *data) {
    return data ? (size_t)((const uint8_t *)data - (const uint8_t *)(model->arena + ALIGN)) : 0;
}

static void numbers(const char *name, const int32_t *values, size_t count) {
    printf("\"%s\":[", name);
    for (size_t i = 0; values && i < count; i++) printf("%s%" PRId32, i ? "," : "", values[i]);
    printf("],");
}

static void bytes(const char *name, const void *values, size_t count) {
    printf("\"%s\":\"", name);
    for (size_t i = 0; values && i < count; i++) printf("%02x", ((const uint8_t *)values)[i]);
    printf("\",");
}

static const char *kernel_name(cbp_kernel *kernel) {
#define NAME(name) if (kernel == cbp_##name##_s8) return #name;
    NAME(convolve) NAME(max_pool) NAME(average_pool) NAME(mean) NAME(resize) NAME(pointwise) NAME(curve)
    NAME(slope) NAME(gate) NAME(softmax) NAME(copy) NAME(flatten) NAME(shuffle)
    abort();
}

static void print_step(const step *s) {
    const cbp_op *op = &s->op;
    const cbp_window *w = &op->window;
#define MAP(name) \
    numbers(#name, (int32_t[]){(int32_t)place(op->name.data), op->name.c, op->name.h, op->name.w, op->name.zero}, 5);
#define LIST(owner, name, count) numbers(#name, owner->name, count);
#define NUMBER(name) printf("\"" #name "\":%" PRId32 ",", op->name);
    printf("{");
    MAP(in) MAP(out) MAP(other)
    LIST(w, size, 2) LIST(w, stride, 2) LIST(w, dilation, 2) LIST(w, before, 2) LIST(w, after, 2)
    LIST(op, offset, op->out.c) LIST(op, limit, op->out.c) LIST(op, multiplier, op->out.c) LIST(op, bias, op->out.c)
    LIST(op, numbers, s->number_count) LIST(op, start, 3) LIST(op, step, 3) LIST(op, spread, 2)
    NUMBER(groups) NUMBER(bits) NUMBER(shift) NUMBER(other_multiplier) NUMBER(low) NUMBER(high) NUMBER(wide)
    NUMBER(flag) NUMBER(first) NUMBER(channels)
    bytes("weights", op->weights, op->weights ? op->out.c * cbp_row_bytes(op) : 0);
    bytes("levels", op->levels, sizeof op->levels);
    bytes("table", op->table, 256);
    printf("\"kernel\":\"%s\"}", kernel_name(s->reference));
}

static void print_activation(const activation *a) {
    printf("{\"at\":%zu,\"channels\":%d,\"pixels\":%d,\"zero\":%d,\"wide\":%d,\"step\":%.17g}", place(a->data), a->c,
           a->h * a->w, a->zero, a->wide, a->step);
}

int main(int argc, char **argv) {
    cbp_model *m;
    cbp_status status =
        argc == 2 ? cbp_open_with(argv[1], (cbp_options){1, CBP_INT8, CBP_KERNELS_REFERENCE}, &m) : CBP_ERROR_IO;
    if (status) return fprintf(stderr, "cbp-emit: %s\n", cbp_status_text(status)), 1;
    model = m;
    printf("{\"arena\":%zu,\"input\":", (m->arena_floats - ALIGN) * sizeof(float));
    print_activation(m->input);
    printf(",\"outputs\":[");
    for (size_t i = 0; i < m->output_count; i++) printf("%s", i ? "," : ""), print_activation(m->outputs[i]);
    printf("],\"steps\":[");
    for (int i = 0; i < m->step_count; i++) printf("%s", i ? "," : ""), print_step(&m->steps[i]);
    puts("]}");
    cbp_close(m);
    return 0;
}
