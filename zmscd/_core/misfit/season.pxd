# The check for a season that is left in the residuals.
from libc.math cimport M_PI, NAN, cbrt, copysign, cos, isnan, log, log1p, sin, sqrt
from libc.stdint cimport int64_t

from zmscd._core.math.simd cimport LANES, splat, vec, vequal, vkeep, vload, vmask, vselect, vstore, vsum
from zmscd._core.misfit.blocks cimport Residuals, square_or_zero
from zmscd._core.misfit.steps cimport Series

cdef enum:
    MOST_PHASES = 64


cdef struct Season:
    double length
    int n_phases
    double cosine[MOST_PHASES]
    double sine[MOST_PHASES]


cdef struct Wave:
    double cosine, sine  # of the cycle in hand
    double cosines, sines, power  # over the closed cycles: the sums of those, and of their squares


cdef struct Cycles:
    double sums[MOST_PHASES]  # of the whitened residuals in each phase, and their number
    double sizes[MOST_PHASES]
    Wave sized, signs
    int64_t closed
    double place  # in the cycle that is still open, in phases


cdef inline void set_season(Season* season, double length) noexcept nogil:
    cdef int j
    season.length, season.n_phases = length, <int>min(length, MOST_PHASES)
    for j in range(season.n_phases):
        season.cosine[j] = cos(2 * M_PI * j / season.n_phases)
        season.sine[j] = sin(2 * M_PI * j / season.n_phases)


cdef inline double normal_score(double ratio, double above, double below) noexcept nogil:
    """Paulson's normal quantile of a variance ratio with these degrees of freedom."""
    cdef double root = cbrt(ratio), one = 2 / (9 * above), two = 2 / (9 * below)
    return ((1 - two) * root - (1 - one)) / sqrt(one + two * root * root)


cdef inline void close_cycle(Wave* wave) noexcept nogil:
    wave[0] = Wave(
        0, 0, wave.cosines + wave.cosine, wave.sines + wave.sine,
        wave.power + wave.cosine * wave.cosine + wave.sine * wave.sine,
    )


cdef inline double wave_departure(Wave wave, double cycles, double squares, double spare) noexcept nogil:
    """Set the cycles' common wave against their differences, and at least against white noise.

    With m cycles to spare for the differences, the ratio has the tail (1 + ratio/m)^(−m).
    """
    cdef double common = (wave.cosines * wave.cosines + wave.sines * wave.sines) / cycles
    cdef double ratio = common / max((wave.power - common) / (cycles - 1), squares / cycles)
    return spare * log1p(ratio / spare) / log(600.)


cdef inline double whiten(const Series* series, const Residuals* residuals) noexcept nogil:
    """Write the residuals less their lag-one correlation, and return the sum of their squares."""
    cdef double r = 1 - residuals.noise / residuals.variance, fresh = sqrt(1 - r * r)
    cdef vec x, before, squares = splat(0)
    cdef int64_t t
    vstore(series.whitened + series.n, splat(NAN))
    for t from 0 <= t < series.n by LANES:
        x, before = vload(series.residual + t) - residuals.centre, vload(series.residual + t - 1)
        x = vselect(vequal(before, before), x - r * (before - residuals.centre), fresh * x)
        vstore(series.whitened + t, x)
        squares += square_or_zero(x)
    return vsum(squares)


cdef inline void fold_cycles(Cycles* cycles, const Series* series, int n_phases) noexcept nogil:
    """Set only the phases' sums, for a season of a whole number of steps."""
    cdef vec e, sums, sizes
    cdef vmask seen
    cdef int64_t t
    cdef int j
    for j from 0 <= j < n_phases by LANES:
        sums = sizes = splat(0)
        for t from j <= t < series.n by n_phases:
            e = vload(series.whitened + t)
            seen = vequal(e, e)
            sums += vkeep(seen, e)
            sizes += vkeep(seen, splat(1))
        vstore(cycles.sums + j, sums)
        vstore(cycles.sizes + j, sizes)


cdef inline void follow_cycles(
    Cycles* cycles, const Season* season, const Series* series, double centre,
) noexcept nogil:
    cdef double stride = season.n_phases / season.length, place = 0.5 * stride, e, sign
    cdef Wave sized = Wave(0, 0, 0, 0, 0), signs = Wave(0, 0, 0, 0, 0)
    cdef int64_t t, closed = 0
    cdef int j
    for j in range(season.n_phases):
        cycles.sums[j], cycles.sizes[j] = 0, 0
    for t in range(series.n):
        j, e = <int>place, series.whitened[t]
        if not isnan(e):
            sign = copysign(1, series.residual[t] - centre)
            cycles.sums[j] += e
            cycles.sizes[j] += 1
            sized.cosine += e * season.cosine[j]
            sized.sine += e * season.sine[j]
            signs.cosine += sign * season.cosine[j]
            signs.sine += sign * season.sine[j]
        place += stride
        if place >= season.n_phases:
            place, closed = place - season.n_phases, closed + 1
            close_cycle(&sized)
            close_cycle(&signs)
    cycles.sized, cycles.signs, cycles.closed, cycles.place = sized, signs, closed, place


cdef inline double season_departure(
    const Season* season, const Series* series, const Residuals* residuals,
) noexcept nogil:
    """Find a season of any shape in the phases' means, and a smooth one as a wave that returns each cycle.

    Both work on the whitened residuals. Epidemics differ too much in size for that, so a second wave sees
    only the residuals' signs.
    """
    cdef Cycles found
    cdef double squares = whiten(series, residuals), total = 0, between = 0, seen = 0, evidence, least, x
    cdef bint smooth = season.n_phases >= 10
    cdef int j, used = 0
    if smooth or season.length != season.n_phases:
        follow_cycles(&found, season, series, residuals.centre)
    else:
        fold_cycles(&found, series, season.n_phases)
    for j in range(season.n_phases):
        if found.sizes[j]:
            total, between = total + found.sums[j], between + found.sums[j] * found.sums[j] / found.sizes[j]
            seen, used = seen + found.sizes[j], used + 1
    between, squares = between - total * total / seen, squares - total * total / seen
    if used < 2 or seen < 2 * used or not squares > 1e-9 * seen * residuals.variance:
        return 0
    x = max(squares - between, 1e-9 * squares) / (seen - used)
    evidence = normal_score(max(between, 0.) / (used - 1) / x, used - 1, seen - used) / 3.25
    evidence = min(evidence, (between - (used - 1) * x) / (0.04 * squares))
    if not smooth:
        return evidence
    cdef Wave sized = found.sized, signs = found.signs
    cdef int64_t cycles = found.closed
    # Signs are not centred, so they need whole cycles, few missing counts and no season that is fitted.
    least = 0.5 * seen  # a wave that explains everything has a squared sum of this times `squares`
    if cycles >= 4 and seen > 0.9 * series.n and not series.varies:
        x = (signs.cosines * signs.cosines + signs.sines * signs.sines) / (0.04 * least * seen)
        evidence = max(evidence, min(x, wave_departure(signs, cycles, 0.25 * seen, cycles - 1)))
    if found.place > 0.6 * season.n_phases:
        close_cycle(&sized)
        cycles += 1
    if cycles >= 3:  # the floor of white noise is worth about two more cycles
        x = (sized.cosines * sized.cosines + sized.sines * sized.sines) / (0.02 * least * squares)
        evidence = max(evidence, min(x, wave_departure(sized, cycles, squares, cycles + 1)))
    return evidence
