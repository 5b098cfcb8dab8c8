# A log-linear regression of one series' past under normal priors, on vectors of steps.
from libc.math cimport fmax
from libc.stdint cimport int32_t
from libc.string cimport memset

from zmscd._core.alarms.state cimport Shape
from zmscd._core.math.simd cimport LANES, splat, vec, vexp, vlargest, vload, vmax, vmin, vstore, vsum

cdef enum:
    MOST_KNOTS = 11
    STEP_ARRAYS = 11

cdef struct Past:
    Py_ssize_t n  # steps
    Py_ssize_t padded  # to whole vectors, with steps that are not kept
    int dense  # columns of X
    int k  # all columns. Each further one is a shift: 1 before its knot, and 0 from there on
    int stride  # k, padded to whole vectors
    Py_ssize_t knots[MOST_KNOTS]  # rising
    double first  # the number of the first step
    double n_counts
    double n_kept
    double freedom  # that the fit uses up
    double slot_freedom  # and the slots' factors
    double drift  # the variance of an ordinary shift at a knot
    const int32_t* slots
    double* y  # 0 where missing
    double* exposure  # 0 where missing
    double* scale  # the exposure times the slot's factor
    double* kept
    double* logs  # of the counts for each unit of scale
    double* eta  # X·coefficients
    double* rate  # its exponential
    double* m
    double* weight
    double* pull  # the weight times the working response
    double* work
    double* X  # by columns
    double* coefficients
    double* priors  # their variances
    double* right
    double* earlier  # coefficients
    double* inverse  # the coefficients' covariance, k by stride


cdef inline object lay_out_past(Past* past, Shape shape):
    """Return the owner of its memory."""
    cdef Py_ssize_t n = shape.memory + LANES, k = 2 + 2 * shape.harmonics + MOST_KNOTS + shape.covariates
    owner = bytearray(((STEP_ARRAYS + k) * n + (4 + LANES + k) * k) * sizeof(double))
    cdef double* at = <double*><char*>owner
    past.y, past.exposure, past.scale, past.kept, past.rate = at, at + n, at + 2 * n, at + 3 * n, at + 4 * n
    past.m, past.weight, past.pull, past.work = at + 5 * n, at + 6 * n, at + 7 * n, at + 8 * n
    past.logs, past.eta, past.X = at + 9 * n, at + 10 * n, at + STEP_ARRAYS * n
    at = past.X + k * n
    past.coefficients, past.priors, past.right, past.earlier = at, at + k, at + 2 * k, at + 3 * k
    past.inverse = at + 4 * k
    return owner


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef vec even = splat(0), odd = splat(0)
    cdef Py_ssize_t t = 0
    while t + LANES < n:
        even += vload(a + t) * vload(b + t)
        odd += vload(a + t + LANES) * vload(b + t + LANES)
        t += 2 * LANES
    return vsum(even + odd + vload(a + t) * vload(b + t) if t < n else even + odd)


cdef inline void invert(double* A, int k, int stride) noexcept nogil:
    """By Gauss and Jordan, in place. A is positive definite, and its rows are padded with zeros."""
    cdef int i, j, p
    cdef double factor
    cdef double* pivots
    for p in range(k):
        pivots = A + p * stride
        factor, pivots[p] = 1 / pivots[p], 1
        for j from 0 <= j < stride by LANES:
            vstore(pivots + j, factor * vload(pivots + j))
        for i in range(k):
            if i != p:
                factor = A[i * stride + p]
                for j from 0 <= j < stride by LANES:
                    vstore(A + i * stride + j, vload(A + i * stride + j) - factor * vload(pivots + j))
                A[i * stride + p] = -factor * pivots[p]


cdef inline double set_means(Past* past) noexcept nogil:
    """Return the largest rise of a kept step's eta."""
    cdef Py_ssize_t t, first, last = past.padded
    cdef int j
    cdef double level = 0
    cdef vec eta, rise = splat(0)
    for j in range(past.k, past.dense - 1, -1):
        first = past.knots[j - past.dense - 1] if j > past.dense else 0
        level += past.coefficients[j] if j < past.k else 0
        for t in range(first, last):
            past.rate[t] = level
        last = first
    for t from 0 <= t < past.padded by LANES:
        eta = vload(past.rate + t)
        for j in range(past.dense):
            eta += past.coefficients[j] * vload(past.X + j * past.padded + t)
        eta = vmin(vmax(eta, splat(-200)), splat(200))
        rise = vmax(rise, vload(past.kept + t) * (eta - vload(past.eta + t)))
        vstore(past.eta + t, eta)
        eta = vexp(eta)
        vstore(past.rate + t, eta)
        vstore(past.m + t, vmin(vmax(eta * vload(past.scale + t), splat(1e-9)), splat(1e17)))
    return vlargest(rise)


cdef inline double settled(const Past* past, int j) noexcept nogil:
    """The share of a coefficient that the counts determine."""
    return fmax(1 - past.inverse[j * past.stride + j] / past.priors[j], 0)


cdef inline void multiply(const Past* past, const double* values, int first, double* out) noexcept nogil:
    """Set out[j] to the product of column j with the values, from the column `first` on."""
    cdef Py_ssize_t t = 0, rest
    cdef vec total = splat(0)
    cdef int j
    for j in range(first, past.dense):
        out[j] = dot(values, past.X + j * past.padded, past.padded)
    for j in range(past.dense, past.k):
        while t + LANES <= past.knots[j - past.dense]:
            total, t = total + vload(values + t), t + LANES
        out[j] = vsum(total)
        for rest in range(t, past.knots[j - past.dense]):
            out[j] += values[rest]


cdef inline void solve(Past* past, double longest) noexcept nogil:
    """Weighted least squares under the priors, but no eta rises by more than `longest`."""
    cdef Py_ssize_t t
    cdef int i, j, k = past.k, stride = past.stride
    cdef double* H = past.inverse
    cdef double rise
    memset(H, 0, k * stride * sizeof(double))
    for i in range(past.dense):
        for t from 0 <= t < past.padded by LANES:
            vstore(past.work + t, vload(past.weight + t) * vload(past.X + i * past.padded + t))
        multiply(past, past.work, i, H + i * stride)
    for i in range(k):
        for j in range(i, k):
            # Two shifts overlap up to the earlier knot, and the first column is 1.
            H[j * stride + i] = H[i * stride + j] = H[i * stride + j] if i < past.dense else H[i]
        H[i * stride + i] = H[i * stride + i] * (1 + 1e-9) + 1 / past.priors[i]
    multiply(past, past.pull, 0, past.right)
    invert(H, k, stride)
    past.freedom = 0
    for i in range(k):
        past.earlier[i], past.coefficients[i] = past.coefficients[i], 0
        for j in range(k):
            past.coefficients[i] += H[i * stride + j] * past.right[j]
        past.freedom += settled(past, i)
    rise = set_means(past)
    if rise > longest:
        for i in range(k):
            past.coefficients[i] += (1 - longest / rise) * (past.earlier[i] - past.coefficients[i])
        set_means(past)
