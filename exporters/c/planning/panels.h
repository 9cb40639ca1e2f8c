/* Chooses a layer's 8-bit kernel. */
#ifndef CBP_PANELS_H
#define CBP_PANELS_H

#include "bands.h"

row_store *cbp_plan_panels(cbp_model *m, step *s, layer *y); /* returns what fills its panels */

#endif
