# The marginal estimating function: ∂ log P(Y = k)/∂θ, for single counts and for runs of them.
from libc.math cimport exp, log1p
from libc.stdint cimport int64_t

from zmscd._core.codes cimport A, EXTRA, MU, OMEGA, RHO, SHAPE
from zmscd._core.ef.model cimport Model, deflated, digamma_gap, is_poisson, log1p_tail
from zmscd._core.ef.moments cimport Remainders, find_remainders, has_remainders, integrate_saturation
from zmscd._core.ef.nodes cimport Nodes, place_nodes, set_nodes, unit, weigh_nodes
from zmscd._core.ef.rule cimport make_rule, make_rule_below_kink
from zmscd._core.math.simd cimport LANES, splat, store_sums, vec, vless, vload, vmask, vselect, vstore, vsum

cdef enum:
    RUN = 64  # counts closer than this share a rule


cdef inline double score_of_dispersion(double k, double lam, double d) noexcept nogil:
    """∂ log f(k|λ)/∂d, in a form that keeps its digits as d goes to 0."""
    cdef double gap = (k - lam) / (1 + d), near = d / lam, far = d / (lam + k * d), v = gap * near, main
    if v > -0.5:
        main = gap * gap / lam * log1p_tail(v)
    else:
        main = (v - log1p(k * near) + log1p(d)) / (d * near)
    if near > 1. / 30:
        return main - (digamma_gap(1 / far) - digamma_gap(1 / near)) / (d * near)
    return main - k / (lam + k * d) * (0.5 + (near + far) * (1. / 12 - (near * near + far * far) / 120))


cdef inline void closed_scores(const Model* model, double mean, double k, double* score) noexcept nogil:
    """Poisson counts on a gamma distribution are negative binomial with d = mean·shape."""
    cdef double d = mean * model.shape, shrink = 1 / (1 + d), w = 1 - model.omega, zero, share = 1, total = 0
    cdef double tail = log1p_tail(d)
    cdef int j
    score[<int>OMEGA] = -1 / w
    if k == 0:
        zero = exp(-min(mean * (1 - d * tail), 200.))
        share = w * zero / (model.omega + w * zero)
        score[<int>OMEGA] = (1 - zero) / (model.omega + w * zero)
    score[<int>MU], score[<int>RHO] = share * (k - mean) * shrink, 0
    if k < 16:
        for j in range(1, <int>k):
            total += j / (1 + j * model.shape)
        score[<int>SHAPE] = share * (total + mean * (mean * (shrink - tail) - k * shrink))
    else:
        score[<int>SHAPE] = mean * score_of_dispersion(k, mean, d)


cdef inline void zero_scores(Nodes* nodes, const Model* model, double* score) noexcept nogil:
    """The nodes hold the integrand of a zero."""
    cdef vec total = splat(0), by_omega = total, by_mu = total, by_shape = total, by_a = total
    cdef vec by_extra = total, mass, prior
    cdef double w = 1 - model.omega, factor, zero
    cdef int i, j
    for j in range(nodes.rule.size // LANES):
        i = j * LANES
        mass = vload(&nodes.mass[i])
        if deflated(model):
            mass *= vload(&nodes.unsaturated[i])
        if model.width > 4:
            by_a += mass * vload(&nodes.zero_a[i])
        if deflated(model):
            prior = mass / vload(&nodes.zero[i])
            by_omega += prior * vload(&nodes.positive[i])
            mass = mass + prior * vload(&nodes.positive[i]) * model.omega
        total += mass
        by_mu += mass * vload(&nodes.by_mu[i])
        by_shape += mass * vload(&nodes.by_shape[i])
        if model.width > 5:
            by_extra += mass * vload(&nodes.by_extra[i])
    if deflated(model):
        factor, nodes.zero_share = 1 / vsum(total), unit(nodes) * vsum(total)
        score[<int>OMEGA], score[<int>A] = factor * vsum(by_omega), factor * w * vsum(by_a)
    else:
        zero = max(unit(nodes) * vsum(total), 1e-87)
        factor = w * zero / (model.omega + w * zero) / vsum(total)
        score[<int>OMEGA], score[<int>A] = (1 - zero) / (model.omega + w * zero), factor * vsum(by_a)
    score[<int>MU], score[<int>RHO], score[<int>SHAPE] = factor * vsum(by_mu), 0, factor * vsum(by_shape)
    score[<int>EXTRA] = factor * vsum(by_extra)


cdef inline void start_positive(Nodes* nodes, const Model* model, double first) noexcept nogil:
    """Give the masses the factor w(λ) of a positive count, and start their derivatives in a."""
    cdef vec mass, by_a, inverse
    cdef vmask below
    cdef int i, j
    if is_poisson(model) and not deflated(model):
        return
    for j in range(nodes.rule.size // LANES):
        i = j * LANES
        mass = vload(&nodes.mass[i])
        by_a = splat(0) if is_poisson(model) else vload(&nodes.mass_a[i] if first else &nodes.zero_a[i])
        if deflated(model):
            below = vless(splat(0), vload(&nodes.unsaturated[i]))
            inverse = 1 / vload(&nodes.positive[i])
            mass *= vselect(below, splat(1 - model.omega), inverse)
            vstore(&nodes.mass[i], mass)
            if model.width > 4:
                by_a += vselect(below, splat(0), inverse * vload(&nodes.zero[i]) * vload(&nodes.zero_a[i]))
        vstore(&nodes.mass_a[i], mass * by_a)


cdef inline void next_count(
    Nodes* nodes, bint poisson, double k, vec* total, vec* by_mu, vec* by_shape, vec* by_other,
) noexcept nogil:
    """Take the masses from the count k to k + 1, and sum them times the scores.

    `by_other` is for a, or with Poisson counts for the nodes below the kink.
    """
    cdef vec mass, ratio, mass_a
    cdef int i, j
    for j in range(nodes.rule.size // LANES):
        i = j * LANES
        mass = vload(&nodes.mass[i])
        ratio = vload(&nodes.alpha[i])
        if not poisson:
            ratio += k * vload(&nodes.beta[i])
            mass_a = vload(&nodes.alpha_a[i]) + k * vload(&nodes.beta_a[i])
            mass_a = vload(&nodes.mass_a[i]) * ratio + mass * mass_a
            vstore(&nodes.mass_a[i], mass_a)
            by_other[0] += mass_a
        mass *= ratio
        vstore(&nodes.mass[i], mass)
        total[0] += mass
        by_mu[0] += mass * vload(&nodes.by_mu[i])
        by_shape[0] += mass * vload(&nodes.by_shape[i])
        if poisson:
            by_other[0] += mass * vload(&nodes.unsaturated[i])


cdef inline double sum_of(const Nodes* nodes, const double* values) noexcept nogil:
    cdef vec total = splat(0)
    cdef int j
    for j in range(nodes.rule.size // LANES):
        total += vload(values + j * LANES)
    return vsum(total)


cdef inline double mean_of(const Nodes* nodes, const double* values) noexcept nogil:
    cdef vec total = splat(0)
    cdef int j
    for j in range(nodes.rule.size // LANES):
        total += vload(&nodes.mass[j * LANES]) * vload(values + j * LANES)
    return vsum(total)


cdef inline void positive_scores(Nodes* nodes, const Model* model, double k, double* score) noexcept nogil:
    """Move the masses on from the count k − 1, and give the scores of k."""
    cdef vec total = splat(0), by_mu = total, by_shape = total, by_other = total
    cdef bint poisson = is_poisson(model)
    cdef double factor, below = 1
    cdef double sums[4]
    if poisson:
        next_count(nodes, True, k - 1, &total, &by_mu, &by_shape, &by_other)
    else:
        next_count(nodes, False, k - 1, &total, &by_mu, &by_shape, &by_other)
    store_sums(sums, total, by_mu, by_shape, by_other)
    factor = 1 / sums[0]
    if deflated(model):
        below = factor * (sums[3] if poisson else mean_of(nodes, nodes.unsaturated))
    score[<int>OMEGA] = -below / (1 - model.omega)
    score[<int>MU], score[<int>RHO], score[<int>SHAPE] = factor * sums[1], 0, factor * sums[2]
    score[<int>A] = 0 if poisson else factor * sums[3]
    score[<int>EXTRA] = factor * mean_of(nodes, nodes.by_extra) if model.width > 5 else 0


cdef inline void skip_count(Nodes* nodes, const Model* model, double k) noexcept nogil:
    cdef vec unused = splat(0)
    if is_poisson(model):
        next_count(nodes, True, k, &unused, &unused, &unused, &unused)
    else:
        next_count(nodes, False, k, &unused, &unused, &unused, &unused)


cdef inline void weighed_scores(Nodes* nodes, const Model* model, double k, double* score) noexcept nogil:
    """The scores of a count of any family, at nodes that have been placed."""
    cdef double factor
    weigh_nodes(nodes, model, k)
    if k == 0:
        zero_scores(nodes, model, score)
        return
    start_positive(nodes, model, k)
    factor = 1 / sum_of(nodes, nodes.mass)
    score[<int>OMEGA], score[<int>RHO] = -factor * mean_of(nodes, nodes.unsaturated) / (1 - model.omega), 0
    score[<int>MU] = factor * mean_of(nodes, nodes.by_mu)
    score[<int>SHAPE] = factor * mean_of(nodes, nodes.by_shape)
    score[<int>A] = factor * sum_of(nodes, nodes.mass_a)
    score[<int>EXTRA] = factor * mean_of(nodes, nodes.by_extra) if model.width > 5 else 0


cdef inline void any_family_scores(
    const Model* model, double mean, const double* counts, int64_t size, double* scores, Nodes* nodes,
) noexcept nogil:
    cdef int64_t i
    make_rule(&nodes.rule, model, mean, counts[0], counts[size - 1], False)
    place_nodes(nodes, model, mean)
    for i in range(size):
        weighed_scores(nodes, model, counts[i], scores + 6 * i)
    if counts[0] == 0 and not nodes.rule.holds_kink:
        make_rule_below_kink(&nodes.rule, model, mean)
        place_nodes(nodes, model, mean)
        weighed_scores(nodes, model, 0, scores)


cdef inline void run_scores(
    const Model* model, double mean, const double* counts, int64_t size, double* scores, Nodes* nodes,
    Remainders* remainders,
) noexcept nogil:
    """Write a row of scores for each of some ascending counts, which span less than RUN.

    `remainders` may be NULL. If the model needs them they are filled, from the same nodes where possible.
    """
    cdef double last = counts[size - 1], k = 0 if counts[0] < RUN // 2 else counts[0] - 1
    cdef bint moments = remainders != NULL and has_remainders(model)
    cdef bint zero = counts[0] == 0
    cdef int64_t i
    if moments and (k > 0 or not model.negative_binomial):
        find_remainders(remainders, model, mean, nodes)
        moments = False
    if not model.negative_binomial:
        any_family_scores(model, mean, counts, size, scores, nodes)
        return
    make_rule(&nodes.rule, model, mean, counts[0], last, moments)
    set_nodes(nodes, model, mean, k, last)
    if moments:
        integrate_saturation(remainders, nodes, model, mean)
    if zero:
        zero_scores(nodes, model, scores)
    if last > 0:
        start_positive(nodes, model, k)
    for i in range(zero, size):
        while k + 1 < counts[i]:
            skip_count(nodes, model, k)
            k += 1
        k = counts[i]
        positive_scores(nodes, model, k, scores + 6 * i)
    if zero and not nodes.rule.holds_kink:
        make_rule_below_kink(&nodes.rule, model, mean)
        set_nodes(nodes, model, mean, 0, 0)
        zero_scores(nodes, model, scores)


cdef inline void count_scores(
    const Model* model, double mean, double k, double* score, Nodes* nodes, Remainders* remainders,
) noexcept nogil:
    if model.closed:
        closed_scores(model, mean, k, score)
    else:
        run_scores(model, mean, &k, 1, score, nodes, remainders)
