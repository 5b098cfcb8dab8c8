# The check for a season that is left in the residuals.
from libc.math cimport M_PI, cbrt, copysign, cos, isnan, log, log1p, sin, sqrt
from libc.stdint cimport int64_t

from zmscd._core.misfit.blocks cimport Residuals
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


cdef inline double season_departure(
    const Season* season, const Series* series, const Residuals* residuals,
) noexcept nogil:
    """Find a season of any shape in the phases' means, and a smooth one as a wave that returns each cycle.

    Both work on e, which is the residual less its lag-one correlation. Epidemics differ too much in size
    for that, so a second wave sees only the residuals' signs.
    """
    cdef double sums[MOST_PHASES]
    cdef int64_t sizes[MOST_PHASES]
    cdef double r = 1 - residuals.noise / residuals.variance, fresh = sqrt(1 - r * r), kept = fresh
    cdef double stride = season.n_phases / season.length, place = 0.5 * stride, before = 0, x, e
    cdef double total = 0, squares = 0, between = 0, evidence, least
    cdef Wave sized = Wave(0, 0, 0, 0, 0), signs = Wave(0, 0, 0, 0, 0)
    cdef bint smooth = season.n_phases >= 10
    cdef int64_t t, n = series.n, seen = 0, cycles = 0
    cdef int j, used = 0
    for j in range(season.n_phases):
        sums[j], sizes[j] = 0, 0
    for t in range(n):
        j, x = <int>place, series.residual[t] - residuals.centre
        if isnan(x):
            before, kept = 0, fresh
        else:
            e = kept * x - r * before
            sums[j], sizes[j], squares = sums[j] + e, sizes[j] + 1, squares + e * e
            before, kept = x, 1
            if smooth:
                x = copysign(1, x)
                sized.cosine += e * season.cosine[j]
                sized.sine += e * season.sine[j]
                signs.cosine += x * season.cosine[j]
                signs.sine += x * season.sine[j]
        place += stride
        if place >= season.n_phases:
            place, cycles = place - season.n_phases, cycles + 1
            close_cycle(&sized)
            close_cycle(&signs)
    for j in range(season.n_phases):
        if sizes[j]:
            total, between = total + sums[j], between + sums[j] * sums[j] / sizes[j]
            seen, used = seen + sizes[j], used + 1
    between, squares = between - total * total / seen, squares - total * total / seen
    if used < 2 or seen < 2 * used or not squares > 1e-9 * seen * residuals.variance:
        return 0
    x = max(squares - between, 1e-9 * squares) / (seen - used)
    evidence = normal_score(max(between, 0.) / (used - 1) / x, used - 1, seen - used) / 3.25
    evidence = min(evidence, (between - (used - 1) * x) / (0.04 * squares))
    if not smooth:
        return evidence
    # Signs are not centred, so they need whole cycles, few missing counts and no season that is fitted.
    least = 0.5 * seen  # a wave that explains everything has a squared sum of this times `squares`
    if cycles >= 4 and seen > 0.9 * n and not series.varies:
        x = (signs.cosines * signs.cosines + signs.sines * signs.sines) / (0.04 * least * seen)
        evidence = max(evidence, min(x, wave_departure(signs, cycles, 0.25 * seen, cycles - 1)))
    if place > 0.6 * season.n_phases:
        close_cycle(&sized)
        cycles += 1
    if cycles >= 3:  # the floor of white noise is worth about two more cycles
        x = (sized.cosines * sized.cosines + sized.sines * sized.sines) / (0.02 * least * squares)
        evidence = max(evidence, min(x, wave_departure(sized, cycles, squares, cycles + 1)))
    return evidence
