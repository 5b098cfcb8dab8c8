# What a fitted model expects of each step, before it has seen any count, and the residuals from that.
from libc.math cimport NAN, ceil, exp, expm1, log, log1p, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from zmscd._core.families.dispatch cimport Dispersion, zero_rates
from zmscd._core.families.modified cimport modify
from zmscd._core.families.table cimport is_negative_binomial
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vequal, vexp, vexpm1, vlargest, vload, vmax, vmin, vramp, vselect, vsqrt, vstore, vsum,
)
from zmscd._core.processes.stationary cimport Stationary, log_density

cdef enum:
    MOST_KNOTS = 24
    NODES = 32
    STEP_ARRAYS = 7  # those of `Series` that point into the scratch space


cdef struct Model:
    Stationary process
    int family
    Dispersion dispersion
    double omega, a, r  # r is the intensity's lag-one correlation
    bint pooled, pauses  # whether it is mostly the panel's, and may switch off for a while


cdef struct Marginal:
    double lift  # the mean count over the mean intensity
    double positive  # P(Y > 0)


cdef struct Series:
    const double* y  # the first and the last are observed
    const double* log_scale  # NULL where s is 1 throughout
    const double* omega  # NULL where it is the model's throughout
    int64_t n
    bint varies  # whether the steps differ under the model; if not, the next four arrays have one entry
    double* mean  # E Y
    double* zero  # P(Y = 0)
    double* noise  # E Var(Y | u)
    double* signal  # the standard deviation of E(Y | u)
    double* residual  # the count's square root, or if the steps differ its Pearson residual; NaN if missing
    double* counts  # a copy of y just before `residual`, so that NaN stands on both sides of that
    double* whitened  # room for season.pxd


cdef inline vec vlog_density(const Stationary* process, vec x) noexcept nogil:
    """`log_density` less its value at the mode."""
    if process.lognormal:
        x = (x - process.location) / splat(process.sdlog)
        return -0.5 * x * x
    x = (x - process.location) / splat(process.q) - log(process.p)
    return -process.p * (vexpm1(x) - x)


cdef inline Marginal marginal_at(const Model* model, double log_s) noexcept nogil:
    """Integrate over log u by the trapezoid rule, from where the chance of a positive count vanishes."""
    cdef const Stationary* process = &model.process
    cdef double lam[NODES]
    cdef double rate[NODES]
    cdef double weight[NODES]
    cdef double mean = exp(log_s) * process.mu, width, low, high, mode = process.location
    cdef vec x, factor, zero, positive = splat(0), gain = splat(0)
    cdef int i
    cdef bint poisson = is_negative_binomial(model.family) and model.a == 0
    if model.omega >= 0 and poisson and not process.lognormal and process.q == 1:
        return Marginal(1 - model.omega, (model.omega - 1) * expm1(-process.p * log1p(mean / process.p)))
    if process.lognormal:
        low, high = mode - 4.5 * process.sdlog, mode + 4.5 * process.sdlog
    else:
        width, mode = 4.5 / sqrt(process.p) + 7 / process.p, mode + process.q * log(process.p)
        low, high = mode - process.q * width, mode + process.q * log1p(width)
        low, high = min(low, high), max(low, high)
    low = max(low, min(log(1e-4) - log_s, high - 12))
    width = (high - low) / NODES
    cdef double peak = width * exp(log_density(process, mode))
    for i from 0 <= i < NODES by LANES:
        x = low + (vramp() + (i + 0.5)) * width
        vstore(lam + i, vexp(x + log_s))
        vstore(weight + i, peak * vexp(vlog_density(process, x)))
    zero_rates(lam, NODES, model.a, model.family, rate)
    for i from 0 <= i < NODES by LANES:
        modify(model.omega, vload(rate + i), &factor, &zero)
        positive += vload(weight + i) * (1 - zero)
        gain += vload(weight + i) * (factor - 1) * vload(lam + i)
    if model.omega < -1e6:  # even the intensities below the first node give no zeros
        return Marginal(max(1 + vsum(gain) / mean, 1 / mean), 1)
    return Marginal(1 - model.omega if model.omega >= 0 else 1 + vsum(gain) / mean, min(vsum(positive), 1))


cdef inline void expect(
    Series* series, const Model* model, int64_t t, vec lam, vec omega, vec lift, vec positive,
) noexcept nogil:
    """Fill a vector of steps. The variance is exact for Poisson counts with ω >= 0, and else too high."""
    cdef vec mean = lift * lam
    cdef vec excess = (1 + model.process.cv2) * (model.dispersion.d1 + vmax(omega, splat(0))) * lam
    vstore(series.mean + t, mean)
    vstore(series.zero + t, 1 - positive)
    vstore(series.noise + t, mean * (1 + vmax(model.dispersion.d0 + excess, splat(0))))
    vstore(series.signal + t, mean * sqrt(model.process.cv2))


cdef inline void copy_padded(double* target, const double* source, int64_t n, double default) noexcept nogil:
    """Copy n values, or repeat the default if there is no source, and end with a vector of defaults."""
    cdef int64_t t
    if source != NULL:
        memcpy(target, source, n * sizeof(double))
    for t from (0 if source == NULL else n) <= t < n + LANES:
        target[t] = default


cdef inline void expect_varying(Series* series, const Model* model) noexcept nogil:
    """Interpolate the marginal distribution between knots that are evenly spaced in log s."""
    cdef Marginal knots[MOST_KNOTS]
    cdef double* log_scale = series.mean  # both are overwritten as they are used
    cdef double* omegas = series.zero
    cdef double first = 0 if series.log_scale == NULL else series.log_scale[0]
    cdef vec x, y, place, share, lift, positive, omega, lowest = splat(first), highest = splat(first)
    cdef int64_t t
    cdef int k
    copy_padded(log_scale, series.log_scale, series.n, first)
    copy_padded(omegas, series.omega, series.n, model.omega)
    for t from 0 <= t < series.n by LANES:
        y = vload(series.counts + t)
        x = vselect(vequal(y, y), vload(log_scale + t), splat(first))
        lowest, highest = vmin(lowest, x), vmax(highest, x)
        vstore(log_scale + t, x)
    cdef double low = -vlargest(-lowest), span = max(1e-9, vlargest(highest) - low)
    cdef int n_knots = <int>min(<double>MOST_KNOTS, ceil(2 * span) + 1)
    for k in range(n_knots):
        knots[k] = marginal_at(model, low + k * span / (n_knots - 1))
    for t from 0 <= t < series.n by LANES:
        x, omega = vload(log_scale + t), vload(omegas + t)
        place = (x - low) * ((n_knots - 1) / span)
        lift, positive = splat(knots[0].lift), splat(knots[0].positive)
        for k in range(1, n_knots):
            share = vmin(vmax(place - (k - 1.), splat(0)), splat(1))
            lift += share * (knots[k].lift - knots[k - 1].lift)
            positive += share * (knots[k].positive - knots[k - 1].positive)
        if series.omega != NULL:
            lift, positive = (1 - omega) * lift, (1 - omega) * positive
        expect(series, model, t, model.process.mu * vexp(x), omega, lift, positive)


cdef inline void describe_steps(Series* series, const Model* model, double* scratch) noexcept nogil:
    """Fill the series' arrays, for which `scratch` holds STEP_ARRAYS times n + LANES numbers."""
    cdef int64_t t, size = series.n + LANES
    cdef vec signal, deviation
    series.mean, series.zero, series.noise = scratch, scratch + size, scratch + 2 * size
    series.signal, series.counts, series.residual = scratch + 3 * size, scratch + 4 * size, scratch + 5 * size
    series.whitened = scratch + 6 * size
    series.varies = series.log_scale != NULL or series.omega != NULL
    copy_padded(series.counts, series.y, series.n, NAN)
    vstore(series.residual + series.n, splat(NAN))
    if series.varies:
        expect_varying(series, model)
        for t from 0 <= t < series.n by LANES:
            signal, deviation = vload(series.signal + t), vload(series.counts + t) - vload(series.mean + t)
            vstore(series.residual + t, deviation / vsqrt(vload(series.noise + t) + signal * signal + 1e-12))
        return
    cdef Marginal alike = marginal_at(model, 0)
    cdef vec lam = splat(model.process.mu)
    expect(series, model, 0, lam, splat(model.omega), splat(alike.lift), splat(alike.positive))
    for t from 0 <= t < series.n by LANES:
        vstore(series.residual + t, vsqrt(vload(series.counts + t)))
