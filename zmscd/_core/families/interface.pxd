# What a family provides.
from zmscd._core.math.draws cimport Random
from zmscd._core.math.simd cimport splat, vec, vload, vmax, vstore

cdef extern from *:
    const double IMPOSSIBLE "(-1e300)"  # log 0, in a form that vector arithmetic can carry

cdef struct Terms:
    # Arrays for log f and its derivatives. The two for derivatives may both be NULL.
    double* log_f
    double* by_log_lam
    double* by_a

cdef struct CountMoments:
    vec mean, variance, third, fourth  # the last three are central
    vec variance_by_a

# log f(y) at n intensities, in whole vectors. From y = 16 on, y need not be whole: tails integrate over it.
ctypedef void (*LogPmf)(double y, const double* lam, int n, double a, Terms out) noexcept nogil
ctypedef CountMoments (*MomentsOf)(vec lam, double a) noexcept nogil
ctypedef double (*Tail)(double k, double lam, double a) noexcept nogil
ctypedef double (*Kink)(double a) noexcept nogil
ctypedef double (*Draw)(Random* rng, double lam, double a) noexcept nogil

cdef struct Family:
    # A family's `describe` fills this in. What it leaves is NULL or 0.
    LogPmf log_pmf
    MomentsOf moments
    Tail tail  # P(Y > k); NULL if there is no closed form, and dispatch.pxd then sums f
    Kink kink  # the lam at which f is not smooth, or 0; NULL if there is never one
    # The variance is about lam·(1 + (a + own_a)·lam^power). This places nodes, starts and bounds.
    int power
    double own_a
    double lowest_a


cdef inline vec intensities_at(const double* lam, int j) noexcept nogil:
    return vmax(vload(lam + j), splat(1e-280))


cdef inline void store_scores(Terms out, int j, vec by_log_lam, vec by_a) noexcept nogil:
    vstore(out.by_log_lam + j, by_log_lam)
    vstore(out.by_a + j, by_a)


cdef inline CountMoments mixed_poisson_moments(vec lam, vec c2, vec c3, vec c4, vec c2_by_a) noexcept nogil:
    """The moments of a Poisson count whose mean is random, with the cumulants lam, c2, c3 and c4."""
    cdef vec variance = lam + c2
    return CountMoments(
        lam, variance, lam + 3 * c2 + c3, lam + 7 * c2 + 6 * c3 + c4 + 3 * variance * variance, c2_by_a,
    )
