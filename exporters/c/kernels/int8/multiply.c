/* Convolutions as byte products. A job takes a band of rows, and for each panel of outputs unpacks its weights once.
 * A tile of PIXELS pixels then meets the panel, one quad of input bytes at a time. */
#include "products.h"

#if QUADS
typedef struct {
    const uint8_t *corner; /* what the band's first pixel reads first */
    size_t across, down;   /* bytes from pixel to pixel */
    size_t first, end;     /* the band's pixels, counted in the output */
} band;

INLINE void multiply_band(const int count, const step *s, band b, const lanes *w, int channel, int outputs) {
    const size_t channels = s->op.out.c, width = s->op.out.w;
    finisher f[VECTORS];
    UNROLL for (int v = 0; v < VECTORS; v++) f[v] = finisher_for(&s->op, channel + v * QUADS, outputs - v * QUADS);
    for (size_t pixel = b.first, column = 0; pixel < b.end; pixel += count) {
        const uint8_t *x[PIXELS];
        lanes sums[PIXELS][VECTORS];
        UNROLL for (int i = 0; i < count; i++) {
            x[i] = b.corner + column * b.across;
            if (pixel + i + 1 < b.end && ++column == width) column = 0, b.corner += b.down; /* else the last repeats */
            UNROLL for (int v = 0; v < VECTORS; v++) sums[i][v] = f[v].offset;
        }
        if (SMALL(&s->panels)) add_small_products(count, &s->panels, x, w, sums);
        else if (WIDENED(&s->panels)) add_widened_products(&s->panels, x, w, sums);
        else add_products(count, &s->panels, x, w, sums);
        UNROLL for (int v = 0; v < VECTORS; v += 2)
            UNROLL for (int i = 0; i < count; i++)
                if (pixel + i < b.end) finish_two(f + v, (pixel + i) * channels, sums[i] + v);
    }
}

static void multiply(const step *s, int job, void *scratch) {
    const panels *p = &s->panels;
    const cbp_op *op = &s->op;
    const int each = op->out.c / op->groups, per_group = CEIL_DIV(each, PANEL);
    const portion own = portion_of(s, job, 1, per_group * op->groups);
    const int top = own.top, bottom = own.bottom;
    const size_t size = 1 + WIDENED(p), down = p->pitch * op->window.stride[0] * size;
    uint8_t *padded = (uint8_t *)scratch + p->unpacked_bytes;
    if (p->pads) copy_padded(s, top, bottom, padded);
    if (WIDENED(p)) padded = widen_bytes(padded, p->padded_bytes);
    for (int panel = own.first; panel < own.end; panel++) {
        const int group = panel / per_group, first = panel % per_group * PANEL;
        const lanes *w = unpack(p, (const lanes *)(const void *)(p->data + panel * p->bytes), scratch);
        const band b = {(p->pads ? padded : op->in.data + top * down) + size * group * (op->in.c / op->groups),
                        size * op->in.c * op->window.stride[1], down, (size_t)top * op->out.w,
                        (size_t)bottom * op->out.w};
        if (b.end - b.first == 1) multiply_band(1, s, b, w, group * each + first, each - first);
        else multiply_band(PIXELS, s, b, w, group * each + first, each - first);
    }
}

const byte_kernels cbp_byte_kernels = {
    .lanes = QUADS, .panel = PANEL, .centre = CENTRE, .multiply = multiply, .depthwise = cbp_depthwise,
    .per_token = FOR_TRANSFORMERS(cbp_per_token),
#if QUADS >= 8
    .winograd = cbp_winograd,
#endif
#if PAIRED_BYTES
    .signs = cbp_signs, .widens = true,
#elif QUADS == 16
    .permutes = cbp_permutes,
#endif
};
#else
const byte_kernels cbp_byte_kernels = {0};
#endif
