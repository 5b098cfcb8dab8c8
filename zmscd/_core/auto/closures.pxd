# Zeros that can be foreseen.
#
# An occasion is something that recurs: a day of the week, a date, a holiday, a covariate at its extreme. A
# series is either closed on it or not. Each occasion keeps its run, the number of zeros in a row that it has
# had. If open occasions of its kind have zeros with the chance q, then
#
#     odds of a closure = prior odds / q^run.
from libc.math cimport powf

cdef extern from *:
    const float LEAST_Q "0.02f"  # so that one zero is never enough
    const float Q_WEIGHT "2.f"  # the counts that the series' overall share of zeros is worth in q
    const float KEEP "0.99f"  # of the tallies, after a count
    const float LEAST_ODDS "0.25f"  # lower ones count as 0, so that ordinary series are left alone
    const float EXCEPTIONS "0.2f"  # the prior number of positive counts on closed occasions
    const float EXCEPTION_KEEPS "0.1f"  # of a long run, but at most 1: the closure may or may not be over
    const float SHORT_RUN "1.5f"
    const float WAS_OPEN "-1.f"  # the run after a positive count; 0 is that of an occasion not yet seen

cdef struct Kind:  # of occasion, in the order of `occasions.Kind`
    float prior_odds
    float period  # steps; a series that has been silent for so long has stopped, and is not closed
    float weight  # of a zero in a run: an occasion of 24 steps has 1/24

cdef struct Tally:  # of one series and kind
    float zeros, counts  # on occasions whose last count was positive
    float exceptions, foreseen  # positive counts and all counts, weighted by the belief in a closure

cdef struct Silences:  # in the order of `Memory`
    float zeros, counts  # that no closure explains
    float smallness  # the mean of 1/y² over the last positive counts, roughly the chance of a zero beside them
    float steps  # since the last of those


cdef inline float belief_in_closure(
    float run, const Kind* kind, const Tally* tally, const Silences* s,
) noexcept nogil:
    if run <= 0:
        return 0
    cdef float q = (tally.zeros + Q_WEIGHT * s.zeros / (s.counts + 1)) / (tally.counts + Q_WEIGHT)
    q = max(q, LEAST_Q)
    if run * (1 - q) < 1.5 * q:  # the odds have grown less than fivefold, which is enough for no kind
        return 0
    cdef float odds = kind.prior_odds * min(powf(q, -run), <float>1e30)
    return odds / (1 + odds) if odds > LEAST_ODDS else 0


cdef inline float chance_of_closure(float belief, float run, const Tally* tally) noexcept nogil:
    """A belief holds as often as the series' earlier ones of that kind have."""
    return belief * (1 - (tally.exceptions + EXCEPTIONS) / (tally.foreseen + run + 1))


cdef inline void see_occasion(
    float* run, const Kind* kind, Tally* tally, const Silences* s, float belief, bint zero,
) noexcept nogil:
    if belief:
        tally.exceptions = KEEP * tally.exceptions + belief * (not zero)
        tally.foreseen = KEEP * tally.foreseen + belief
    if zero and s.steps >= kind.period:
        if 0 < run[0] < SHORT_RUN:
            run[0] = 0
        return
    if run[0] < 0:
        tally.zeros, tally.counts = KEEP * tally.zeros + zero, KEEP * tally.counts + 1
    if zero:
        run[0] = max(run[0], <float>0) + kind.weight * (1 - s.smallness)
    elif belief and run[0] > SHORT_RUN:
        run[0] = min(EXCEPTION_KEEPS * run[0], <float>1)
    else:
        run[0] = WAS_OPEN


cdef inline void see_unexplained(Silences* s, float y) noexcept nogil:
    s.zeros, s.counts = KEEP * s.zeros + (y == 0), KEEP * s.counts + 1
    if y > 0:
        s.smallness, s.steps = <float>0.5 * (s.smallness + 1 / (y * y)), 0
