# With back orders, the stock at the end of step t is S − D(t), where S is the stock position after ordering
# and D(t) the demand of the first t steps. So the distributions of a few totals say all that there is to say.
from libc.math cimport NAN, fabs, floor, fmax, fmin
from libc.stdint cimport int64_t

from zmscd._core.stock.policy cimport (
    COSTS, SERVICE_LEVEL, TIE, Decision, Policy, quantity, rank_for,
)

cdef extern from *:
    const double NO_TAIL "1e-6"  # a table that leaves out less answers for any larger stock
    const double NO_DEMAND "1e-9"  # a cycle with a smaller mean has nothing to fill

cdef struct Totals:
    # A row for each t in `steps`, with P(D(t) ≤ k) and E(D(t) − k)⁺ at the counts k in `knots`, from 0 on.
    # The former is linear between them.
    Py_ssize_t n, stride, length
    const int64_t* steps
    const double* means
    const double* knots
    const double* cdf
    double* loss
    bint whole  # the knots reach the end of each distribution

cdef struct Outcome:
    double service_level, fill_rate
    double in_stock, cost  # averages over the cycle's steps; the cost in units of shortage + holding


cdef inline double lacking(const double* knots, const double* cdf, double start) noexcept nogil:
    """The sum of P(D > k) from k = start to just before knots[1], where start is at least knots[0]."""
    cdef double n = knots[1] - start
    if n <= 0:
        return 0
    return n * (1 - cdf[1] + 0.5 * (n + 1) * (cdf[1] - cdf[0]) / (knots[1] - knots[0]))


cdef inline void sum_losses(Totals* totals) noexcept nogil:
    """What lies past a table that is not whole follows from the mean."""
    cdef Py_ssize_t row, j, first, last
    cdef double past
    for row in range(totals.n):
        first, last = row * totals.stride, row * totals.stride + totals.length - 1
        totals.loss[last] = 0
        for j in range(last - 1, first - 1, -1):
            totals.loss[j] = totals.loss[j + 1] + lacking(totals.knots + j, totals.cdf + j, totals.knots[j])
        if not totals.whole:
            past = fmax(totals.means[row] - totals.loss[first], 0)
            for j in range(first, last + 1):
                totals.loss[j] += past


cdef inline double look_up(const Totals* totals, Py_ssize_t row, double stock, double* loss) noexcept nogil:
    """Return P(D ≤ stock), and set E(D − stock)⁺."""
    cdef Py_ssize_t low = row * totals.stride, high = low + totals.length - 1, middle
    cdef const double* knots = totals.knots
    cdef const double* cdf = totals.cdf
    if stock <= 0:
        loss[0] = totals.means[row] - stock
        return cdf[low] if stock == 0 else 0
    if stock >= knots[high]:
        loss[0] = totals.loss[high] if stock == knots[high] else 0
        return 1 if totals.whole else cdf[high]
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= stock:
            low = middle
        else:
            high = middle
    loss[0] = totals.loss[high] + lacking(knots + low, cdf + low, stock)
    return cdf[low] + (cdf[high] - cdf[low]) * (stock - knots[low]) / (knots[high] - knots[low])


cdef inline Outcome outcome_of(const Totals* totals, const Policy* policy, double stock) noexcept nogil:
    """A cycle's shortage is that at its end, E(D(L + R) − S)⁺, less that at its start, E(D(L) − S)⁺."""
    cdef Outcome outcome = Outcome(0, 0, 0, 0)
    cdef double start = policy.lead_time, end = start + policy.review, short = 0, demand = 0
    cdef double t, cdf, loss, at_start, at_end, within
    cdef Py_ssize_t row
    for row in range(totals.n):
        t, cdf = totals.steps[row], look_up(totals, row, stock, &loss)
        at_start, at_end = fmax(1 - fabs(start - t), 0), fmax(1 - fabs(end - t), 0)
        within = (fmin(fmax(end - t + 1, 0), 1) - fmin(fmax(start - t + 1, 0), 1)) / policy.review
        outcome.service_level += at_end * cdf
        short += (at_end - at_start) * loss
        demand += (at_end - at_start) * totals.means[row]
        outcome.in_stock += within * cdf
        outcome.cost += within * (loss + (1 - policy.target) * (stock - totals.means[row]))
    outcome.fill_rate = fmin(fmax(1 - short / demand, 0), 1) if demand > NO_DEMAND else 1
    return outcome


cdef inline bint suffices(const Totals* totals, const Policy* policy, double stock) noexcept nogil:
    cdef Outcome outcome = outcome_of(totals, policy, stock)
    return policy.target - TIE <= (
        outcome.service_level if policy.kind == <int>SERVICE_LEVEL
        else outcome.in_stock if policy.kind == <int>COSTS else outcome.fill_rate
    )


cdef inline Decision decide(const Totals* totals, const Policy* policy, double position) noexcept nogil:
    """The order is NaN if the tables end too early."""
    cdef double low = -1, top = 0, tail = 0, middle
    cdef Py_ssize_t row, last
    for row in range(totals.n):
        last = row * totals.stride + totals.length - 1
        top, tail = fmax(top, totals.knots[last]), fmax(tail, 1 - totals.cdf[last])
    if not (totals.whole or suffices(totals, policy, top)):
        return Decision(NAN, NAN, NAN, NAN)
    cdef double level = top
    while low < (middle := floor(0.5 * (low + level))) < level:
        if suffices(totals, policy, middle):
            level = middle
        else:
            low = middle
    cdef double rank = rank_for(policy, level - position)
    cdef double stock = position + quantity(policy, rank), fewer = position + quantity(policy, rank - 1)
    if stock > top and tail > NO_TAIL and not totals.whole:
        return Decision(NAN, NAN, NAN, NAN)
    cdef Outcome outcome = outcome_of(totals, policy, stock), other
    if policy.kind == <int>COSTS and stock > level and rank > 0:
        other = outcome_of(totals, policy, fewer)
        if other.cost <= outcome.cost:
            stock, outcome = fewer, other
    return Decision(stock - position, level, outcome.service_level, outcome.fill_rate)
