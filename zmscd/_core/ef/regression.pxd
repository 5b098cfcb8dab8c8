# Poisson regression of one series on its covariates, where the search for the coefficients starts.
from libc.math cimport exp, isnan
from libc.stdint cimport int64_t

from zmscd._core.blocks cimport coefficient_column
from zmscd._core.codes cimport MU
from zmscd._core.ef.series cimport PADDING, Series, set_log_scales, stopped, strided
from zmscd._core.math.newton cimport boxed_step
from zmscd._core.math.simd cimport LANES, loose_vec, splat, vec, vequal, vexp, vkeep, vload, vstore, vsum


cdef inline size_t regression_size(int n_covariates) noexcept nogil:
    cdef size_t k = n_covariates + 1
    return k * (2 * k + 8 + LANES * (k + 1) + PADDING)


cdef inline double set_scales(const Series* series, const double* gamma, double* out) noexcept nogil:
    """Write each step's scale, with 0 where the count is missing and past the end, and return their sum."""
    cdef vec value, total = splat(0)
    cdef int64_t t, block, blocks = (series.n + LANES - 1) // LANES
    set_log_scales(series, gamma, out)
    for block in range(blocks):
        value = vload(out + block * LANES)
        value = vkeep(vequal(value, value), vexp(value))
        vstore(out + block * LANES, value)
        total += value
    for t in range(series.n, series.n + PADDING):
        out[t] = 0
    return vsum(total)


cdef inline void set_residuals(
    const Series* series, const double* scales, double mean, double* out,
) noexcept nogil:
    cdef const double* y = series.y
    cdef int64_t t, n = series.n
    for t in range(n):
        out[t] = y[t] - mean * scales[t] if scales[t] > 0 else 0
    for t in range(n, n + PADDING):
        out[t] = 0


cdef inline void normal_equations(
    const Series* series, const double* weights, const double* residuals, double* g, double* H,
    double* work,
) noexcept nogil:
    """Set g = Σ residual·x and H = Σ weight·x·xᵀ, where x is 1 and then the covariates.

    The weights and residuals go on with PADDING zeros.
    """
    cdef int i, j, block, k = series.n_covariates + 1
    cdef loose_vec* sums = <loose_vec*>work
    cdef loose_vec* products = sums + k
    cdef double* columns = <double*>(sums + k * (k + 1))
    cdef vec weighted[PADDING]
    cdef vec total
    cdef const double* x
    cdef int64_t t, first = 0
    for j in range(k * (k + 1)):
        sums[j] = splat(0)
    for j in range(k * PADDING):
        columns[j] = j < PADDING
    while first < series.n and not stopped(series):
        for j in range(k - 1):
            x = series.covariates + first * (k - 1) + j
            if first + PADDING <= series.n:
                for block in range(PADDING // LANES):
                    vstore(columns + (j + 1) * PADDING + block * LANES, strided(x, block * LANES, k - 1))
            else:
                for t in range(series.n - first):
                    columns[(j + 1) * PADDING + t] = x[t * (k - 1)]
        for i in range(k):
            total = splat(0)
            for block in range(PADDING // LANES):
                t = block * LANES
                total += vload(columns + i * PADDING + t) * vload(residuals + first + t)
                weighted[block] = vload(columns + i * PADDING + t) * vload(weights + first + t)
            sums[i] += total
            for j in range(i + 1):
                total = products[i * k + j]
                for block in range(PADDING // LANES):
                    total += weighted[block] * vload(columns + j * PADDING + block * LANES)
                products[i * k + j] = total
        first += PADDING
    for i in range(k):
        g[i] = vsum(sums[i])
        for j in range(i + 1):
            H[i * k + j] = H[j * k + i] = vsum(products[i * k + j])


cdef inline void regress(
    const Series* series, double total, const double* held, double tolerance, double* gamma, double* work,
    double* scratch,
) noexcept nogil:
    """Move the free coefficients until a step gains less than `tolerance` times the `total` of the counts."""
    cdef int j, _iteration, k = series.n_covariates + 1
    cdef double* g = work
    cdef double* low = work + k
    cdef double* high = work + 2 * k
    cdef double* step = work + 3 * k
    cdef double* H = work + 5 * k
    cdef double* residuals = scratch + series.n + PADDING
    cdef double intercept = held[<int>MU], scales, gain
    for j in range(k):
        high[j] = 0.5 if isnan(held[coefficient_column(j - 1) if j else <int>MU]) else 0
        low[j] = -high[j]
    for _iteration in range(6 if tolerance > 1e-3 else 50):
        scales = set_scales(series, gamma, scratch)
        if not intercept > 0:
            intercept = total / scales
        set_residuals(series, scratch, intercept, residuals)
        normal_equations(series, scratch, residuals, g, H, work + k * (2 * k + 8))
        for j in range(k * k):
            H[j] *= intercept
        gain = boxed_step(k, H, g, low, high, step, H + k * k)
        intercept *= exp(step[0])
        for j in range(1, k):
            gamma[j - 1] += step[j]
        if gain < tolerance * total or stopped(series):
            break
