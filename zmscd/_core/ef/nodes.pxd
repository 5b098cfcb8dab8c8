# The integrands at the nodes of a rule. The score of a count is the posterior mean of the scores given λ.
from libc.math cimport exp

from zmscd._core.ef.aligned cimport CacheLine
from zmscd._core.ef.large cimport deviance, log_large_count
from zmscd._core.ef.model cimport Model, deflated, is_poisson
from zmscd._core.ef.rule cimport MAX_NODES, Rule
from zmscd._core.families.family cimport dispersion
from zmscd._core.math.simd cimport (
    LANES, lane, splat, vec, vexp, vkeep, vless, vload, vlog1p, vmask, vmax, vmin, vselect, vstore,
)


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
    # f(k + 1)/f(k) = (alpha + k·beta)/(k + 1)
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


cdef inline vec set_family(Nodes* nodes, const Model* model, int i, vec lam, double scale) noexcept nogil:
    """Store the recurrence's terms, times `scale`, and return log f(0|λ)."""
    cdef vec d, d_a, shrink, ratio, tail
    cdef vmask small
    if is_poisson(model):
        vstore(&nodes.alpha[i], scale * lam)
        return -lam
    d_a = lam if model.c else splat(1)
    d = model.a * d_a
    shrink = 1 / (1 + d)
    small = vless(d, splat(1e-3))
    tail = 1 / vmax(d, splat(1e-3))
    ratio = vselect(small, 1 - d * (0.5 - d * (1. / 3 - d * (0.25 - 0.2 * d))), vlog1p(d) * tail)
    tail = vselect(small, 0.5 - d * (2. / 3 - d * (0.75 - 0.8 * d)), (ratio - shrink) * tail)
    vstore(&nodes.zero_a[i], lam * d_a * tail)
    vstore(&nodes.alpha[i], scale * lam * shrink)
    vstore(&nodes.beta[i], scale * d * shrink)
    d_a = scale * d_a * shrink * shrink
    vstore(&nodes.alpha_a[i], -lam * d_a)
    vstore(&nodes.beta_a[i], d_a)
    return -lam * ratio


cdef inline void set_nodes(
    Nodes* nodes, const Model* model, double mean, double first, double last,
) noexcept nogil:
    """Evaluate the integrand of the count `first`, ready for the recurrence to take it on to `last`."""
    cdef Rule* rule = &nodes.rule
    cdef double d = dispersion(rule.peak, model.a, model.c), top = -1e300
    # Any common factor cancels from a score. This one keeps the recurrence from overflowing.
    cdef double scale = (1 + d) / (rule.peak + last * d)
    cdef vec x, ratio, lam, log_zero, log_mass, zero, series, by_d, largest = splat(top)
    cdef int i, j
    for j in range(rule.size // LANES):
        i = j * LANES
        x = vmax(vmin(vload(&rule.x[i]), splat(60)), splat(-600))
        ratio = vexp(x)
        lam = mean * ratio
        vstore(&nodes.lam[i], lam)
        log_mass = set_density(nodes, model, i, x if model.q < 0 else vmin(x, vload(&rule.x[i])), ratio)
        log_zero = set_family(nodes, model, i, lam, scale)
        if first == 0:
            log_mass = log_mass + log_zero
        elif is_poisson(model):
            log_mass = log_mass - deviance(splat(first), lam)
        else:
            log_mass += log_large_count(first, lam, model.a * lam if model.c else splat(model.a), &by_d)
            vstore(&nodes.mass_a[i], by_d * lam if model.c else by_d)
        largest = vmax(log_mass, largest)
        vstore(&nodes.mass[i], log_mass)
        if deflated(model):
            zero = vexp(vmax(log_zero, splat(-600)))
            vstore(&nodes.zero[i], zero)
            series = -log_zero * (1 + log_zero * (0.5 + log_zero * (1. / 6)))
            vstore(&nodes.positive[i], vselect(vless(splat(-1e-4), log_zero), series, 1 - zero))
        vstore(&nodes.unsaturated[i], vkeep(vless(lam, splat(model.kink)), splat(1)))
    for i in range(LANES):
        top = max(top, lane(largest, i))
    nodes.log_unit = top + model.log_constant
    for j in range(rule.size // LANES):
        i = j * LANES
        vstore(&nodes.mass[i], vload(&rule.weight[i]) * vexp(vload(&nodes.mass[i]) - top))


cdef inline double unit(const Nodes* nodes) noexcept nogil:
    return exp(nodes.log_unit) if nodes.log_unit > -300 else 0
