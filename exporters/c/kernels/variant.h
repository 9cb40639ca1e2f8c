/* The vector kernels can be compiled several times, for several instruction sets. Each set's names get its suffix. */
#ifndef CBP_VARIANT_H
#define CBP_VARIANT_H

#include "../program.h"

#ifdef CBP_VARIANT
#define JOINED(name, suffix) name##_##suffix
#define SUFFIXED(name, suffix) JOINED(name, suffix)
#define cbp_byte_kernels SUFFIXED(cbp_byte_kernels, CBP_VARIANT)
#define cbp_channels SUFFIXED(cbp_channels, CBP_VARIANT)
#define cbp_convolve SUFFIXED(cbp_convolve, CBP_VARIANT)
#define cbp_dense SUFFIXED(cbp_dense, CBP_VARIANT)
#define cbp_depthwise SUFFIXED(cbp_depthwise, CBP_VARIANT)
#define cbp_elements SUFFIXED(cbp_elements, CBP_VARIANT)
#define cbp_float_kernels SUFFIXED(cbp_float_kernels, CBP_VARIANT)
#define cbp_linear SUFFIXED(cbp_linear, CBP_VARIANT)
#define cbp_per_token SUFFIXED(cbp_per_token, CBP_VARIANT)
#define cbp_permutes SUFFIXED(cbp_permutes, CBP_VARIANT)
#define cbp_plan_channels SUFFIXED(cbp_plan_channels, CBP_VARIANT)
#define cbp_plan_convolve SUFFIXED(cbp_plan_convolve, CBP_VARIANT)
#define cbp_plan_linear SUFFIXED(cbp_plan_linear, CBP_VARIANT)
#define cbp_rows SUFFIXED(cbp_rows, CBP_VARIANT)
#define cbp_signs SUFFIXED(cbp_signs, CBP_VARIANT)
#define cbp_slide SUFFIXED(cbp_slide, CBP_VARIANT)
#define cbp_tables SUFFIXED(cbp_tables, CBP_VARIANT)
#define cbp_winograd SUFFIXED(cbp_winograd, CBP_VARIANT)
#endif

extern const byte_kernels cbp_byte_kernels;
extern const float_kernels cbp_float_kernels;

/* A plan function divides a step into jobs, and returns the scratch floats it needs. */
size_t cbp_plan_convolve(step *s, int threads);
size_t cbp_plan_linear(step *s, int threads);
size_t cbp_plan_channels(step *s, int threads);
job_kernel cbp_convolve, cbp_linear, cbp_channels, cbp_elements, cbp_depthwise, cbp_permutes, cbp_signs, cbp_winograd;
job_kernel cbp_rows, cbp_slide, cbp_per_token;

#ifdef CBP_NO_TRANSFORMERS
#define FOR_TRANSFORMERS(kernel) NULL
#else
#define FOR_TRANSFORMERS(kernel) kernel
#endif

#endif
