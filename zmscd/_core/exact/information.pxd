# Second-order approximations that guide the solver: the counts as an AR(1) in noise.
from libc.math cimport M_PI, cos, exp, fmax, fmin, log1p, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from zmscd._core.blocks cimport coefficient_column, row_width
from zmscd._core.codes cimport A, EXTRA, MU, OMEGA, RHO, SHAPE
from zmscd._core.exact.series cimport Series, level_at, n_columns, omega_at
from zmscd._core.exact.transitions cimport relative_stationary
from zmscd._core.families.dispatch cimport Dispersion, dispersion_power, rough_dispersion
from zmscd._core.families.space cimport Space, slope


cdef inline void add_outer(double* H, int k, const double* v, double weight) noexcept nogil:
    cdef int i, j
    for i in range(row_width(0)):
        for j in range(row_width(0)):
            H[i * k + j] += weight * v[i] * v[j]


cdef inline double mean_omega(const Series* series, const double* theta) noexcept nogil:
    cdef double total = 0
    cdef int64_t t
    if series.k_zero == 0:
        return theta[<int>OMEGA]
    for t in range(series.n):
        total += omega_at(series, theta, t)
    return total / series.n


cdef inline void guess_information(
    const Series* series, int process, int family, const double* theta, const Space* space, double n,
    double* H,
) noexcept nogil:
    """Whittle's information in the solver's coordinates, with terms for the mean and the share of zeros."""
    cdef int k = n_columns(series), first_zero = coefficient_column(series.k), i, j
    cdef Dispersion d = rough_dispersion(theta[<int>A], family)
    cdef int64_t t
    cdef double omega = fmax(mean_omega(series, theta), -1), mu = theta[<int>MU], rho = theta[<int>RHO]
    cdef double cv2 = relative_stationary(process, theta).cv2, signal = log1p(cv2), kept = 1 - fmax(omega, 0)
    cdef double by_shape = cv2 / (1 + cv2) * slope(space, SHAPE, theta[<int>SHAPE]) / theta[<int>SHAPE]
    cdef double by_a = slope(space, A, theta[<int>A]) * (1 if dispersion_power(family) else 1 / mu)
    cdef double extra_cv2 = d.d1 + d.d0 / mu, noise = (1 / mu + extra_cv2) / kept
    cdef double spread = cv2 + fmax(extra_cv2, 0), L = log1p(mu * spread) / spread, f0 = exp(-L)
    cdef double zero = fmin(fmax(omega + (1 - omega) * f0, 0.03), 0.999), x, cosine, gap, shape, spectrum
    cdef double v[6]
    memset(H, 0, k * k * sizeof(double))
    memset(v, 0, sizeof(v))
    for i in range(10):
        x = (i + 0.5) / 10
        cosine = cos(M_PI * x * x * x)
        gap = 1 - 2 * rho * cosine + rho * rho
        shape = (1 - rho * rho) / gap
        spectrum = signal * shape + noise
        v[<int>RHO] = (1 - rho) * signal * (2 * (cosine - rho) * shape - 2 * rho) / (gap * spectrum)
        v[<int>SHAPE], v[<int>A] = by_shape * shape / spectrum, by_a / (kept * spectrum)
        add_outer(H, k, v, 0.15 * n * x * x)
    memset(v, 0, sizeof(v))
    v[<int>OMEGA], v[<int>MU] = fmin((1 - omega) * f0 / zero, 1), 1
    add_outer(H, k, v, n / (signal * (1 + rho) / (1 - rho) + noise))
    v[<int>OMEGA], v[<int>MU] = -(1 - omega) * (1 - f0), -(1 - omega) * f0 * mu / (1 + mu * spread)
    x = (1 - omega) * f0 * (L - mu / (1 + mu * spread)) / spread
    v[<int>SHAPE], v[<int>A] = x * by_shape * (1 + cv2), x * by_a
    v[<int>MU] *= 1 - rho  # the level is known less well than independent zeros would have it
    add_outer(H, k, v, 0.7 * n / (zero * (1 - zero)))
    for i in range(k):
        H[i * k + i] += 0.02 * n if i == EXTRA else 0.3
    for t in range(series.n if series.k else 0):
        for i in range(series.k):
            for j in range(series.k):
                H[coefficient_column(i) * k + coefficient_column(j)] += (
                    series.X[t * series.k + i] * series.X[t * series.k + j] / (2 * signal + noise)
                )
    for t in range(series.n if series.k_zero else 0):
        # A logistic regression's information, less what the zeros of f hide.
        x = omega_at(series, theta, t)
        x = x * x * (1 - x) * (1 - f0) / (x + (1 - x) * f0)
        for i in range(series.k_zero):
            for j in range(series.k_zero):
                H[(first_zero + i) * k + first_zero + j] += (
                    x * series.Z[t * series.k_zero + i] * series.Z[t * series.k_zero + j]
                )


cdef inline double persistence(
    const Series* series, const double* theta, double rho, double* variance,
) noexcept nogil:
    """The score statistic for an AR(1) component with this ρ, and in `variance` its relative size."""
    cdef double n = 0, mean = 0, memory = 0, product = 0, square = 0, residual, weight
    cdef int64_t t
    for t in range(series.n):
        if series.y[t] == series.y[t]:
            n, mean = n + 1, mean + series.y[t] / level_at(series, theta, t)
    mean /= n
    for t in range(series.n):
        residual = series.y[t] / (mean * level_at(series, theta, t)) - 1 if series.y[t] == series.y[t] else 0
        product += residual * memory
        square += residual * residual
        memory = rho * memory + residual
    weight = 1 / (1 - rho * rho)
    # Taking out the mean lowers every autocovariance by about square/n².
    product += square / n * fmin(1 / (1 - rho), 0.5 * n)
    variance[0] = product / (n * weight * fmax(rho, 0.1))
    return product / (square + 1e-100) * sqrt(n / weight)
