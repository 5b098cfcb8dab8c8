"""The enumerations of codes.pxd, and the vector instructions that this processor runs."""

cdef extern from *:
    """
    #ifdef __x86_64__
    #define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #define HAS_AVX512 (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    #else
    #define HAS_AVX2 0
    #define HAS_AVX512 0
    #endif
    """
    bint HAS_AVX2
    bint HAS_AVX512
    const char* BUILT_SETS


def supported_instruction_sets():
    """Return the builds that exist and that this processor can run, the widest first."""
    runs = {"avx512": HAS_AVX2 and HAS_AVX512, "avx2": HAS_AVX2, "portable": True}
    return [name for name in runs if runs[name] and name in BUILT_SETS.decode().split()]
