# Where the solver starts: moment estimates, sharpened by a grid search in ω and one in ρ.
from libc.math cimport isnan, log1p
from libc.stdint cimport int64_t

from zmscd._core.blocks cimport coefficients_of
from zmscd._core.codes cimport A, EXTRA, LOGNORMAL, MU, NEAR, OMEGA, RHO, SHAPE
from zmscd._core.ef.regression cimport set_residuals, set_scales
from zmscd._core.ef.series cimport PADDING, Series, Tally, is_scaled
from zmscd._core.families.dispatch cimport Dispersion, dispersion_power, rough_dispersion
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vequal, vexp, vkeep, vload, vlog1p, vmax, vmin, vramp, vstore, vsum,
)

cdef extern from *:
    """
    static const double RHO_GRID[16] = {
        0, .1, .2, .3, .4, .5, .58, .66, .73, .79, .84, .88, .91, .94, .96, .98,
    };
    """
    const double RHO_GRID[16]

cdef enum:
    BLOCK = 6
    LAGS = 3 * BLOCK


cdef struct Sample:
    double factorial[3]  # estimates of w·E u^j for Poisson counts, with w = 1 − ω
    double positive  # the share of counts above 0
    double noise  # the variance of a sample autocovariance
    int lags
    double covariance[LAGS]  # of y/s, at lags 1 and up


cdef inline void add_lags(
    Sample* sample, const Series* series, double mean, bint gaps, int lag,
) noexcept nogil:
    """Set BLOCK autocovariances from this lag on."""
    cdef const double* y = series.y
    cdef vec sums[BLOCK]
    cdef vec pairs[BLOCK]
    cdef vec here, term, level = splat(0)
    cdef int64_t t, block, blocks = max(series.n - lag - BLOCK + 1, 0) // LANES
    cdef double total, count, product
    cdef int j
    for j in range(BLOCK):
        sums[j] = splat(0)
        pairs[j] = splat(0)
    for block in range(blocks if gaps else 0):
        here = vload(y + block * LANES) - mean
        for j in range(BLOCK):
            term = here * (vload(y + block * LANES + lag + j) - mean)
            sums[j] += vkeep(vequal(term, term), term)
            pairs[j] += vkeep(vequal(term, term), splat(1))
    for block in range(0 if gaps else blocks):
        here = vload(y + block * LANES) - mean
        level += here
        for j in range(BLOCK):
            sums[j] += here * vload(y + block * LANES + lag + j)
    for j in range(BLOCK):
        total, count = vsum(sums[j] - mean * level), vsum(pairs[j]) if gaps else blocks * LANES
        for t in range(blocks * LANES, series.n - lag - j):
            product = (y[t] - mean) * (y[t + lag + j] - mean)
            if not isnan(product):
                total += product
                count += 1
        sample.covariance[lag + j - 1] = total / (count + lag + j)


cdef inline void plain_sample(Sample* sample, const Series* series, const Tally* tally) noexcept nogil:
    cdef int j
    for j in range(3):
        sample.factorial[j] = tally.sums[j] / tally.observed
    for j in range(sample.lags // BLOCK):
        add_lags(sample, series, sample.factorial[0], tally.last_gap > 0, 1 + j * BLOCK)


cdef inline void scaled_sample(
    Sample* sample, const Series* series, const Tally* tally, const double* gamma, double* scratch,
) noexcept nogil:
    cdef double* scales = scratch
    cdef double* residuals = scratch + series.n + PADDING
    cdef vec powers[3]
    cdef vec s, products, weights
    cdef int64_t t, block, blocks = (series.n + LANES - 1) // LANES
    cdef int j
    set_scales(series, gamma, scales)
    for j in range(3):
        powers[j] = splat(0)
    for block in range(blocks):
        s = vload(scales + block * LANES)
        powers[0] += s
        powers[1] += s * s
        powers[2] += s * s * s
    for j in range(3):
        sample.factorial[j] = tally.sums[j] / vsum(powers[j])
    set_residuals(series, scales, sample.factorial[0], residuals)
    for j in range(sample.lags):
        products = splat(0)
        weights = splat(0)
        for block in range(blocks):
            t = block * LANES
            products += vload(residuals + t) * vload(residuals + t + j + 1)
            weights += vload(scales + t) * vload(scales + t + j + 1)
        sample.covariance[j] = vsum(products) / (vsum(weights) + 1e-300)


cdef inline double moment_weight(const Sample* sample, double cv2) noexcept nogil:
    """1 − ω from factorial moments of a gamma intensity: two where cv2 is held, as for EAR, else three."""
    cdef const double* F = &sample.factorial[0]
    cdef double ratio
    if not F[1] > 0:
        return 2
    if isnan(cv2):
        ratio = max(1., min(1.9, F[2] * F[0] / (F[1] * F[1])))
        cv2 = (ratio - 1) / (2 - ratio)
    return F[0] * F[0] * (1 + cv2) / F[1]


cdef inline double search_weight(const Sample* sample, double cv2) noexcept nogil:
    """The 1 − ω, on a grid that spans the moment estimate, at which the share of zeros is the sample's."""
    cdef const double* F = &sample.factorial[0]
    cdef double low = sample.positive, gap = (min(1.3 * max(moment_weight(sample, cv2), low), 1.6) - low) / 7
    cdef double excess[8]
    cdef vec w, spread
    cdef int i
    for i in range(8 // LANES):
        w = low + gap * (vramp() + <double>(i * LANES))
        spread = vmax(w * (F[1] / (F[0] * F[0])) - 1, splat(1e-6)) if isnan(cv2) else splat(cv2)
        vstore(excess + i * LANES, w * (1 - vexp(-vlog1p(spread * F[0] / w) / spread)) - low)
    for i in range(1, 8):
        if excess[i] >= 0:
            return low + gap * (i - excess[i] / (excess[i] - excess[i - 1] + 1e-300))
    return low + 7 * gap


cdef inline double search_rho(const Sample* sample, bint poisson, double* signal) noexcept nogil:
    """Fit signal·ρ^lag to the autocovariances over a grid, leaning to a middling ρ where they say little.

    `signal` comes in as the value that Poisson counts would have, which for the others is only a ceiling.
    """
    cdef double total = signal[0], trust = 0.5 if poisson else 0
    cdef double least = total * (0.8 if poisson else 0.05), most = total * (1.5 if poisson else 1)
    cdef double losses[16]
    cdef double signals[16]
    cdef vec rho, power, cross, square, best, oddness
    cdef int i, j, chosen = 0
    for i in range(16 // LANES):
        rho = vload(RHO_GRID + i * LANES)
        power = splat(1)
        cross = splat(trust * total)
        square = splat(trust + 1e-3)
        for j in range(sample.lags):
            power *= rho
            cross += power * sample.covariance[j]
            square += power * power
        best = vmax(splat(least), vmin(splat(most), cross / square))
        oddness = (rho - 0.6) * (rho - 0.6) / (1.02 - rho)
        vstore(signals + i * LANES, best)
        vstore(losses + i * LANES, best * (best * square - 2 * cross) + poisson * sample.noise * oddness)
    for i in range(1, 16):
        chosen = i if losses[i] < losses[chosen] else chosen
    signal[0] = signals[chosen]
    return RHO_GRID[chosen]


cdef inline void moment_start(
    int process, int family, const Series* series, const Tally* tally, const double* held, double* theta,
    double* scratch,
) noexcept nogil:
    """Set the first six parameters, held or not; the coefficients are already in place."""
    cdef Sample sample
    cdef const double* F = &sample.factorial[0]
    cdef double w, mu, cv2 = held[<int>SHAPE], total, signal, rho
    cdef Dispersion dispersion = rough_dispersion(held[<int>A], family)
    cdef double a = dispersion.d0 + dispersion.d1
    # With a free, a weak signal that lasts long and a strong one that is soon gone can both solve the
    # equations. Only the longer lags tell them apart.
    sample.lags = BLOCK if a == 0 else LAGS
    if is_scaled(series):
        scaled_sample(&sample, series, tally, coefficients_of(theta), scratch)
    else:
        plain_sample(&sample, series, tally)
    sample.positive = 1 - <double>tally.zeros / tally.observed
    sample.noise = (F[1] + F[0] - F[0] * F[0]) * (F[1] + F[0] - F[0] * F[0]) / tally.observed
    if not isnan(held[<int>OMEGA]):
        w = min(1 - held[<int>OMEGA], 1 + 1 / (1 + F[0]))
    else:
        w = search_weight(&sample, cv2 if a == 0 else held[<int>OMEGA])
    mu = F[0] / w
    # The variance of λ that Poisson counts would need, over μ². The negative binomial shares it with a.
    total = max(w * F[1] / (F[0] * F[0]) - 1, 0.1 / tally.level)
    signal = total * F[0] * F[0]
    rho = search_rho(&sample, a == 0, &signal)
    cv2 = 0.8 * total + 0.2 * signal / (F[0] * F[0]) if a == 0 else min(0.9 * total, signal / (F[0] * F[0]))
    theta[<int>OMEGA], theta[<int>MU], theta[<int>RHO] = 1 - w, mu, rho
    theta[<int>SHAPE] = log1p(cv2) if process == LOGNORMAL else cv2
    theta[<int>A] = (total - cv2) / (1 + cv2) if dispersion_power(family) else (total - cv2) * mu
    theta[<int>EXTRA] = 0.5 if process == NEAR else 1
