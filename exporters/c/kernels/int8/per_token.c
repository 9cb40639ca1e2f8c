/* A transformer's layer, as cbp_reference_layer. Each panel of outputs is unpacked once, and meets all tokens. */
#include "../../tokens.h"
#include "products.h"

#if QUADS && !defined(CBP_NO_TRANSFORMERS)
typedef float reals __attribute__((vector_size(4 * QUADS)));

/* Past the last token, that one repeats. */
INLINE void multiply_tokens(const int count, const step *s, const lanes *w, int channel, int first, int tokens) {
    const operation *o = s->operation;
    const int outputs = o->weights.rows, pitch = last_size(o->in[1]);
    const float *rows[PIXELS];
    const uint8_t *x[PIXELS];
    lanes sums[PIXELS][VECTORS];
    UNROLL for (int i = 0; i < count; i++) {
        rows[i] = o->in[1]->data + MIN(first + i, tokens - 1) * pitch, x[i] = (const uint8_t *)(rows[i] + ROW_HEADER);
        UNROLL for (int v = 0; v < VECTORS; v++)
            sums[i][v] = load(o->row_sums + channel + v * QUADS) * all(CENTRE);
    }
    if (SMALL(&s->panels)) add_small_products(count, &s->panels, x, w, sums);
    else add_products(count, &s->panels, x, w, sums);
    for (int v = 0; v < VECTORS && channel < outputs; v++, channel += QUADS) {
        const reals levels = __builtin_convertvector(load(o->row_sums + channel), reals);
        const reals scale = (reals)load(s->scale + channel), bias = (reals)load(s->bias + channel);
        UNROLL for (int i = 0; i < count; i++) {
            if (first + i >= tokens) break;
            const reals sum = __builtin_convertvector(sums[i][v], reals);
            const reals y = (sum * rows[i][STEP] + levels * rows[i][LOW]) * scale + bias;
            float *to = o->out->data + (first + i) * outputs + channel;
            if (channel + QUADS <= outputs) memcpy(to, &y, sizeof y);
            else memcpy(to, &(reals[]){y}, (size_t)(outputs - channel) * sizeof *to);
        }
    }
}

void cbp_per_token(const step *s, int job, void *scratch) {
    const panels *p = &s->panels;
    const int count = CEIL_DIV(s->operation->weights.rows, PANEL), tokens = row_count(s->operation->out);
    for (int panel = share(count, job, s->jobs); panel < share(count, job + 1, s->jobs); panel++) {
        const lanes *w = unpack(p, (const lanes *)(const void *)(p->data + panel * p->bytes), scratch);
        for (int first = 0, left; (left = tokens - first) > 0;) {
            /* In tiles of PIXELS, and of FEW_PIXELS where that leaves none idle. */
            const bool few = left < FEW_PIXELS || (left % FEW_PIXELS == 0 && left < FEW_PIXELS * PIXELS);
            if (few || (int)PIXELS == FEW_PIXELS) multiply_tokens(FEW_PIXELS, s, w, panel * PANEL, first, tokens);
            else multiply_tokens(PIXELS, s, w, panel * PANEL, first, tokens);
            first += few ? FEW_PIXELS : PIXELS;
        }
    }
}
#endif
