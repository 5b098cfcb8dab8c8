"""Centre and scale each series' covariates, and find those that say nothing new or too little."""
from libc.math cimport INFINITY, fabs, fmax, fmin, isnan, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcmp, memcpy

import numpy as np

from zmscd._core.ef.series cimport SHORTEST, Series, effect, make_series, scratch_size, steps_of
from zmscd._core.ef.shrink cimport (
    AHEAD, Screen, count_events, factorize, mark_undetermined, measure_rows, place_screen, screen_size,
    shrunken_regression, trend_ahead, weigh, weight_of_zero,
)
from zmscd._core.math.simd cimport LANES, splat, vec, vequal, vkeep, vlargest, vload, vmax, vsum


cdef struct Range:
    double low, high, mean


cdef double standardize_column(
    const double* y, const double* x, int64_t n, int k, int64_t seen, bint centred, double* out,
    double* centre, double* scale,
) noexcept nogil:
    """Write one column, and return its new range: −1 if it is constant, which leaves zeros."""
    cdef double low = INFINITY, high = -INFINITY, total = 0, share = 1. / seen, size, unit, middle, value
    cdef int64_t t
    for t in range(n):
        if not isnan(y[t]):
            value = x[t * k]
            low = value if value < low else low
            high = value if value > high else high
            total += value * share
    size = fmax(fabs(low), fabs(high))
    middle = fmin(high, fmax(low, total)) if centred else 0
    if centred:
        size = fmax(high - middle, middle - low) if high - low > 1e-14 * size else 0
    unit, total = 1 / size if size > 1e-300 else 0, 0
    for t in range(n):
        value = 0 if isnan(y[t]) else (x[t * k] - middle) * unit
        out[t * k] = value
        total += value * value
    centre[0] = middle
    if not unit:
        return -1
    value = sqrt(seen / total)
    for t in range(n):
        out[t * k] *= value
    scale[0] = size / value
    return (high * unit - low * unit) * value


def standardize(
    const double[::1] counts, const int64_t[::1] offsets, const double[::1] log_exposure,
    const double[:, ::1] covariates, const unsigned char[::1] centred, double[:, ::1] held, bint shrink,
    double strength, const int[::1] stop,
):
    """Return the standardised covariates, and for each series the centres, scales, dropped and shrunk ones.

    `held` has a coefficient's value or NaN. It is taken to the new scale, and gains the dropped and shrunk.
    With a `strength` above 0 every free coefficient is shrunk, by that much.
    """
    cdef Py_ssize_t i, first, complete = 0, size = 0, n_series = offsets.shape[0] - 1
    cdef bint repeated
    cdef int j, p = covariates.shape[1]
    results = (
        np.empty((covariates.shape[0], p)), np.zeros((n_series, p)), np.ones((n_series, p)),
        np.zeros((n_series, p), dtype=np.bool_), np.zeros((n_series, p), dtype=np.bool_),
    )
    cdef double[:, ::1] out = results[0], centre = results[1], scale = results[2]
    cdef unsigned char[:, ::1] dropped = results[3].view(np.uint8), shrunk = results[4].view(np.uint8)
    cdef double[::1] memory = np.empty(screen_size(p)), scratch = np.empty(2 * scratch_size(offsets))
    cdef double[::1] gamma = np.empty(p)
    cdef Series series, steps = make_series(counts, log_exposure, out, stop)
    cdef Screen screen
    place_screen(&screen, p + 1, &memory[0], &scratch[0])
    with nogil:
        for i in range(n_series):
            first = offsets[i]
            series = steps_of(steps, first, offsets[i + 1])
            count_events(&screen, &series)
            screen.pinned[0] = not centred[i]
            # Complete series on one calendar have the same terms, which need to be worked out only once.
            repeated = 0 < series.n == screen.observed == complete and centred[i] == centred[i - 1]
            repeated = repeated and not memcmp(&covariates[first, 0], &covariates[offsets[i - 1], 0], size)
            complete, size = series.n * (series.n == screen.observed), series.n * p * sizeof(double)
            if repeated:
                memcpy(&out[first, 0], &out[offsets[i - 1], 0], size)
            for j in range(p):
                if repeated:
                    centre[i, j], scale[i, j] = centre[i - 1, j], scale[i - 1, j]
                else:
                    screen.span[j + 1] = -1 if not series.n else standardize_column(
                        series.y, &covariates[first, j], series.n, p, screen.observed, centred[i],
                        &out[first, j], &centre[i, j], &scale[i, j],
                    )
                held[i, j] *= scale[i, j]
                screen.pinned[j + 1] = screen.span[j + 1] < 0 or not isnan(held[i, j])
            if not repeated:
                measure_rows(&screen, &series)
            weigh(&screen, &series, weight_of_zero(&screen))
            factorize(&screen)
            for j in range(p):
                if screen.pinned[j + 1] and isnan(held[i, j]):
                    dropped[i, j], held[i, j] = True, 0
                shrunk[i, j] = strength > 0 and screen.positive > 0 and isnan(held[i, j])
            if not (screen.positive and (strength > 0 or shrink and screen.observed >= SHORTEST)):
                continue
            if not centred[i]:
                screen.pinned[0] = 0
                factorize(&screen)
            if strength > 0 or mark_undetermined(&screen, &series, &shrunk[i, 0]):
                shrunken_regression(
                    &screen, &series, &held[i, 0], &shrunk[i, 0], strength if strength > 0 else 1, &gamma[0],
                )
                for j in range(p):
                    if shrunk[i, j]:
                        held[i, j] = gamma[j]
    return results


def centre_observed(
    const double[::1] counts, const int64_t[::1] offsets, double[::1] values,
    const unsigned char[::1] centred,
):
    """Take from each series' values, in place, their mean where a count is observed; return the means."""
    cdef Py_ssize_t i, t, seen
    cdef double mean
    result = np.zeros(offsets.shape[0] - 1)
    cdef double[::1] means = result
    with nogil:
        for i in range(means.shape[0]):
            mean, seen = 0, 0
            for t in range(offsets[i], offsets[i + 1] if centred[i] else 0):
                if not isnan(counts[t]):
                    mean += values[t]
                    seen += 1
            mean /= max(seen, 1)
            for t in range(offsets[i], offsets[i + 1]):
                values[t] = 0 if isnan(counts[t]) else values[t] - mean
            means[i] = mean
    return result


cdef double chance_of_run(const double* y, int64_t n, int64_t run) noexcept nogil:
    """The beta-binomial chance of `run` more zeros after these counts; 1 if they have had as many before."""
    cdef int64_t t, zeros = 0, observed = 0, length = 0
    cdef double chance = 1
    for t in range(n):
        zeros += y[t] == 0
        observed += y[t] >= 0
        length = 0 if y[t] > 0 else length + (y[t] == 0)
        if length >= run:
            return 1
    for t in range(run):
        chance *= (zeros + 1. + t) / (observed + 2. + t)
        if chance < 1e-30:
            break
    return chance


def describe_counts(const double[::1] counts, const int64_t[::1] offsets, int64_t shortest_run):
    """Return four rows: the largest count, the number of zeros, their run at the end, and its chance."""
    cdef int64_t i, t, n, block, run
    cdef const double* y
    cdef vec largest, zeros, value
    result = np.zeros((4, offsets.shape[0] - 1))
    cdef double[:, ::1] rows = result
    with nogil:
        for i in range(rows.shape[1]):
            n, run, rows[3, i] = offsets[i + 1] - offsets[i], 0, 1
            if not n:
                continue
            y = &counts[offsets[i]]
            largest = splat(0)
            zeros = splat(0)
            for block in range(n // LANES):
                value = vload(y + block * LANES)
                largest = vmax(value, largest)
                zeros += vkeep(vequal(value, splat(0)), splat(1))
            rows[0, i], rows[1, i] = vlargest(largest), vsum(zeros)
            for t in range(n // LANES * LANES, n):
                rows[0, i], rows[1, i] = fmax(rows[0, i], y[t]), rows[1, i] + (y[t] == 0)
            while n and not y[n - 1] > 0:
                n -= 1
                run += y[n] == 0
            rows[2, i] = run
            if run >= shortest_run:
                rows[3, i] = chance_of_run(y, n, run)
    return result


cdef Range range_of_effect(const Series* series, const double* gamma) noexcept nogil:
    cdef double low = INFINITY, high = -INFINITY, total = 0, value
    cdef int64_t t, seen = 0
    for t in range(series.n):
        if not isnan(series.y[t]):
            value = effect(series, t, gamma)
            low, high, total, seen = min(low, value), max(high, value), total + value, seen + 1
    return Range(low, high, total / seen)


def effect_ranges(
    const double[::1] counts, const int64_t[::1] offsets, const double[:, ::1] covariates,
    const double[:, ::1] coefficients, const int64_t[::1] chosen, const int[::1] stop,
):
    """Return two rows for the chosen series: the lowest covariates·coefficients so far, and the highest to
    be expected in the next AHEAD steps, each less the mean so far.

    A straight line in time goes on, and the other covariates do nothing that they have not done before.
    """
    cdef Series series, steps = make_series(counts, None, covariates, stop)
    cdef double[::1] gamma = np.empty(covariates.shape[1])
    cdef double trend, ahead
    cdef Range whole, rest
    cdef bint trending
    cdef Py_ssize_t i, j
    result = np.empty((2, chosen.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(chosen.shape[0]):
            series = steps_of(steps, offsets[chosen[i]], offsets[chosen[i] + 1])
            whole = range_of_effect(&series, &coefficients[chosen[i], 0])
            trend, trending = 0, False
            for j in range(series.n_covariates):
                gamma[j], ahead = coefficients[chosen[i], j], trend_ahead(&series, j, AHEAD)
                if not isnan(ahead):
                    trend += fmax(gamma[j] * ahead, gamma[j] * trend_ahead(&series, j, 1))
                    gamma[j], trending = 0, True
            rest = range_of_effect(&series, &gamma[0]) if trending else whole
            out[0, i], out[1, i] = whole.low - whole.mean, trend + rest.high - whole.mean
    return result
