/* Asks the CPU once which kernels it can run. Without CBP_DISPATCH, the compiler's flags have chosen. */
#include "run.h"
#include "variant.h"

#if defined(CBP_DISPATCH) && defined(__x86_64__)
extern const byte_kernels cbp_byte_kernels_avx2, cbp_byte_kernels_avx512;
extern const float_kernels cbp_float_kernels_avx2, cbp_float_kernels_avx512;
#elif defined(CBP_DISPATCH)
#include <sys/auxv.h>
extern const byte_kernels cbp_byte_kernels_dotprod;
#endif

void cbp_choose_kernels(cbp_model *m, cbp_kernels most) {
    static const byte_kernels none = {0};
    m->bytes = &cbp_byte_kernels, m->floats = &cbp_float_kernels;
#if defined(__x86_64__) && defined(__GNUC__)
    __builtin_cpu_init();
    m->permutes = __builtin_cpu_is("amd"); /* the gain has been measured on no other */
#endif
#if defined(CBP_DISPATCH) && defined(__x86_64__)
    if (most != CBP_KERNELS_REFERENCE && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        m->bytes = &cbp_byte_kernels_avx2, m->floats = &cbp_float_kernels_avx2;
    if (most == CBP_KERNELS_BEST && __builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl"))
        m->bytes = &cbp_byte_kernels_avx512, m->floats = &cbp_float_kernels_avx512;
#elif defined(CBP_DISPATCH)
    if (most == CBP_KERNELS_BEST && getauxval(AT_HWCAP) & HWCAP_ASIMDDP) m->bytes = &cbp_byte_kernels_dotprod;
#endif
    if (most == CBP_KERNELS_REFERENCE) m->bytes = &none;
}
