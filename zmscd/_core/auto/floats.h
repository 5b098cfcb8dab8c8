/* The vector type of the automatic forecaster: FLOAT_LANES single-precision numbers, one for each class and series.
   It is twice as wide as the doubles of math/simd.h, and its logarithm and exponential are half as long. */
#ifndef ZMSCD_FLOATS_H
#define ZMSCD_FLOATS_H

#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__) && !defined(AT_MOST_8_FLOATS)
#define FLOAT_LANES 16
#define FLOAT_X86(name) _mm512_##name##_ps
#elif defined(__AVX2__)
#define FLOAT_LANES 8
#define FLOAT_X86(name) _mm256_##name##_ps
#else
#define FLOAT_LANES 4
#if defined(__SSE2__)
#define FLOAT_X86(name) _mm_##name##_ps
#endif
#endif

#if FLOAT_LANES > 4
#include <immintrin.h>
#elif defined(FLOAT_X86)
#include <emmintrin.h>
#endif

#define FLOAT_INLINE static inline __attribute__((always_inline))

/* Vectors are aligned, since one that straddles two cache lines is slow. */
typedef float floats __attribute__((vector_size(4 * FLOAT_LANES)));
typedef int32_t float_bits __attribute__((vector_size(4 * FLOAT_LANES)));
typedef uint32_t float_words __attribute__((vector_size(4 * FLOAT_LANES)));

FLOAT_INLINE floats every(float x) { return x - (floats){0}; }

/* `yes` in the lanes where a < b, and `no` in the others. */
FLOAT_INLINE floats if_less(floats a, floats b, floats yes, floats no) {
#if FLOAT_LANES == 16
    return _mm512_mask_blend_ps(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), no, yes);
#elif FLOAT_LANES == 8
    return _mm256_blendv_ps(no, yes, _mm256_cmp_ps(a, b, _CMP_LT_OQ));
#else
    float_bits where = a < b;
    return (floats)((where & (float_bits)yes) | (~where & (float_bits)no));
#endif
}

/* A bit for each lane. */
FLOAT_INLINE unsigned lanes_where_less(floats a, floats b) {
#if FLOAT_LANES == 16
    return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ);
#elif defined(FLOAT_X86)
    return FLOAT_X86(movemask)((floats)(a < b));
#else
    return (a[0] < b[0]) | (a[1] < b[1]) << 1 | (a[2] < b[2]) << 2 | (a[3] < b[3]) << 3;
#endif
}

FLOAT_INLINE int any_positive(floats x) { return lanes_where_less(every(0), x) != 0; }

/* least and greatest give their second argument where either is NaN. */
#ifdef FLOAT_X86
FLOAT_INLINE floats least(floats a, floats b) { return FLOAT_X86(min)(a, b); }
FLOAT_INLINE floats greatest(floats a, floats b) { return FLOAT_X86(max)(a, b); }
FLOAT_INLINE floats square_root(floats x) { return FLOAT_X86(sqrt)(x); }
/* Covariances decay geometrically over missing steps, and subnormal numbers are slow. */
static inline unsigned flush_subnormals(void) { unsigned old = _mm_getcsr(); _mm_setcsr(old | 0x8040); return old; }
static inline void restore_subnormals(unsigned old) { _mm_setcsr(old); }
#else
FLOAT_INLINE floats least(floats a, floats b) { return if_less(a, b, a, b); }
FLOAT_INLINE floats greatest(floats a, floats b) { return if_less(b, a, a, b); }
FLOAT_INLINE floats square_root(floats x) { return (floats){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])}; }
static inline unsigned flush_subnormals(void) { return 0; }
static inline void restore_subnormals(unsigned old) { (void)old; }
#endif

/* exp(x) = 2^n (1 + rest), for x between -69 and 69. Adding `rounder` leaves n, with its bias, in the low bits.
   The polynomial has the least relative error of its kind, 1.1e-7. */
FLOAT_INLINE floats parts_of_exponential(floats x, floats *power) {
    const float rounder = 12582912.0f + 127;
    floats shifted = x * 1.44269504f + rounder, r = x - (shifted - rounder) * 0.69314718f, r2 = r * r;
    *power = (floats)((float_words)shifted << 23);
    return r + r2 * ((0.49999232f + r * 0.16667114f) + r2 * (0.04189011f + r * 0.00831253f));
}

FLOAT_INLINE floats exponential(floats x) {
    floats power, rest = parts_of_exponential(x, &power);
    return power + power * rest;
}

/* exp(-rate) for a rate of 0 or more, but at least 1e-30. */
FLOAT_INLINE floats decay(floats rate) { return exponential(-least(rate, every(69))); }

/* The same, and 1 less it, with all its digits. */
FLOAT_INLINE floats decay_and_loss(floats rate, floats *loss) {
    floats power, rest = parts_of_exponential(-least(rate, every(69)), &power);
    *loss = (1 - power) - power * rest;
    return power + power * rest;
}

/* x = 2^n (1 + f), with 1 + f between the roots of 1/2 and 2. The sums are unsigned, since a free seat's
   lanes may hold any bits. */
FLOAT_INLINE floats power_of_two(floats x) {
    return __builtin_convertvector((float_bits)((float_words)x - 0x3f3504f3) >> 23, floats);
}

FLOAT_INLINE floats fraction(floats x) {
    return (floats)((((float_words)x - 0x3f3504f3) & 0x007fffff) + 0x3f3504f3) - 1;
}

FLOAT_INLINE floats log_of_parts(floats n, floats f) {
    floats f2 = f * f, low = (-0.499999916f + f * 0.333339502f) + f2 * (-0.250017553f + f * 0.199620718f);
    floats high = (-0.16570507f + f * 0.149179765f) + f2 * (-0.143075324f + f * 0.0873484836f);
    return (n * 0.69314718f + f) + f2 * (low + (f2 * f2) * high);
}

FLOAT_INLINE floats logarithm(floats x) { return log_of_parts(power_of_two(x), fraction(x)); }

/* The caller also gives x - 1, which keeps the digits that x loses near 1. */
FLOAT_INLINE floats log_near_one(floats x, floats x_less_one) {
    floats n = power_of_two(x);
    return log_of_parts(n, if_less(n * n, every(1), x_less_one, fraction(x)));
}

FLOAT_INLINE floats log_one_plus(floats x) {
    float_words power = ((float_words)(1 + x) - 0x3f3504f3) & 0xff800000;
    floats inverse = (floats)(0x3f800000 - power), f = x * inverse + (inverse - 1);
    return log_of_parts(__builtin_convertvector((float_bits)power >> 23, floats), f);
}

#endif
