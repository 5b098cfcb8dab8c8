# Random variates. NumPy's own, where needed extended to the edges of their parameters.
from libc.math cimport exp, expm1, floor, log, log1p, sqrt

from zmscd._core.families.family cimport log_f0, positive_weight

# NumPy's header is not included, so that a kernel can use a family without linking to its sampler.
cdef extern from * nogil:
    """
    #include <stdint.h>
    typedef struct bitgen bitgen_t;
    double random_standard_uniform(bitgen_t *);
    double random_standard_normal(bitgen_t *);
    double random_standard_exponential(bitgen_t *);
    double random_standard_gamma(bitgen_t *, double);
    double random_beta(bitgen_t *, double, double);
    int64_t random_poisson(bitgen_t *, double);
    """
    ctypedef struct Random "bitgen_t":
        pass
    double uniform "random_standard_uniform"(Random* rng)
    double normal "random_standard_normal"(Random* rng)
    double exponential "random_standard_exponential"(Random* rng)
    double gamma "random_standard_gamma"(Random* rng, double shape)
    double beta "random_beta"(Random* rng, double a, double b)
    long long random_poisson(Random* rng, double mean)


cdef inline double poisson(Random* rng, double mean) noexcept nogil:
    cdef double z
    if mean < 1e10:
        return random_poisson(rng, mean)
    # NumPy's acceptance test loses its digits here, and the Cornish-Fisher error is below 1e-10.
    z = normal(rng)
    return floor(mean + sqrt(mean) * z + (z * z + 2) / 6)


cdef inline double log_of_gamma(Random* rng, double shape) noexcept nogil:
    """The log of a gamma variate, which does not underflow at a tiny shape."""
    if shape >= 1:
        return log(gamma(rng, shape))
    return log(gamma(rng, shape + 1)) - exponential(rng) / shape


cdef inline double unmodified_count(Random* rng, double lam, double d) noexcept nogil:
    return poisson(rng, lam if d <= 1e-14 else d * gamma(rng, lam / d))


cdef inline double positive_count(Random* rng, double lam, double d, double log_zero) noexcept nogil:
    """A draw from f given that it is not 0, without rejection.

    f counts clusters of logarithmic size that arrive at the rate −log f(0) in one unit of time.
    Draw the first cluster, given that it comes, and add an ordinary count for the time that is left.
    """
    cdef double left = 1 - log1p(uniform(rng) * expm1(log_zero)) / log_zero, size = 1
    if d > 1e-14:
        size += floor(exponential(rng) / -log1p(-exp(-uniform(rng) * log1p(d))))
    return size + (unmodified_count(rng, lam * left, d) if left > 0 else 0)


cdef inline double count(Random* rng, double lam, double omega, double d) noexcept nogil:
    cdef double log_zero
    if lam <= 0 or (omega > 0 and uniform(rng) < omega):
        return 0
    if omega >= 0:
        return unmodified_count(rng, lam, d)
    log_zero = log_f0(lam, d)
    if uniform(rng) >= -positive_weight(omega, log_zero) * expm1(log_zero):
        return 0
    return positive_count(rng, lam, d, log_zero)
