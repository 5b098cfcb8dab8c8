# Zeros that can be foreseen.
#
# An occasion is something that recurs: a day of the week, a date, a holiday, a covariate at its extreme. A
# series is either closed on it or not. Each occasion keeps its run, the number of zeros in a row that it has
# had. If open occasions of its kind have zeros with the chance q, then
#
#     odds of a closure = prior odds / q^run.
from libc.math cimport expf, logf

cdef extern from *:
    const float Q_WEIGHT "2.f"  # the counts that the series' overall share of zeros is worth in q
    const float KEEP "0.99f"  # of the tallies, after a count
    const float LEAST_Q "0.02f"  # so that one zero is never enough
    const float MOST_EVIDENCE "3.913f"  # of one zero: −log of that
    const float LEAST_ODDS "0.25f"  # lower ones count as 0, so that ordinary series are left alone
    const float EXCEPTIONS "0.2f"  # the prior number of positive counts on closed occasions
    const float EXCEPTION_KEEPS "0.1f"  # of a long run, but at most 1: the closure may or may not be over
    const float SHORT_RUN "1.5f"
    const float WAS_OPEN "-1.f"  # the run after a positive count; 0 is that of an occasion not yet seen

cdef struct Kind:  # of occasion, in the order of `occasions.Kind`
    float needed  # the evidence that takes the prior odds to LEAST_ODDS, in nats
    float period  # steps; a series that has been silent for so long has stopped, and is not closed
    float weight  # of a zero in a run: an occasion of 24 steps has 1/24

cdef struct Tally:  # of one series and kind
    float zeros, counts  # on occasions whose last count was positive
    float exceptions, foreseen  # positive counts and all counts, weighted by the belief in a closure

cdef struct Silences:  # in the order of `Memory`
    float zeros, counts  # that no closure explains
    float smallness  # the mean of 1/y² over the last positive counts, near the chance of a zero beside them
    float steps  # since the last of those


cdef inline float belief_in_closure(
    float run, const Kind* kind, const Tally* tally, const Silences* s,
) noexcept nogil:
    if run * MOST_EVIDENCE <= kind.needed:
        return 0
    cdef float all_counts = s.counts + 1, counts = (tally.counts + Q_WEIGHT) * all_counts
    cdef float zeros = tally.zeros * all_counts + Q_WEIGHT * s.zeros, gap = run * (counts - zeros)
    if gap * gap <= kind.needed * kind.needed * zeros * counts:  # since −log q ≤ (1 − q)/√q
        return 0
    cdef float evidence = -run * logf(max(zeros / counts, LEAST_Q)) - kind.needed
    return LEAST_ODDS / (LEAST_ODDS + expf(-evidence)) if evidence > 0 else 0


cdef inline float chance_of_closure(float belief, float run, const Tally* tally) noexcept nogil:
    """A belief holds as often as the series' earlier ones of that kind have."""
    return belief * (1 - (tally.exceptions + EXCEPTIONS) / (tally.foreseen + run + 1))


cdef inline void see_occasion(
    float* run, const Kind* kind, Tally* tally, const Silences* s, float belief, float zero,
) noexcept nogil:
    """`zero` is 1 or 0. Products stand for branches, since zeros come at random."""
    cdef float before = run[0], was_open = before < 0, keep = 1 - was_open * (1 - KEEP)
    if belief:
        tally.exceptions = KEEP * tally.exceptions + belief * (1 - zero)
        tally.foreseen = KEEP * tally.foreseen + belief
        if not zero and before > SHORT_RUN:
            run[0] = min(EXCEPTION_KEEPS * before, <float>1)
            return
    if s.steps >= kind.period and zero:
        if 0 < before < SHORT_RUN:
            run[0] = 0
        return
    tally.zeros, tally.counts = keep * tally.zeros + was_open * zero, keep * tally.counts + was_open
    run[0] = zero * (before * (1 - was_open) + kind.weight * (1 - s.smallness)) + (1 - zero) * WAS_OPEN


cdef inline void see_unexplained(Silences* s, float y, float zero) noexcept nogil:
    s.zeros, s.counts, s.steps = KEEP * s.zeros + zero, KEEP * s.counts + 1, zero * s.steps
    s.smallness += <float>0.5 * (1 - zero) * (1 / (y * y + zero) - s.smallness)
