# The integrands at the nodes of a rule. The score of a count is the posterior mean of the scores given λ.
from libc.math cimport exp

from zmscd._core.aligned cimport CacheLine
from zmscd._core.ef.model cimport Model, deflated, is_poisson
from zmscd._core.ef.rule cimport MAX_NODES, Rule
from zmscd._core.families.dispatch cimport log_f_block
from zmscd._core.families.interface cimport Terms
from zmscd._core.families.negative_binomial cimport log_large_count, log_zero_count
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vexp, vkeep, vlargest, vless, vload, vmax, vmin, vselect, vstore,
)
from zmscd._core.math.vector_special cimport vdeviance


cdef struct Nodes:
    Rule rule
    double log_unit  # `mass` is in units of exp(log_unit)
    double zero_share  # P(0), once a zero has been scored under deflation
    CacheLine boundary
    double lam[MAX_NODES]
    double mass[MAX_NODES]  # weight × density × f(k|λ), for the count k in hand
    double mass_a[MAX_NODES]  # its derivative in a; at first, for a large count, that of its log
    double by_mu[MAX_NODES]  # the scores of the density
    double by_shape[MAX_NODES]
    double by_extra[MAX_NODES]
    double zero[MAX_NODES]  # f(0|λ) and 1 − f(0|λ), under deflation only
    double positive[MAX_NODES]
    double zero_a[MAX_NODES]  # ∂ log f(0|λ)/∂a
    double unsaturated[MAX_NODES]  # 1 below the kink, else 0
    double log_density[MAX_NODES]  # for the other families, which weigh each count afresh
    double unused[MAX_NODES]
    # For the negative binomial, f(k + 1)/f(k) = (alpha + k·beta)/(k + 1)
    double alpha[MAX_NODES]
    double beta[MAX_NODES]
    double alpha_a[MAX_NODES]
    double beta_a[MAX_NODES]


cdef inline vec exp_excess(vec z, vec exp_z) noexcept nogil:
    """exp(z) − 1 − z."""
    cdef vec series = z * z * (0.5 + z * (1. / 6 + z * (1. / 24 + z * (1. / 120))))
    return vselect(vless(z * z, splat(1e-5)), series, exp_z - 1 - z)


cdef inline vec standardized(const Model* model, vec x) noexcept nogil:
    return x if model.gamma else (x - model.centre) * (1 / model.spread)


cdef inline vec set_density(Nodes* nodes, const Model* model, int i, vec x, vec ratio) noexcept nogil:
    """Store the scores of the density, and return its log without the constant."""
    cdef vec z = standardized(model, x), excess, by_mu, by_p
    if model.lognormal:
        by_mu = z * (1 / model.spread)
        vstore(&nodes.by_mu[i], by_mu)
        vstore(&nodes.by_shape[i], (z * z - 1) * (0.5 / model.shape) - 0.5 * by_mu)
        return -0.5 * z * z
    if not model.gamma:
        ratio = vexp(vmin(z, splat(100)))
    excess = exp_excess(z, ratio)
    by_mu = (model.p / model.q) * (excess + z)
    vstore(&nodes.by_mu[i], by_mu)
    by_p = -(excess + model.gap + by_mu * model.tilt_p)
    vstore(&nodes.by_shape[i], by_p * (-1 / (model.shape * model.shape)))
    if model.width == 6:
        vstore(&nodes.by_extra[i], by_mu * (z - model.tilt_q) - 1 / model.q)
    return -model.p * excess


cdef inline vec set_node(Nodes* nodes, const Model* model, int i, double mean) noexcept nogil:
    """Store a vector of intensities with the scores of their density, and return its log."""
    cdef vec given = vload(&nodes.rule.x[i]), x = vmax(vmin(given, splat(60)), splat(-600)), ratio = vexp(x)
    vstore(&nodes.lam[i], mean * ratio)
    vstore(&nodes.unsaturated[i], vkeep(vless(mean * ratio, splat(model.kink)), splat(1)))
    return set_density(nodes, model, i, x if model.q < 0 else vmin(x, given), ratio)


cdef inline void set_zero(Nodes* nodes, int i, vec log_zero) noexcept nogil:
    cdef vec zero = vexp(vmax(log_zero, splat(-600)))
    cdef vec series = -log_zero * (1 + log_zero * (0.5 + log_zero * (1. / 6)))
    vstore(&nodes.zero[i], zero)
    vstore(&nodes.positive[i], vselect(vless(splat(-1e-4), log_zero), series, 1 - zero))


cdef inline void leave_logs(Nodes* nodes, const Model* model, vec largest) noexcept nogil:
    """The masses hold the log of the integrand; give them their meaning."""
    cdef double top = vlargest(largest)
    cdef int i, j
    nodes.log_unit = top + model.log_constant
    for j in range(nodes.rule.size // LANES):
        i = j * LANES
        vstore(&nodes.mass[i], vload(&nodes.rule.weight[i]) * vexp(vload(&nodes.mass[i]) - top))


cdef inline vec set_recurrence(Nodes* nodes, const Model* model, int i, vec lam, double scale) noexcept nogil:
    """Store the recurrence's terms, times `scale`, and return log f(0|λ)."""
    cdef vec d, d_a, shrink, by_d, log_zero
    if is_poisson(model):
        vstore(&nodes.alpha[i], scale * lam)
        return -lam
    d_a = lam if model.power else splat(1)
    d = model.a * d_a
    shrink = 1 / (1 + d)
    log_zero = log_zero_count(lam, d, &by_d)
    vstore(&nodes.zero_a[i], d_a * by_d)
    vstore(&nodes.alpha[i], scale * lam * shrink)
    vstore(&nodes.beta[i], scale * d * shrink)
    d_a = scale * d_a * shrink * shrink
    vstore(&nodes.alpha_a[i], -lam * d_a)
    vstore(&nodes.beta_a[i], d_a)
    return log_zero


cdef inline void set_nodes(
    Nodes* nodes, const Model* model, double mean, double first, double last,
) noexcept nogil:
    """The negative binomial's fast path: the integrand of the count `first`, to recur up to `last`."""
    cdef double d = model.d0 + model.d1 * nodes.rule.peak
    # Any common factor cancels from a score. This one keeps the recurrence from overflowing.
    cdef double scale = (1 + d) / (nodes.rule.peak + last * d)
    cdef vec lam, log_zero, log_mass, by_d, largest = splat(-1e300)
    cdef int i, j
    for j in range(nodes.rule.size // LANES):
        i = j * LANES
        log_mass = set_node(nodes, model, i, mean)
        lam = vload(&nodes.lam[i])
        log_zero = set_recurrence(nodes, model, i, lam, scale)
        if first == 0:
            log_mass = log_mass + log_zero
        elif is_poisson(model):
            log_mass = log_mass - vdeviance(splat(first), lam)
        else:
            log_mass += log_large_count(first, lam, model.d0 + model.d1 * lam, &by_d)
            vstore(&nodes.mass_a[i], by_d * lam if model.power else by_d)
        largest = vmax(log_mass, largest)
        vstore(&nodes.mass[i], log_mass)
        vstore(&nodes.zero[i], log_zero)
    # In a loop of its own, because the processor overlaps short ones.
    for j in range(nodes.rule.size // LANES if deflated(model) else 0):
        set_zero(nodes, j * LANES, vload(&nodes.zero[j * LANES]))
    leave_logs(nodes, model, largest)


cdef inline void place_nodes(Nodes* nodes, const Model* model, double mean) noexcept nogil:
    """For any family: what does not depend on the count."""
    cdef int j, size = nodes.rule.size
    for j in range(size // LANES):
        vstore(&nodes.log_density[j * LANES], set_node(nodes, model, j * LANES, mean))
    log_f_block(
        0, nodes.lam, size, model.a, model.family, Terms(&nodes.mass[0], &nodes.unused[0], &nodes.zero_a[0]),
    )
    for j in range(size // LANES):
        set_zero(nodes, j * LANES, vload(&nodes.mass[j * LANES]))


cdef inline void weigh_nodes(Nodes* nodes, const Model* model, double k) noexcept nogil:
    """After `place_nodes`: the integrand of the count k, or below 0 that of the density alone."""
    cdef vec log_mass, largest = splat(-1e300)
    cdef int i, j
    if k >= 0:
        log_f_block(
            k, nodes.lam, nodes.rule.size, model.a, model.family,
            Terms(&nodes.mass[0], &nodes.unused[0], &nodes.mass_a[0]),
        )
    for j in range(nodes.rule.size // LANES):
        i = j * LANES
        log_mass = vload(&nodes.log_density[i]) + (vload(&nodes.mass[i]) if k >= 0 else splat(0))
        largest = vmax(log_mass, largest)
        vstore(&nodes.mass[i], log_mass)
    leave_logs(nodes, model, largest)


cdef inline double unit(const Nodes* nodes) noexcept nogil:
    return exp(nodes.log_unit) if nodes.log_unit > -300 else 0
