# Random variates. NumPy's own, where needed extended to the edges of their parameters.
from libc.math cimport floor, log, sqrt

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
