# From counts to the chance of so much evidence: normal scores z, and their weighted sum
# S = z(t) + SECOND·z(t − 1) + THIRD·(z(t − 2) + FADING·z(t − 3) + FADING²·z(t − 4) + ...).
from libc.math cimport INFINITY, M_SQRT1_2, copysign, erfc, exp, fabs, floor, fmax, fmin, log, log1p, sqrt

from zmscd._core.alarms.state cimport RECORDS, Evidence, Head
from zmscd._core.families.negative_binomial cimport log_f0, tail

cdef extern from *:
    # In simulations these weights found most of both spikes, which often span two steps, and slow rises.
    const double SECOND "0.75"
    const double THIRD "0.2"
    const double FADING "0.6"
    # The weights' correlation with themselves k steps later is about OVERLAP^k.
    const double OVERLAP "0.55"
    # Earlier steps bring at most so many standard deviations, and each a score within ±MOST_KEPT. So an alarm
    # at 1% needs a count above the median, and it ends soon after even the largest outbreak.
    const double MOST_CARRIED "2.0"
    const double MOST_KEPT "3.0"
    # In standard deviations of the sum: where an outbreak or a slump is first left out of the baseline, and
    # how far that reaches before and after.
    const double DEPARTURE "3.0"
    const double CLEAR "1.0"
    # The rates that users may ask for.
    const double HIGHEST_RATE "0.2"
    const double LOWEST_RATE "1e-6"
    const double LARGEST_COUNT "9007199254740992.0"

cdef struct Count:
    double m
    double d
    double shared  # the part of its variance that comes from the error of θ


cdef inline double normal_quantile(double p) noexcept nogil:
    """The z with P(Z > z) = p, to 4.5e-4 (Abramowitz and Stegun, 26.2.23)."""
    cdef double t = sqrt(-2 * log(fmax(fmin(p, 1 - p), 1e-300)))
    t -= (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    return copysign(t, 0.5 - p)


cdef inline double score(double y, double m, double d) noexcept nogil:
    """The normal quantile of P(Y > y) + P(Y = y)/2, and at least −5."""
    cdef double f, below = 0, shrink = 1 / (1 + d), above = 0
    cdef int k
    if y < 24:  # quicker, while the sum keeps its digits
        f = exp(log_f0(m, d))
        for k in range(<int>y):
            below += f
            f *= (m + k * d) * shrink / (k + 1)
        above = 1 - below - 0.5 * f
    if above < 1e-9:
        above = tail(y - 1, m, d, &f)
        above -= 0.5 * f
    return fmax(normal_quantile(above), -5)


cdef inline double add_score(Evidence* evidence, double z, double shared, double persistence) noexcept nogil:
    """Return S in its standard deviations. `persistence` is the factor that serial correlation brings.

    The more the steps have in common, the less the earlier ones add, so their weights shrink by `part`.
    """
    cdef double part = (1 - shared) / sqrt(persistence), weights = 1 + part * (SECOND + THIRD / (1 - FADING))
    cdef double squares = SECOND * SECOND + THIRD * THIRD / (1 - FADING * FADING)
    cdef double own = 1 + part * (part * squares + (persistence - 1) * (1 + squares))
    cdef double spread = sqrt((1 - shared) * own + shared * weights * weights)
    cdef double carried = part * (SECOND * evidence.latest + THIRD * evidence.older) / spread
    evidence.older = FADING * evidence.older + evidence.latest
    evidence.latest = fmin(fmax(z, -MOST_KEPT), MOST_KEPT)
    return z / spread + fmin(carried, MOST_CARRIED)


cdef inline void leave_out(Evidence* evidence, double sum_, double* kept, Py_ssize_t n_before) noexcept nogil:
    """Set `kept` to 0 in an outbreak or a slump, and when one begins, in the steps that led up to it."""
    cdef double side = copysign(1, sum_) * (fabs(sum_) > CLEAR)
    cdef Py_ssize_t j
    evidence.rise = side + evidence.rise * (evidence.rise * side > 0)
    if side != evidence.side:
        evidence.side = side * (fabs(sum_) > DEPARTURE)
        for j in range(1, <Py_ssize_t>fmin(fabs(evidence.rise * evidence.side), n_before + 1)):
            kept[-j] = 0
    if evidence.side:
        kept[0] = 0


cdef inline double chance(double sum_, double freedom) noexcept nogil:
    """Student's upper tail, by Wallace's normal approximation, since the spread is an estimate."""
    cdef double z = sqrt(freedom * log1p(sum_ * sum_ / freedom)) * (8 * freedom + 1) / (8 * freedom + 3)
    return 0.5 * erfc(copysign(z, sum_) * M_SQRT1_2)


cdef inline double least_alarming(
    Evidence before, Count count, double persistence, double freedom, double rate,
) noexcept nogil:
    """The least count whose chance is at most `rate`, by doubling and halving; infinite if there is none."""
    cdef double low = -1, high = INFINITY, reach = floor(0.25 * sqrt(count.m * (1 + count.d))) + 1
    cdef double y = floor(count.m) + 8 * reach - 6
    cdef Evidence trial
    while high - low > 1:
        if low >= LARGEST_COUNT:
            return INFINITY
        trial, y = before, fmin(y, LARGEST_COUNT)
        if chance(add_score(&trial, score(y, count.m, count.d), count.shared, persistence), freedom) <= rate:
            high = y
        else:
            low = y
        y = low + reach if high == INFINITY else fmax(high - reach, floor(0.5 * (low + high)))
        reach *= 2
    return high


cdef inline void record(Head* head, double p) noexcept nogil:
    """Keep each p that no later one exceeds. If there are too many, the closest two become one."""
    cdef double ps[RECORDS + 1]
    cdef double steps[RECORDS + 1]
    cdef int n = 0, j, closest = RECORDS
    p = fmax(p, LOWEST_RATE)
    for j in range(RECORDS):
        ps[j], steps[j] = head.record_p[j], head.record_step[j] if head.record_p[j] else head.steps
        n += ps[j] > p
    ps[n], steps[RECORDS] = p, head.steps
    for j in range(1, RECORDS * (n == RECORDS)):
        if ps[j - 1] / ps[j] < ps[closest - 1] / ps[closest]:
            closest = j
    for j in range(RECORDS):
        head.record_p[j] = ps[j + (j >= closest)] if j <= n and p <= HIGHEST_RATE else 0
        head.record_step[j] = steps[j + (j >= closest)] if head.record_p[j] else 0


cdef inline double steps_on(const Head* head, double rate) noexcept nogil:
    """How many steps ago the alarm of the latest `record` began."""
    cdef int j
    for j in range(RECORDS):
        if 0 < head.record_p[j] <= rate:
            return head.steps - head.record_step[j]
    return 0
