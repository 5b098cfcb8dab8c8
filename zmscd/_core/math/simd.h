/* The vector type of the tuned kernels: LANES doubles, as wide as the instruction set being built.
   Every operation treats its lanes alike, so a lane's result never depends on its neighbours. */
#ifndef ZMSCD_SIMD_H
#define ZMSCD_SIMD_H

#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#define X86(name) _mm512_##name##_pd
#elif defined(__AVX2__)
#define LANES 4
#define X86(name) _mm256_##name##_pd
#else
#define LANES 2
#if defined(__SSE2__)
#define X86(name) _mm_##name##_pd
#endif
#endif

/* For exp and log, since a call makes its caller save every vector register. */
#define ALWAYS_INLINE static inline __attribute__((always_inline))

/* Ask for n doubles that will soon be read. The processor does not foresee a jump to the next series. */
ALWAYS_INLINE void prefetch(const double *from, int64_t n) {
    for (int64_t i = 0; i < n && i < 512; i += 8) __builtin_prefetch(from + i);
}

#if LANES > 2
#include <immintrin.h>
#elif defined(X86)
#include <emmintrin.h> /* much quicker to compile */
#endif

/* Vectors are aligned, or those that the compiler puts on the stack would straddle cache lines. A loose one is
   aligned only like a double, so that any array of doubles can be read through it. */
typedef double vec __attribute__((vector_size(8 * LANES), may_alias));
typedef uint64_t vmask __attribute__((vector_size(8 * LANES), may_alias));
typedef double loose_vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
static inline vmask vbits(vec x) { return (vmask)x; }
static inline vec vfloat(vmask x) { return (vec)x; }
static inline vec splat(double x) { return x - (vec){0}; }
static inline vmask vless(vec a, vec b) { return (vmask)(a < b); }
static inline vmask vequal(vec a, vec b) { return (vmask)(a == b); }
static inline double lane(vec x, int i) { return x[i]; }

static inline vec vload(const double *from) { return *(const loose_vec *)from; }
static inline void vstore(double *to, vec x) { *(loose_vec *)to = x; }
static inline double *in_lane(const vec *x, int i) { return (double *)x + i; }
static inline vec vabs(vec x) { return vfloat(vbits(x) & 0x7fffffffffffffffULL); }
static inline vec vround(vec x) { return (x + 6755399441055744.0) - 6755399441055744.0; } /* below 2^51 */
static inline vec vkeep(vmask where, vec x) { return vfloat(where & vbits(x)); }

static inline vec vselect(vmask where, vec yes, vec no) {
#if LANES == 4
    return _mm256_blendv_pd(no, yes, vfloat(where));
#else
    return vfloat((where & vbits(yes)) | (~where & vbits(no)));
#endif
}

/* A set of lanes as a number, whose bit i stands for lane i; and back. */
static inline int lanes_of(vmask where) {
#if LANES == 8
    return _mm512_movepi64_mask((__m512i)where);
#elif defined(X86)
    return X86(movemask)(vfloat(where));
#else
    int lanes = 0;
    for (int i = 0; i < LANES; i++) lanes |= (lane(vkeep(where, splat(1)), i) > 0) << i;
    return lanes;
#endif
}

static inline vmask only_lanes(int lanes) {
    static const uint64_t bits[8] = {1, 2, 4, 8, 16, 32, 64, 128};
    return (vmask)((vbits(vload((const double *)bits)) & (uint64_t)lanes) != 0);
}

/* vmin and vmax give their second argument where either is NaN. */
#ifdef X86
static inline vec vmin(vec a, vec b) { return X86(min)(a, b); }
static inline vec vmax(vec a, vec b) { return X86(max)(a, b); }
static inline vec vsqrt(vec x) { return X86(sqrt)(x); }
#else
static inline vec vmin(vec a, vec b) { return vselect(vless(a, b), a, b); }
static inline vec vmax(vec a, vec b) { return vselect(vless(b, a), a, b); }
static inline vec vsqrt(vec x) {
    double roots[LANES];
    for (int i = 0; i < LANES; i++) roots[i] = sqrt(lane(x, i));
    return vload(roots);
}
#endif

/* a * b + c, for where it matters which product the compiler fuses. */
static inline vec vfma(vec a, vec b, vec c) {
#if LANES > 2
    return X86(fmadd)(a, b, c);
#else
    return a * b + c;
#endif
}

/* Entry t of a different array in each lane. */
static inline vec vgather(const double **rows, int64_t t) {
#if LANES == 8
    return (vec){rows[0][t], rows[1][t], rows[2][t], rows[3][t], rows[4][t], rows[5][t], rows[6][t], rows[7][t]};
#elif LANES == 4
    return (vec){rows[0][t], rows[1][t], rows[2][t], rows[3][t]};
#else
    return (vec){rows[0][t], rows[1][t]};
#endif
}

/* Entries t and t + 1, with half the loads. */
static inline void vgather_two(const double **rows, int64_t t, vec *two) {
#if LANES == 4
    vec even = _mm256_set_m128d(_mm_loadu_pd(rows[2] + t), _mm_loadu_pd(rows[0] + t));
    vec odd = _mm256_set_m128d(_mm_loadu_pd(rows[3] + t), _mm_loadu_pd(rows[1] + t));
    two[0] = _mm256_unpacklo_pd(even, odd), two[1] = _mm256_unpackhi_pd(even, odd);
#else
    two[0] = vgather(rows, t), two[1] = vgather(rows, t + 1);
#endif
}

#if LANES == 8 /* by halves, since lane after lane would be a long chain */
static inline double vsum(vec x) { return _mm512_reduce_add_pd(x); }
static inline double vlargest(vec x) { return _mm512_reduce_max_pd(x); }
#else
static inline double vsum(vec x) {
    double total = lane(x, 0);
    for (int i = 1; i < LANES; i++) total += lane(x, i);
    return total;
}

static inline double vlargest(vec x) {
    double top = lane(x, 0);
    for (int i = 1; i < LANES; i++) top = lane(x, i) > top ? lane(x, i) : top;
    return top;
}
#endif

/* The sums of four vectors, which share their shuffles. */
static inline void store_sums(double *to, vec a, vec b, vec c, vec d) {
#if LANES > 2
    vec ab = X86(unpacklo)(a, b) + X86(unpackhi)(a, b), cd = X86(unpacklo)(c, d) + X86(unpackhi)(c, d);
#endif
#if LANES == 8
    vec halves = _mm512_shuffle_f64x2(ab, cd, 0x88) + _mm512_shuffle_f64x2(ab, cd, 0xdd);
    halves = _mm512_shuffle_f64x2(halves, halves, 0xd8);
    _mm256_storeu_pd(to, _mm512_castpd512_pd256(halves) + _mm512_extractf64x4_pd(halves, 1));
#elif LANES == 4
    vstore(to, _mm256_blend_pd(ab, cd, 12) + _mm256_permute2f128_pd(ab, cd, 0x21));
#else
    to[0] = vsum(a), to[1] = vsum(b), to[2] = vsum(c), to[3] = vsum(d);
#endif
}

static inline vec vramp(void) {
    static const double steps[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    return vload(steps);
}

/* (exp(r) - 1 - r) / r^2 for |r| <= log(2) / 2, by Taylor's series in Estrin's order. */
static inline vec vexp_tail(vec r) {
    vec r2 = r * r, r4 = r2 * r2;
    vec low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    vec middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    vec high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600);
    return low + r4 * (middle + r4 * high);
}

/* exp(x) = 2^n (1 + rest), with x held between -700 and 700. */
ALWAYS_INLINE vec vexp_parts(vec x, vec *power) {
    const double rounder = 6755399441055744.0;
    vec bounded = vmin(splat(700), vmax(splat(-700), x));
    vec shifted = bounded * 1.4426950408889634 + rounder, n = shifted - rounder;
    vec r = (bounded - n * 0.693147180369123816490) - n * 1.90821492927058770002e-10;
    *power = vfloat((vbits(shifted) + 1023) << 52);
    return r + r * r * vexp_tail(r);
}

/* Exactly 0 below -700, so that no subnormal number slows what follows. */
ALWAYS_INLINE vec vexp(vec x) {
    vec power, rest = vexp_parts(x, &power);
    return vkeep(~vless(x, splat(-700)), power * (1 + rest));
}

ALWAYS_INLINE vec vexpm1(vec x) {
    vec power, rest = vexp_parts(x, &power);
    return (power - 1) + power * rest;
}

/* The biased n of x = 2^n (1 + f), where 1 + f is between the roots of 1/2 and 2. */
static inline vmask vexponent(vec x) { return (vbits(x) + (0x3ff0000000000000ULL - 0x3fe6a09e667f3bcdULL)) >> 52; }

ALWAYS_INLINE vec vlog_of_parts(vmask exponent, vec s) { /* s = f / (2 + f) */
    vec n = vfloat(exponent | 0x4330000000000000ULL) - (4503599627370496.0 + 1023);
    vec z = s * s, z2 = z * z, z4 = z2 * z2;
    vec low = (2. / 3 + z * (2. / 5)) + z2 * (2. / 7 + z * (2. / 9));
    vec high = (2. / 11 + z * (2. / 13)) + z2 * (2. / 15 + z * (2. / 17)) + z4 * (2. / 19);
    return n * 0.6931471805599453 + (2 * s + s * z * (low + z4 * high));
}

/* For positive normal numbers; 0 gives about -709. */
ALWAYS_INLINE vec vlog(vec x) {
    vmask exponent = vexponent(x);
    vec m = vfloat(vbits(x) - ((exponent - 1023) << 52));
    return vlog_of_parts(exponent, (m - 1) / (m + 1));
}

/* For x below 1e307. It takes f from x itself, which has the digits that 1 + x loses. */
ALWAYS_INLINE vec vlog1p(vec x) {
    vmask exponent = vexponent(1 + x);
    vec inverse = vfloat((2046 - exponent) << 52), f = x * inverse + (inverse - 1);
    return vlog_of_parts(exponent, f / (2 + f));
}

#endif
