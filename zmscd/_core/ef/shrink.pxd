# Which coefficients the counts cannot determine, and the shrunken values at which to hold them.
#
# A zero may be an excess zero, so it is mostly the positive counts that determine a regression. Each of them
# is given the weight 1, and the zeros a little. The regression is undetermined where some step has a leverage
# above 1 under those weights: its log scale is known less well than from one positive count of its own.
from libc.math cimport NAN, exp, fabs, isnan, log1p
from libc.stdint cimport int64_t

from zmscd._core.blocks cimport coefficient_column, linear_predictor, row_width
from zmscd._core.codes cimport MU
from zmscd._core.ef.regression cimport normal_equations, regress, regression_size
from zmscd._core.ef.series cimport PADDING, Series, log_scale
from zmscd._core.math.newton cimport solve_free
from zmscd._core.math.simd cimport LANES, splat, vec, vequal, vkeep, vless, vload, vmax, vsum

cdef enum:
    AHEAD = 12  # a trend must be determined this many steps past the end


cdef struct Screen:
    # Every array of k has the intercept first, and then the covariates.
    int k
    int64_t observed, positive
    double total  # of the counts
    double event_rate  # −log of the share of zeros
    double longest  # the largest squared length of a row of the design
    double* gram
    double* factor  # as `solve_free` leaves it
    double* pinned
    double* span  # the range of each covariate
    double* point
    double* solved
    double* work
    double* scratch  # four padded copies of the series


cdef inline size_t screen_size(int n_covariates) noexcept nogil:
    cdef size_t k = n_covariates + 1
    return k * (2 * k + 6) + row_width(0) + regression_size(n_covariates)


cdef inline void place_screen(Screen* screen, int k, double* memory, double* scratch) noexcept nogil:
    screen.k, screen.scratch = k, scratch
    screen.pinned, screen.span, screen.point = memory, memory + k, memory + 2 * k
    screen.solved, screen.gram = memory + 3 * k, memory + 4 * k
    screen.factor = screen.gram + k * k
    screen.work = screen.factor + k * k


cdef inline void count_events(Screen* screen, const Series* series) noexcept nogil:
    cdef int64_t t, whole = series.n // LANES * LANES
    cdef vec y, observed = splat(0), positive = splat(0), total = splat(0)
    for t from 0 <= t < whole by LANES:
        y = vload(series.y + t)
        observed += vkeep(vequal(y, y), splat(1))
        positive += vkeep(vless(splat(0), y), splat(1))
        total += vmax(y, splat(0))
    screen.observed, screen.positive = <int64_t>vsum(observed), <int64_t>vsum(positive)
    screen.total = vsum(total)
    for t in range(whole, series.n):
        screen.observed += series.y[t] >= 0
        screen.positive += series.y[t] > 0
        screen.total += series.y[t] if series.y[t] > 0 else 0
    screen.event_rate = -log1p(-screen.positive / (screen.observed + 1.))


cdef inline void measure_rows(Screen* screen, const Series* series) noexcept nogil:
    cdef const double* x
    cdef int64_t t
    screen.longest = 1
    for t in range(series.n):
        x = series.covariates + t * series.n_covariates
        screen.longest = max(screen.longest, linear_predictor(1, x, x, series.n_covariates))


cdef inline void weigh(Screen* screen, const Series* series, double zero_weight) noexcept nogil:
    cdef double* weights = screen.scratch
    cdef const double* y = series.y
    cdef int64_t t, n = series.n
    for t in range(n):
        weights[t] = (y[t] > 0) + zero_weight * (y[t] == 0)
    for t in range(n, n + PADDING):
        weights[t] = 0
    normal_equations(series, weights, weights, screen.point, screen.gram, screen.work)


cdef inline double weight_of_zero(const Screen* screen) noexcept nogil:
    """Zeros are worth one positive count where five would have been expected."""
    return min(0.2 * screen.event_rate, 0.8) if screen.positive else 1


cdef inline bint factorize(Screen* screen) noexcept nogil:
    """Pin the later of any collinear columns, and return whether there were some."""
    cdef int i, k = screen.k
    cdef bint collinear = False
    solve_free(k, screen.gram, screen.gram, screen.pinned, screen.solved, screen.factor)
    for i in range(k):
        if not screen.pinned[i] and not 1e-10 < 1 / (screen.factor[i * k + i] * screen.gram[i * k + i]) < 2:
            screen.pinned[i], collinear = 1, True
    if collinear:
        solve_free(k, screen.gram, screen.gram, screen.pinned, screen.solved, screen.factor)
    return collinear


cdef inline double leverage(const Screen* screen, double intercept, const double* x) noexcept nogil:
    cdef const double* L = screen.factor
    cdef double* z = screen.solved
    cdef double total = 0, rest
    cdef int i, j, k = screen.k
    for i in range(k):
        rest = x[i - 1] if i else intercept
        for j in range(i):
            rest -= L[i * k + j] * z[j]
        z[i] = rest
        total += rest * rest * L[i * k + i]
    return total


cdef inline double trend_ahead(const Series* series, int j, int64_t steps) noexcept nogil:
    """Covariate j so many steps past the end, if it is a straight line in time; else NaN."""
    cdef const double* x = series.covariates + j
    cdef int64_t t, first = 0, last = series.n - 1, stride = series.n_covariates
    cdef double slope, off
    while first < last and isnan(series.y[first]):
        first += 1
    while first < last and isnan(series.y[last]):
        last -= 1
    slope = (x[last * stride] - x[first * stride]) / (last - first)
    for t in range(first + 1, last):
        off = x[t * stride] - x[first * stride] - slope * (t - first)
        if series.y[t] >= 0 and fabs(off) > 0.2 * fabs(slope):  # so a date in years is straight enough
            return NAN
    return x[last * stride] + slope * (series.n - 1 - last + steps) if slope != 0 else NAN


cdef inline bint is_determined(Screen* screen, const Series* series) noexcept nogil:
    cdef int j, p = series.n_covariates
    cdef int64_t t
    cdef double worth = 1, trace
    for j in range(p):
        screen.point[j] = 0
    # No leverage is above the squared length of its row times this trace, which spares most series the work.
    trace = leverage(screen, 1, screen.point)
    for j in range(p):
        screen.point[j] = 1
        trace += leverage(screen, 0, screen.point)
        screen.point[j] = 0
    for t in range(series.n if screen.longest * trace > 1 else 0):
        if series.y[t] == 0 and leverage(screen, 1, series.covariates + t * p) > 1:
            return False
    for j in range(p):
        screen.point[j] = trend_ahead(series, j, AHEAD)
        if isnan(screen.point[j]):
            screen.point[j] = 0
    if 4 * screen.positive > 3 * screen.observed:  # with few zeros, the size of the counts tells as well
        worth = min(screen.total / screen.positive, 10.)
    return leverage(screen, 1, screen.point) <= worth


cdef inline bint mark_undetermined(Screen* screen, const Series* series, unsigned char* marks) noexcept nogil:
    """Pin and mark the least certain coefficients until the rest is determined. Return whether any were."""
    cdef int j, worst, p = series.n_covariates
    cdef double doubt, most
    cdef bint found = False
    while not is_determined(screen, series):
        worst, most = -1, 0
        for j in range(p):
            screen.point[j] = 0
        for j in range(p):
            if not screen.pinned[j + 1]:
                screen.point[j] = screen.span[j + 1]
                doubt = leverage(screen, 0, screen.point)  # the variance of its effect over its whole range
                screen.point[j], marks[j] = 0, doubt > 4
                if doubt > most:
                    worst, most = j, doubt
        if worst < 0:
            break
        marks[worst], found = True, True
        for j in range(p):
            screen.pinned[j + 1] += marks[j]
        factorize(screen)
    return found


cdef inline void shrunken_regression(
    Screen* screen, const Series* series, const double* held, const unsigned char* marks, double strength,
    double* gamma,
) noexcept nogil:
    """Poisson regression with `strength` made-up positive counts for each marked coefficient.

    They follow the regression without those coefficients, and are shared out by leverage as in Firth's
    method, so the result does not depend on how the covariates are coded.
    `held` has NaN for each to estimate.
    """
    cdef Series padded = series[0]
    cdef double* counts = screen.scratch + 2 * (series.n + PADDING)
    cdef double* log_exposure = counts + series.n + PADDING
    cdef double* row = screen.work
    cdef double exposure = 0, total = 0, share
    cdef int j, p = series.n_covariates
    cdef int64_t t
    weigh(screen, series, 1)
    row[<int>MU], screen.pinned[0] = NAN, 0
    for j in range(p):
        row[coefficient_column(j)], gamma[j] = 0 if marks[j] else held[j], 0 if isnan(held[j]) else held[j]
    regress(series, screen.total, row, 1e-6, gamma, row + row_width(p), screen.scratch)
    for j in range(p):
        row[coefficient_column(j)], screen.pinned[j + 1] = held[j], not marks[j]
    factorize(screen)
    for t in range(series.n):
        log_exposure[t] = log_scale(series, t, gamma)
        exposure += exp(log_exposure[t]) if series.y[t] >= 0 else 0
    for t in range(series.n):
        share = strength * leverage(screen, 1, series.covariates + t * p) / screen.event_rate
        counts[t] = series.y[t] + share * screen.total * exp(log_exposure[t]) / exposure
        log_exposure[t] = log1p(share) + (0 if series.log_exposure == NULL else series.log_exposure[t])
        total += counts[t] if series.y[t] >= 0 else 0
    padded.y, padded.log_exposure = counts, log_exposure
    regress(&padded, total, row, 1e-10, gamma, row + row_width(p), screen.scratch)
