# The stock is run down along paths of demand. This serves lost sales, where what is left at a delivery
# depends on when the demand came, and open orders that arrive in the middle of a cycle.
from libc.math cimport INFINITY, NAN, ceil, floor, fmax, fmin, sqrt

from zmscd._core.stock.policy cimport (
    COSTS, SERVICE_LEVEL, TIE, Decision, Policy, quantity, rank_for,
)

cdef enum:
    MOST_CYCLES = 3

cdef extern from *:
    const double MATTERS "0.025"  # an error in a cost, as a share of it

cdef struct Paths:
    Py_ssize_t n, horizon
    const double* demand  # by path and step
    const double* due  # the open orders that arrive at the start of each step
    bint lost_sales
    int n_cycles  # this order's, and those of the next orders
    const double* weights  # of their costs
    double* left  # each path's stock just before the order arrives
    int* starts  # by path: the first step of each cycle, and the step after the last cycle
    double mean, most  # of the first cycle's demand, and of a path's whole demand
    bint close  # chance may have decided the order, and it is so small that a unit matters

cdef struct Outcome:
    double service_level, fill_rate, cost  # the cost is in units of shortage + holding, summed over the paths


cdef inline double sell(const Paths* paths, double* stock, double demand) noexcept nogil:
    """Return the units that the shelf could not give. A stock below 0 is owed, with lost sales too."""
    cdef double sold = min(demand, max(stock[0], 0))
    stock[0] -= sold if paths.lost_sales else demand
    return demand - sold


cdef inline void run_lead_time(Paths* paths, const Policy* policy, double on_hand) noexcept nogil:
    """Each delivery's fractional time is rounded by itself, along a lattice that is even over the paths."""
    cdef double[4] strides = [1. / paths.n, 0.6180339887498949, 0.4142135623730951, 0.7320508075688772]
    cdef Py_ssize_t j, t
    cdef int k
    cdef int* starts
    cdef const double* demand
    cdef double stock, total, chance
    paths.mean = paths.most = 0
    for j in range(paths.n):
        starts, demand = paths.starts + j * (MOST_CYCLES + 1), paths.demand + j * paths.horizon
        for k in range(paths.n_cycles + 1):
            chance = (j + 0.5) * strides[k]
            chance -= <int>chance
            starts[k] = <int>min(policy.lead_time + k * policy.review + chance, paths.horizon)
        stock, total = on_hand, 0
        for t in range(starts[0]):
            stock += paths.due[t]
            sell(paths, &stock, demand[t])
            total += demand[t]
        for t in range(starts[0], starts[1]):
            paths.mean += demand[t]
            total += demand[t]
        paths.left[j], paths.most = stock, max(paths.most, total)
    paths.mean /= paths.n


cdef inline Outcome outcome_of(
    const Paths* paths, const Policy* policy, const double* orders, int n_cycles,
) noexcept nogil:
    """The service level and the fill rate are those of the first cycle."""
    cdef double served = 0, unmet = 0, cost = 0, stock, short, held, owed
    cdef const int* starts
    cdef const double* demand
    cdef Py_ssize_t j, t
    cdef int k
    for j in range(paths.n):
        starts, demand = paths.starts + j * (MOST_CYCLES + 1), paths.demand + j * paths.horizon
        stock = paths.left[j]
        for k in range(n_cycles):
            stock += orders[k]
            short = held = owed = 0
            for t in range(starts[k], starts[k + 1]):
                stock += paths.due[t]
                short += sell(paths, &stock, demand[t])
                held += max(stock, 0)
                owed += max(-stock, 0)
            if k == 0:
                served, unmet = served + (short + owed == 0 and stock >= 0), unmet + short
            owed += short if paths.lost_sales else 0
            cost += paths.weights[k] * (policy.target * owed + (1 - policy.target) * held)
    return Outcome(served / paths.n, 1 - unmet / (paths.n * paths.mean) if paths.mean else 1, cost)


cdef inline bint suffices(const Paths* paths, const Policy* policy, double order) noexcept nogil:
    cdef Outcome outcome = outcome_of(paths, policy, &order, 1)
    if policy.kind == <int>COSTS:
        order += 1
        return outcome.cost <= outcome_of(paths, policy, &order, 1).cost
    return policy.target - TIE <= (
        outcome.service_level if policy.kind == <int>SERVICE_LEVEL else outcome.fill_rate
    )


cdef inline double cost_of(const Paths* paths, const Policy* policy, const double* ranks) noexcept nogil:
    cdef double[<int>MOST_CYCLES] orders
    cdef int k
    for k in range(paths.n_cycles):
        if ranks[k] < 0:
            return INFINITY
        orders[k] = quantity(policy, ranks[k])
    return outcome_of(paths, policy, orders, paths.n_cycles).cost


cdef inline double cheapest(Paths* paths, const Policy* policy, double guess) noexcept nogil:
    """Choose this order together with the next ones, and return it.

    Without packs the cost is L♮-convex in the running totals of the orders. So a plan is the best if no
    subset of those totals gains by moving up or down together.
    """
    cdef double[<int>MOST_CYCLES] ranks, tried
    cdef int k, subset, sign, n_moves = 2 * ((1 << paths.n_cycles) - 1), move = 0, failures
    for k in range(paths.n_cycles):
        ranks[k] = rank_for(policy, guess) if k == 0 else fmax(rank_for(policy, paths.mean) - 1, 0)
    cdef double best = cost_of(paths, policy, ranks), rival = INFINITY, cost
    cdef double stride = fmax(floor(fmax(ranks[0], paths.mean / policy.pack) / 8), 1)
    while stride >= 1:
        failures, rival = 0, INFINITY
        while failures < n_moves:
            subset, sign = move // 2 + 1, 1 if move % 2 else -1
            for k in range(paths.n_cycles):
                tried[k] = ranks[k] + sign * stride * ((subset >> k & 1) - (2 * subset >> k & 1))
            cost = cost_of(paths, policy, tried)
            if cost < best * (1 - TIE):
                best, failures, rival = cost, 0, INFINITY
                ranks[:] = tried
            else:
                move, failures = (move + 1) % n_moves, failures + 1
                rival = fmin(rival, cost) if subset & 1 else rival
        stride = ceil(stride / 3) if stride > 1 else 0
    cdef double error = sqrt(paths.n * policy.target * (1 - policy.target))  # of what one unit saves
    paths.close = rival - best < error and error > MATTERS * best
    return quantity(policy, ranks[0])


cdef inline Decision decide(Paths* paths, const Policy* policy, double on_hand) noexcept nogil:
    """The need is the order if any number could be ordered, or how much less would do."""
    cdef double position = on_hand, middle
    cdef Py_ssize_t t
    for t in range(<Py_ssize_t>fmin(ceil(policy.lead_time + policy.review), paths.horizon)):
        position += paths.due[t]
    run_lead_time(paths, policy, on_hand)
    if not paths.most + paths.mean < 1e15:  # whole numbers would no longer add up
        return Decision(NAN, NAN, NAN, NAN)
    cdef double low = -position - 1, need = paths.most - on_hand
    while low < (middle := floor(0.5 * (low + need))) < need:
        if suffices(paths, policy, middle):
            need = middle
        else:
            low = middle
    cdef double order = quantity(policy, rank_for(policy, need))
    cdef Policy loose = policy[0]
    if policy.kind == <int>COSTS and need > 0:
        loose.pack = loose.min_order = 1
        order = need = cheapest(paths, &loose, need)
        if need and quantity(policy, 1) > 1:
            order = cheapest(paths, policy, need)
    cdef Outcome outcome = outcome_of(paths, policy, &order, 1)
    return Decision(order, position + need, outcome.service_level, outcome.fill_rate)
