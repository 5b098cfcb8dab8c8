"""The enumerations of codes.pxd, and the vector instructions that this processor runs."""

cdef extern from *:
    """
    #if defined(__GNUC__) && defined(__x86_64__)
    #define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #define HAS_AVX512 (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    #else
    #define HAS_AVX2 0
    #define HAS_AVX512 0
    #endif
    """
    bint HAS_AVX2
    bint HAS_AVX512


def supported_instruction_sets():
    """Return the builds that this processor can run, the fastest first."""
    if not HAS_AVX2:
        return ["portable"]
    return ["avx512", "avx2", "portable"] if HAS_AVX512 else ["avx2", "portable"]
