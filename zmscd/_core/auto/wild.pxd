# Counts and covariates that are too far beyond a series' past to be believed at once.
from libc.math cimport NAN, fmax, fmin, pow
from libc.stdint cimport int64_t, uint8_t

from zmscd._core.auto.rows cimport JUMP, LESSER_JUMP, WILD

cdef extern from *:
    # A count is wild above a multiple of the largest so far, to which a few units are added. The multiple is
    # the cube of how far that one was above the mean, so lumpy demand has room, within these bounds.
    const double LEAST_MULTIPLE "8.", MOST_MULTIPLE "100.", FEW_UNITS "10."
    const double FEW_COUNTS "8."  # after only so many positive ones, the multiple is twice as large
    const double LENIENCE "3."  # each wild count multiplies it, so that a size which recurs is believed
    const double SAME_SIZE "100."  # two wild counts in a row within this factor are a jump
    # A lesser jump starts with a count of so many times the largest plus as many units, and takes a few such.
    const float LEAP "2.f", N_LEAPS "3.f"
    const float SETTLED "30.f"  # positive counts that must precede it, and within which it may fall back
    const double HIGHEST_RATE "1e36"  # that a float holds with room to spare
    const float STRAY_RANGES "20.f"  # a covariate is wild so many ranges beyond its own

cdef struct Sizes:  # in the order of `Memory`
    float n_positive
    float largest, mean  # of the positive counts, at an exposure of 1
    float n_wild
    float wild, wild_age  # the latest wild count, and the steps since
    float earlier_wild, earlier_age  # the one before, and the steps between the two
    float suspect  # the latest, at an exposure of 1, until the next positive count says whether it was a jump
    float leap, n_leaps  # the first count of the present run of such counts, and its length
    float first_age  # the steps since the first positive count
    float n_strays, strays_in_a_row  # steps with a wild covariate


cdef inline bint is_wild(
    double y, double largest, double mean, double n_positive, double n_wild,
) noexcept nogil:
    if y <= LEAST_MULTIPLE * (largest + FEW_UNITS):
        return False
    cdef double lumps = (largest + 1) / (mean + 1)
    cdef double multiple = fmin(fmax(lumps * lumps * lumps, LEAST_MULTIPLE), MOST_MULTIPLE)
    return y > multiple * (1 + FEW_COUNTS / n_positive) * pow(LENIENCE, n_wild) * (largest + FEW_UNITS)


cdef inline bint is_too_large(const Sizes* s, double y, double exposure) noexcept nogil:
    return s.n_positive and is_wild(y, s.largest * exposure, s.mean * exposure, s.n_positive, s.n_wild)


cdef inline bint confirms_jump(const Sizes* s, double y, double exposure) noexcept nogil:
    """Tell whether the last positive count was wild and this one is of its size."""
    cdef double suspect = s.suspect * exposure
    if not suspect or y > SAME_SIZE * suspect:
        return False
    return y * SAME_SIZE > suspect and y * y > suspect * (s.largest * exposure + FEW_UNITS)


cdef inline bint leaps(Sizes* s, float rate, float unit) noexcept nogil:
    """Tell whether this count is the last of a few in a row that are alike and far above all before them,
    or the first to fall back soon after.
    """
    if not s.n_leaps:
        if rate <= LEAP * (s.largest + LEAP * unit) or s.n_positive < SETTLED:
            return False
        s.leap = rate
    s.n_leaps += 1
    cdef bint high = LEAP * rate > s.leap, jumps = s.n_leaps == N_LEAPS if high else s.n_leaps > N_LEAPS
    if s.n_leaps <= N_LEAPS and rate > LEAP * s.leap:  # growth, which is the wave's to follow
        high = jumps = False
    if not high or s.n_leaps > SETTLED:
        s.n_leaps = 0
    return jumps


cdef inline bint disowns_first(const Sizes* s, double y, double exposure) noexcept nogil:
    """The first positive count has no past, so the second is its judge."""
    return s.n_positive == 1 and is_wild(s.largest * exposure, y, y, 1, 0)


cdef inline void note_wild(Sizes* s, double y, float age) noexcept nogil:
    s.earlier_wild, s.earlier_age = s.wild, max(s.wild_age - age, <float>0)
    s.n_wild, s.wild, s.wild_age = s.n_wild + 1, y, age


cdef inline void pardon_wild(Sizes* s) noexcept nogil:
    s.n_wild, s.wild, s.wild_age = s.n_wild - 1, s.earlier_wild, s.wild_age + s.earlier_age


cdef inline void accept_count(Sizes* s, float rate) noexcept nogil:
    s.n_positive, s.suspect, s.largest = s.n_positive + 1, 0, max(s.largest, rate)
    s.mean += (rate - s.mean) * (1 / s.n_positive)


cdef inline float rate_of(double y, double exposure) noexcept nogil:
    return min(y / exposure, HIGHEST_RATE)


cdef inline void screen_size(
    Sizes* s, double* counts, uint8_t* marks, int64_t t, double exposure, bint hindsight,
) noexcept nogil:
    """Take in a series' positive count at t."""
    cdef double y = counts[t]
    cdef float rate = rate_of(y, exposure)
    if confirms_jump(s, y, exposure):
        if 0 < s.wild_age <= t:
            marks[t - <int64_t>s.wild_age] = 0
        marks[t] = JUMP
        pardon_wild(s)
    elif is_too_large(s, y, exposure):
        note_wild(s, y, 0)
        marks[t], counts[t], s.suspect = WILD, NAN, rate
        return
    elif disowns_first(s, y, exposure):
        note_wild(s, s.largest * exposure, s.first_age)
        marks[t], s.n_positive, s.largest, s.mean = JUMP, 0, 0, 0
        if hindsight and 0 < s.first_age <= t:
            marks[t] = 0
            t -= <int64_t>s.first_age
            marks[t], counts[t] = WILD, NAN
    elif leaps(s, rate, rate / y):
        marks[t] = LESSER_JUMP
    if not s.n_positive:
        s.first_age = 0
    accept_count(s, rate)


cdef inline bint accept_covariates(
    Sizes* s, float* ranges, const float* x, const float* widest, int n, bint first,
) noexcept nogil:
    """`ranges` has each covariate's least and greatest value. One that stays far out is believed at last."""
    cdef float room
    cdef int j
    for j in range(0 if first else n):
        if not ranges[2 * j] <= x[j] <= ranges[2 * j + 1]:
            room = max(ranges[2 * j + 1] - ranges[2 * j], widest[j])
            room *= STRAY_RANGES * pow(2, s.strays_in_a_row)
            if not ranges[2 * j] - room <= x[j] <= ranges[2 * j + 1] + room:
                s.n_strays, s.strays_in_a_row = s.n_strays + 1, s.strays_in_a_row + 1
                return False
    for j in range(n):
        ranges[2 * j] = x[j] if first else min(ranges[2 * j], x[j])
        ranges[2 * j + 1] = x[j] if first else max(ranges[2 * j + 1], x[j])
    s.strays_in_a_row = 0
    return True
