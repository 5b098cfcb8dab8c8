/* A step is too long for the compiler's own limits on inlining, and each call would spill its registers.
   Only the bank includes this: a kernel with deeper calls would take many minutes to compile. */
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))
