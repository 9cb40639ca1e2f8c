/* What pooling is, whether the channels come first or last. */
#ifndef CBP_POOLS_H
#define CBP_POOLS_H

#include "../../program.h"
#include "vec.h"

INLINE vec combine(const bool max, vec a, vec b) {
    if (max) return vec_select((b > a) | (b != b), b, a); /* a NaN on either side stays, as in torch */
    return a + b;
}

/* How many of a window's taps count toward an average, along one axis. */
static inline int taps_counted(const window *w, bool with_padding, int axis, int side, int position) {
    int count = 0;
    for (int tap = 0; tap < w->size[axis]; tap++) {
        int at = position * w->stride[axis] + tap * w->dilation[axis] - w->before[axis];
        count += with_padding ? at < side + w->after[axis] : at >= 0 && at < side;
    }
    return count;
}

#endif
