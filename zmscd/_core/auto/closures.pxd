# Zeros that can be foreseen.
#
# An occasion is something that recurs: a day of the week, a date, a holiday, a covariate at its extreme. A
# series is either closed on it or not. Each occasion keeps its run, the number of zeros in a row that it has
# had. If open occasions of its kind have zeros with the chance q, then
#
#     odds of a closure = prior odds / q^run.
#
# Each lane has a series, and a flag is 1 or 0 in each.
from zmscd._core.auto.floats cimport any_positive, decay, every, floats, greatest, if_less, least, logarithm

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

cdef struct Tally:  # of one kind
    floats zeros, counts  # on occasions whose last count was positive
    floats exceptions, foreseen  # positive counts and all counts, weighted by the belief in a closure

cdef struct Silences:  # in the order of `Memory`
    floats zeros, counts  # that no closure explains
    floats smallness  # the mean of 1/y² over the last positive counts, near the chance of a zero beside them
    floats steps  # since the last of those


cdef inline floats where(floats flag, floats yes, floats no) noexcept nogil:
    return if_less(every(0), flag, yes, no)


cdef inline floats is_less(floats a, floats b) noexcept nogil:
    return if_less(a, b, every(1), every(0))


cdef inline floats belief_in_closure(
    floats run, const Kind* kind, const Tally* tally, const Silences* s,
) noexcept nogil:
    cdef floats all_counts = s.counts + 1, counts = (tally.counts + every(Q_WEIGHT)) * all_counts
    cdef floats zeros = tally.zeros * all_counts + every(Q_WEIGHT) * s.zeros, gap = run * (counts - zeros)
    cdef floats needed = every(kind.needed), possible = is_less(needed, run * every(MOST_EVIDENCE))
    possible *= is_less(needed * needed * zeros * counts, gap * gap)  # since −log q ≤ (1 − q)/√q
    if not any_positive(possible):
        return every(0)
    cdef floats evidence = -run * logarithm(greatest(zeros / counts, every(LEAST_Q))) - needed
    cdef floats belief = every(LEAST_ODDS) / (every(LEAST_ODDS) + decay(greatest(evidence, every(0))))
    return where(possible, where(evidence, belief, every(0)), every(0))


cdef inline floats chance_of_closure(floats belief, floats run, const Tally* tally) noexcept nogil:
    """A belief holds as often as the series' earlier ones of that kind have."""
    cdef floats fails = (tally.exceptions + every(EXCEPTIONS)) / (tally.foreseen + run + 1)
    return where(belief, belief * (1 - fails), every(0))


cdef inline void see_occasion(
    floats seen, floats* run, const Kind* kind, Tally* tally, const Silences* s, floats belief, floats zero,
) noexcept nogil:
    cdef floats before = run[0], believed = seen * belief, keep = every(KEEP)
    tally.exceptions = where(believed, keep * tally.exceptions + belief * (1 - zero), tally.exceptions)
    tally.foreseen = where(believed, keep * tally.foreseen + belief, tally.foreseen)
    cdef floats exception = where(believed, 1 - zero, every(0)) * is_less(every(SHORT_RUN), before)
    cdef floats stopped = if_less(s.steps, every(kind.period), every(0), seen * zero)
    cdef floats ordinary = seen - exception - stopped, tallied = ordinary * is_less(before, every(0))
    tally.zeros = where(tallied, keep * tally.zeros + zero, tally.zeros)
    tally.counts = where(tallied, keep * tally.counts + 1, tally.counts)
    cdef floats longer = greatest(before, every(0)) + every(kind.weight) * (1 - s.smallness)
    cdef floats after = where(ordinary, where(zero, longer, every(WAS_OPEN)), before)
    after = where(exception, least(every(EXCEPTION_KEEPS) * before, every(1)), after)
    run[0] = where(stopped * before * is_less(before, every(SHORT_RUN)), every(0), after)


cdef inline void see_unexplained(floats seen, Silences* s, floats y, floats zero) noexcept nogil:
    cdef floats positive = seen * (1 - zero)
    s.zeros = where(seen, every(KEEP) * s.zeros + zero, s.zeros)
    s.counts, s.steps = where(seen, every(KEEP) * s.counts + 1, s.counts), where(positive, every(0), s.steps)
    s.smallness = where(positive, every(0.5) * (s.smallness + 1 / (y * y)), s.smallness)
