# How the coming steps of one series depend on each other under one class. They do so in three ways.
#
# The errors η of their log intensities are jointly normal. Each is regressed on the one before and on the
# sum S of m·η so far, which gives it the filter's covariance with both, and every total its variance.
#
# A step's own factor is G/r, where G is gamma with the shape r = 1/own. G has a persistent part, which keeps
# a beta-distributed share of the one before, so that the panel's cohesion is the correlation of any two.
# It also carries the part of v that is not log-normal.
#
# And the switch is a Markov chain.
from libc.math cimport exp, expm1, fmax, fmin, sqrt

from zmscd._core.auto.lognormal cimport Nodes, VectorNodes, nodes_in_lane, normalise, place_nodes
from zmscd._core.auto.rows cimport LAST_LINK, LEAVING, LINK, N_CLASSES, N_RECORDS, UNCERTAINTY
from zmscd._core.auto.step cimport Step, VectorStep, read_vector, recorded, step_in_lane
from zmscd._core.math.simd cimport LANES, splat

cdef enum:
    MOST_PAIRED = 100  # steps whose pairs with all later ones are summed one by one

cdef struct Ahead:
    Step step
    double leave, resume  # the chances of switching before this step
    double on_last, on_sum, fresh  # η = on_last·η before + on_sum·S + an error with the variance `fresh`
    double variance, with_sum  # of η, and its covariance with S once it is added
    double unit  # what η is multiplied by, to have the step's v
    double common  # the variance that G takes over from η and shares with the earlier steps
    double persistent, kept  # the shape of the persistent part of G, and how much of that it inherits
    double response  # how much the count's mean grows with the log intensity
    double loading  # the covariance of unit·η with the total's standardised error

cdef struct Together:
    # What the steps' dependence does to a total on paths that stay on and have no excess zero.
    double variance  # that it adds
    double skew  # what the persistent parts add to half of the third cumulant
    Nodes nodes  # of the factor that the steps' η have in common
    double rest  # the variance of that factor's log that the nodes leave


cdef inline void link_switch(Ahead* ahead, const float* record, double on_before) noexcept nogil:
    """The switch must lead from the last step's chance of being on to this one's."""
    cdef double on = ahead.step.on
    ahead.leave = fmin(recorded(record, LEAVING), (1 - on) / fmax(on_before, 1e-300))
    ahead.leave = fmin(fmax(ahead.leave, 1 - on / fmax(on_before, 1e-300)), 1)
    ahead.resume = fmin(fmax((on - on_before * (1 - ahead.leave)) / fmax(1 - on_before, 1e-300), 0), 1)


cdef inline double link_errors(
    Ahead* ahead, const Ahead* last, const float* record, double sum_variance,
) noexcept nogil:
    """Regress η on the one before, and on the part of S that this does not explain. Return Var S."""
    cdef double v = recorded(record, UNCERTAINTY), m = ahead.step.m, link = 0
    cdef double slope, apart, direct, indirect, explained, shrink
    ahead.variance, ahead.unit = v, sqrt(ahead.step.v / v)
    ahead.on_last, ahead.on_sum, ahead.fresh = 0, 0, v
    if last:
        slope = last.with_sum / last.variance
        apart, direct = sum_variance - slope * last.with_sum, recorded(record, LAST_LINK) / last.variance
        indirect = 0
        if apart > 1e-5 * sum_variance:  # the record has only single precision
            indirect = (recorded(record, LINK) - slope * recorded(record, LAST_LINK)) / apart
        explained = direct * direct * last.variance + indirect * indirect * apart
        shrink = sqrt(v / fmax(explained, v))
        ahead.on_last, ahead.on_sum = shrink * (direct - indirect * slope), shrink * indirect
        ahead.fresh = fmax(v - explained, 0)
        link = ahead.on_last * last.with_sum + ahead.on_sum * sum_variance
    ahead.with_sum = link + m * v
    return sum_variance + m * (link + ahead.with_sum)


cdef inline void link_own_factors(
    Ahead* steps, Py_ssize_t horizon, double cohesion, Together* together,
) noexcept nogil:
    cdef double inherited = 0, responses = 0, squares = 0, all_common = 0, before = 0
    cdef double shape, share, common, response
    cdef Ahead* ahead
    cdef Py_ssize_t t
    together.variance = together.skew = 0
    for t in range(horizon):
        ahead = &steps[t]
        shape, share = 1 / ahead.step.own[0], 0
        common = sqrt(ahead.common + cohesion * fmax(ahead.step.own[0] - ahead.common, 0))
        if inherited > 0:
            share = fmin(common * all_common * shape / inherited, fmin(shape / before, 1))
        all_common, ahead.kept = all_common + common * ahead.step.m, share * before
        ahead.persistent = before = fmin(fmax(common * common * shape * shape, ahead.kept), shape)
        inherited = share * inherited + ahead.step.m * ahead.persistent / shape
        # Of the persistent part, `responses` and `squares` sum each piece's effect so far, and its square.
        response, responses, squares = ahead.response / shape, share * responses, share * squares
        together.variance += 2 * response * responses
        together.skew += 3 * response * (squares + response * responses)
        squares += response * (2 * responses + response * ahead.persistent)
        responses += response * ahead.persistent


cdef inline void read_steps(
    const float* record, Py_ssize_t horizon, const double* class_weights, Ahead* steps,
) noexcept nogil:
    """`steps` has the horizon of one class after that of another."""
    cdef VectorStep vector
    cdef Py_ssize_t t
    cdef int k, lane
    for t in range(horizon):
        for k from 0 <= k < N_CLASSES by LANES:
            read_vector(record + k, class_weights + k, &vector)
            for lane in range(LANES):
                step_in_lane(&vector, lane, record + k + lane, &steps[(k + lane) * horizon + t].step)
        record += N_RECORDS * N_CLASSES


cdef inline Together join_steps(
    const float* record, Py_ssize_t horizon, double cohesion, Ahead* steps,
) noexcept nogil:
    """Join a class's steps, which is all that paths need. Totals go on with `add_up_errors`."""
    cdef double sum_variance = 0, spreads = 0, c, v
    cdef Together together
    cdef Ahead* last = NULL
    cdef Step* step
    cdef Py_ssize_t t
    for t in range(horizon):
        step = &steps[t].step
        link_switch(&steps[t], record, last.step.on if last else 0)
        sum_variance = link_errors(&steps[t], last, record, sum_variance)
        v = steps[t].variance
        steps[t].common = (v - step.v) / (1 + step.v)
        if t:  # times the mean correlation with the earlier steps
            steps[t].common *= fmin(fmax(recorded(record, LINK) / (sqrt(v) * spreads), 0), 1)
        spreads += step.m * sqrt(v)
        # Deflation turns zeros into counts, most often where the intensity is low, so they follow it less.
        c = step.v + step.own[0]
        steps[t].response = step.m * fmax(1 - fmax(step.weight - 1, 0) * step.m / (1 + c * step.m), 0)
        last, record = &steps[t], record + N_RECORDS * N_CLASSES
    link_own_factors(steps, horizon, cohesion, &together)
    return together


cdef inline double set_loadings(Ahead* steps, Py_ssize_t horizon) noexcept nogil:
    """Return the variance of T = Σ response·unit·η, the total's error to the first order."""
    cdef double by_error = 0, by_sum = 0, variance = 0, covariance = 0, summed = 0
    cdef Ahead* ahead
    cdef Py_ssize_t t
    for t in range(horizon - 1, -1, -1):  # `loading` holds the covariance of T with each fresh error
        ahead = &steps[t]
        by_error += ahead.response * ahead.unit + ahead.step.m * by_sum
        ahead.loading, variance = by_error * ahead.fresh, variance + by_error * by_error * ahead.fresh
        by_error, by_sum = ahead.on_last * by_error, by_sum + ahead.on_sum * by_error
    for t in range(horizon):
        ahead = &steps[t]
        covariance = ahead.on_last * covariance + ahead.on_sum * summed + ahead.loading
        summed += ahead.step.m * covariance
        ahead.loading = ahead.unit * covariance / sqrt(fmax(variance, 1e-300))
    return variance


cdef inline double higher_orders(const Ahead* steps, Py_ssize_t horizon) noexcept nogil:
    """Two intensities whose logs have the covariance x have m·m·(exp(x) − 1). Sum what exceeds m·m·x."""
    cdef Py_ssize_t stride = (horizon - 1) // MOST_PAIRED + 1, s = stride // 2, t
    cdef double total = 0, covariance, summed, x
    while s < horizon:
        covariance, summed = steps[s].variance, steps[s].with_sum
        for t in range(s + 1, horizon):
            covariance = steps[t].on_last * covariance + steps[t].on_sum * summed
            summed += steps[t].step.m * covariance
            x = steps[s].unit * steps[t].unit * covariance
            x = x * x * (0.5 + x * (1. / 6 + x * (1. / 24))) if x * x < 0.04 else expm1(x) - x
            total += steps[s].response * steps[t].response * x
        s += stride
    return 2 * stride * total


cdef inline void add_up_errors(
    Ahead* steps, Py_ssize_t horizon, double class_weight, Together* together,
) noexcept nogil:
    """Add what the η do to the total. Its nodes are values of T, given which the steps are nearly apart."""
    cdef double variance = set_loadings(steps, horizon), total = 0, own = 0, apart = 0, b
    cdef Nodes* nodes = &together.nodes
    cdef VectorNodes placed
    cdef const Step* step
    cdef Py_ssize_t t
    cdef int j
    for t in range(horizon):
        step = &steps[t].step
        total, own = total + step.m * fmax(step.weight, 1), own + step.m * step.m * step.own[0]
        apart += steps[t].response * steps[t].response * step.v
    together.variance += variance - apart + higher_orders(steps, horizon)
    variance, own = variance / (total * total), own / (total * total)
    place_nodes(&placed, splat(variance), splat(own), splat(total), splat(class_weight))
    nodes_in_lane(&placed, 0, nodes)
    for j in range(nodes.n):
        nodes.factor[j] = total
        for t in range(horizon if nodes.n > 1 else 0):
            b = steps[t].loading
            nodes.factor[j] += steps[t].response * expm1(b * (nodes.z[j] - 0.5 * nodes.share * b))
    normalise(nodes)
    together.rest = (1 - nodes.share) * variance
