/* Asks the CPU once which kernels it can run. Without CBP_DISPATCH, the compiler's flags have chosen. */
#include "run.h"
#include "variant.h"

#if defined(CBP_DISPATCH) && defined(__x86_64__)
#include <cpuid.h>
extern const byte_kernels cbp_byte_kernels_avx2, cbp_byte_kernels_avxvnni, cbp_byte_kernels_avx512;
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
#ifdef CBP_AVXVNNI
    unsigned features = 0, others; /* older compilers do not know its name */
    if (most == CBP_KERNELS_BEST && m->bytes == &cbp_byte_kernels_avx2 &&
        __get_cpuid_count(7, 1, &features, &others, &others, &others) && features >> 4 & 1)
        m->bytes = &cbp_byte_kernels_avxvnni;
#endif
    if (most == CBP_KERNELS_BEST && __builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl"))
        m->bytes = &cbp_byte_kernels_avx512, m->floats = &cbp_float_kernels_avx512;
#elif defined(CBP_DISPATCH)
    if (most == CBP_KERNELS_BEST && getauxval(AT_HWCAP) & HWCAP_ASIMDDP) m->bytes = &cbp_byte_kernels_dotprod;
#endif
    if (most == CBP_KERNELS_REFERENCE) m->bytes = &none;
}
