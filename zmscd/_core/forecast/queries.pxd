# What a forecast asks of a cell.
from libc.math cimport INFINITY, NAN, ceil, exp, fabs, floor, fmax, fmin, isnan, log, sqrt

from zmscd._core.codes cimport CDF, LOG_PMF, MEAN, PMF, PPF, RPS, SF, VARIANCE
from zmscd._core.families cimport negative_binomial
from zmscd._core.families.dispatch cimport log_f, upper_tail
from zmscd._core.families.marginal cimport log_marginal
from zmscd._core.forecast.cell cimport Cell, shift_of, tabulated
from zmscd._core.forecast.dynamics cimport with_moments
from zmscd._core.math.simd cimport LANES, splat, vkeep, vless, vload, vsum
from zmscd._core.processes.stationary cimport Stationary


cdef inline double log_of_components(const Cell* cell, double y) noexcept nogil:
    """log P(y), in logs throughout. Where negative weights win, a small share of the positive terms."""
    cdef double top = -INFINITY, total = 0, size = 0, term, k
    cdef int j
    for j in range(cell.n):
        k = y - shift_of(cell, j)
        if cell.weight[j] == 0 or k < 0:
            continue
        term = log(fabs(cell.weight[j])) + (
            log_f(k, cell.lam[j], cell.d[j], cell.family) if cell.general
            else negative_binomial.log_f(k, cell.lam[j], cell.d[j])
        )
        if term > top:
            total, size, top = total * exp(top - term), size * exp(top - term), term
        if term > -INFINITY:
            term = exp(term - top)
            total, size = total + (term if cell.weight[j] > 0 else -term), size + term
    return top + log(fmax(total, 1e-3 * size)) if size > 0 else -INFINITY


cdef inline double log_of_intensity(const Cell* cell, double y) noexcept nogil:
    """log P(y), by a quadrature that is centred on this count."""
    cdef double terms[2]
    cdef Stationary marginal
    cdef int i
    terms[1] = -INFINITY
    for i in range(cell.intensity.n):
        marginal = with_moments(cell.dynamics, cell.intensity.mean[i], cell.intensity.cv2[i])
        terms[i] = log(cell.intensity.weight[i]) + log_marginal(&marginal, y, cell.omega, cell.a, cell.family)
    if terms[1] == -INFINITY:
        return terms[0]
    return fmax(terms[0], terms[1]) + log(1 + exp(-fabs(terms[0] - terms[1])))


cdef inline double log_probability(Cell* cell, double y, double worth_walking) noexcept nogil:
    cdef double trusted = 1e-4 if cell.intensity else 1e-13, value
    if y < 0 or y != floor(y) or y == INFINITY or (y == 0 and cell.truncated):
        return -INFINITY
    if cell.summed and y < cell.filled:
        return log(cell.pmf[<int>y])
    if y == 0 and cell.zero > trusted:
        return log(cell.zero)
    if y > 0 and y < worth_walking and tabulated(cell, y):
        if cell.pmf[<int>y] > trusted:
            return log(cell.pmf[<int>y])
    if cell.intensity:
        return log_of_intensity(cell, y)
    value = log(cell.zero) if y == 0 else -INFINITY
    if y > 0 or (cell.unmodified and cell.zero < 1e-280):
        value = log_of_components(cell, y)
    return value if value > -INFINITY else log(1e-300)


cdef inline double components_above(const Cell* cell, double k, double* next_pmf) noexcept nogil:
    cdef double total = 0, f
    cdef int j
    next_pmf[0] = 0
    for j in range(cell.n):
        if cell.weight[j] == 0:
            continue
        total += cell.weight[j] * (
            upper_tail(k, cell.lam[j], cell.d[j], cell.family, &f) if cell.general
            else negative_binomial.tail(k - shift_of(cell, j), cell.lam[j], cell.d[j], &f)
        )
        next_pmf[0] += cell.weight[j] * f
    return fmin(fmax(total, 0), 1)


cdef inline double cdf(Cell* cell, double k) noexcept nogil:
    cdef double unused
    if k < 0 or k == INFINITY:
        return k > 0
    if k < 1:
        return cell.zero
    if tabulated(cell, k):
        return min(cell.cdf[<int>k], 1)
    return fmax(1 - components_above(cell, floor(k), &unused), cell.zero)


cdef inline double sf(Cell* cell, double k) noexcept nogil:
    cdef double total = 0, unused
    cdef int i
    if k < 0 or k == INFINITY:
        return k < 0
    if tabulated(cell, k) and cell.cdf[<int>k] < 1 - 1e-5:
        return 1 - cell.cdf[<int>k]
    if cell.summed and k < cell.filled:
        for i in range(<int>k + 1, cell.filled):
            total += cell.pmf[i]
    return total + components_above(cell, floor(k), &unused)


cdef inline double search_quantile(const Cell* cell, double q, double low) noexcept nogil:
    """Newton's method on whole numbers, kept inside a bracket. The quantile is known to be above `low`."""
    cdef double sd = sqrt(cell.variance), high = INFINITY, slope, gap
    cdef double k = fmax(floor(cell.mean + 0.55 * sd * log(q / (1 - q))), low + 1)
    cdef int attempt
    for attempt in range(400):
        gap = 1 - components_above(cell, k, &slope) - q
        if gap >= 0:
            high = k
        else:
            low = k
        if high - low <= fmax(1, 4e-16 * low):
            break
        k = ceil(k - gap / slope) if slope > 0 else NAN
        if k == high:
            k -= 1
        if high == INFINITY:
            k = fmin(fmax(k, low + 1), 2 * low + sd + 1) if attempt < 12 and slope > 0 else 2 * low + sd + 1
        elif not low < k < high or (attempt > 10 and attempt % 2):
            k = sqrt((low + 1) * high) if high > 16 * (low + 1) else 0.5 * (low + high)
        k = floor(k)
    return high


cdef inline double quantile(Cell* cell, double q, int* position) noexcept nogil:
    """The smallest k with P(Y <= k) >= q. The search through the table starts where the last one ended."""
    cdef int k = position[0]
    if q <= cell.zero or q >= 1:
        return 0 if q <= cell.zero else INFINITY
    if k and cell.cdf[k - 1] >= q:
        k = 0
    while k < cell.filled or tabulated(cell, k):
        if cell.cdf[cell.filled - 1] < q:
            k = cell.filled
            continue
        while k + LANES < cell.filled and cell.cdf[k + LANES - 1] < q:
            k += LANES
        position[0] = k
        if k + LANES <= cell.filled:  # counted, since a loop would seldom end where it was expected to
            return k + vsum(vkeep(vless(vload(cell.cdf + k), splat(q)), splat(1)))
        while cell.cdf[k] < q:
            k += 1
        return k
    position[0] = k
    return k if cell.spent else search_quantile(cell, q, k - 1 if k else 0)


cdef inline double squared_gap(Cell* cell, double k, double y) noexcept nogil:
    cdef double gap = cdf(cell, k) - (k >= y)
    return gap * gap


cdef inline double sum_of_gaps(
    Cell* cell, double y, double low, double high, double at_low, double at_high, double tolerance,
) noexcept nogil:
    """The sum of `squared_gap` over low <= k < high, by halving until a parabola fits it."""
    cdef double n = high - low, middle = floor(low + 0.5 * n), at_middle, bend
    if n <= 1 or middle <= low:
        return n * at_low
    at_middle = squared_gap(cell, middle, y)
    bend = at_middle - at_low - (at_high - at_low) * (middle - low) / n
    if fabs(bend) * n < tolerance and fabs(at_high - at_low) < 0.05:
        bend *= (n * n - 1) * n / (6 * (middle - low) * (high - middle))
        return n * at_low + 0.5 * (n - 1) * (at_high - at_low) + bend
    return (
        sum_of_gaps(cell, y, low, middle, at_low, at_middle, tolerance)
        + sum_of_gaps(cell, y, middle, high, at_middle, at_high, tolerance)
    )


cdef inline double ranked_probability_score(Cell* cell, double y) noexcept nogil:
    """The sum over k of (P(Y <= k) − [y <= k])²."""
    cdef double total = 0, gap, k = 0, end, sd = sqrt(cell.variance), tolerance = 3e-5 * (sd + 1)
    while k < cell.filled or tabulated(cell, k):
        gap = cell.cdf[<int>k] - (k >= y)
        total += gap * gap
        k += 1
        if 1 - cell.cdf[<int>k - 1] < (1e-6 if k > y else 1e-10):
            return total + fmax(y - k, 0)
    if cell.spent:
        return total + fmax(y - k, 0)
    if k < y:
        gap = squared_gap(cell, y - 1, y)
        total += gap + sum_of_gaps(cell, y, k, y - 1, squared_gap(cell, k, y), gap, tolerance)
        k = y
    end = ceil(fmax(k, cell.mean) + 100 * sd + 10)
    return total + sum_of_gaps(cell, y, k, end, squared_gap(cell, k, y), squared_gap(cell, end, y), tolerance)


cdef inline void answer(
    Cell* cell, int query, const double[:, :] asked, double[:, :] out, Py_ssize_t i, const int* stop,
) noexcept nogil:
    """Answer the questions in row i."""
    cdef Py_ssize_t j, n = out.shape[1]
    cdef int position = 0
    cdef double x
    for j in range(n):
        x = asked[i, j]
        if query == MEAN or query == VARIANCE:
            x = cell.mean if query == MEAN else cell.variance
        elif isnan(x) or stop[0]:
            pass
        elif query == PPF:
            x = quantile(cell, x, &position)
        elif query == LOG_PMF or query == PMF:
            x = log_probability(cell, x, (40. if cell.general else 400.) * n * (25 if cell.intensity else 1))
            x = exp(x) if query == PMF else x
        elif query == CDF:
            x = cdf(cell, x)
        elif query == SF:
            x = sf(cell, x)
        elif query == RPS:
            x = ranked_probability_score(cell, x)
        out[i, j] = x
