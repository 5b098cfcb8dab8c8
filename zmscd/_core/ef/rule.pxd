# Quadrature over the intensity, in x = log(λ/mean), for a run of counts that share their nodes.
# Gauss–Legendre panels march out from the mode, with an edge on each kink, such as that of saturation,
# until the integrand falls so steeply that a Gauss–Laguerre panel can take the rest of the tail.
from libc.math cimport INFINITY, exp, fabs, log, log1p, sqrt

from zmscd._core.aligned cimport CacheLine
from zmscd._core.ef.model cimport Model, deflated
from zmscd._core.math.quadrature cimport LEGENDRE_W, LEGENDRE_X
from zmscd._core.math.simd cimport LANES, vload, vstore
from zmscd._core.math.special cimport log1p_ratio

cdef extern from *:
    """
    /* Nodes t on (0, inf), then their weights times exp(t). */
    static const double LAGUERRE[16] = {
        0.17027963230510093, 0.90370177679938, 2.251086629866131, 4.266700170287659,
        7.0459054023934655, 10.758516010180996, 15.740678641278004, 22.863131736889265,
        0.43772341049290825, 1.033869347665602, 1.6697097656587836, 2.3769247017586097,
        3.2085409133479383, 4.2685755108251, 5.818083368671945, 8.906226215292264,
    };
    """
    const double LAGUERRE[16]

cdef enum:
    MAX_NODES = 512


cdef struct Rule:
    int size
    CacheLine boundary
    double x[MAX_NODES]
    double weight[MAX_NODES]
    double mode  # of the lowest count's integrand
    double peak  # an intensity a little past the mode of the highest count's
    bint holds_kink  # false where the kink lies far out in the left tail


cdef struct Local:
    # The log of an integrand near a point.
    double slope, curvature


cdef inline Local prior_at(const Model* model, double x, double ratio) noexcept nogil:
    """`ratio` is exp(x)."""
    cdef Local here
    if model.lognormal:
        here.curvature = 1 / model.shape
        here.slope = (model.centre - x) * here.curvature
    elif model.gamma:
        here.slope, here.curvature = model.p * (1 - ratio), model.p * ratio
    else:
        ratio = exp(min((x - model.centre) / model.q, 300.))
        here.slope, here.curvature = model.p * (1 - ratio) / model.q, model.p * ratio / (model.q * model.q)
    return here


cdef inline Local times_count(const Model* model, Local here, double k, double lam) noexcept nogil:
    """Multiply an integrand by a negative binomial f(k|λ) of about the family's variance, which is enough to
    place nodes. A k below 0 stands for no count at all.
    """
    cdef double a = model.d0 + model.d1, shrink, r
    if k < 0:
        return here
    if fabs(model.d0) + model.d1 * (1 + lam) < 1e-9:
        here.slope += k - lam
        here.curvature += lam
    elif a < 0:  # a small mean leaves no room for under-dispersion
        shrink = 1 / (1 + max(a, -0.5 * lam))
        here.slope += (k - lam) * shrink
        here.curvature += lam * shrink
    elif model.power:
        shrink = 1 / (1 + a * lam)
        here.slope += (k - lam) * shrink
        here.curvature += lam * (1 + a * k) * shrink * shrink
    else:
        shrink = lam * log1p_ratio(a)
        if k > 1:
            r = lam / a
            here.slope += r * log1p((k - 1) / (r + 0.5))
        here.slope += min(k, 1.) - shrink
        here.curvature += shrink
    return here


cdef inline double find_mode(const Model* model, double mean, double k) noexcept nogil:
    """Newton's method inside a bracket, from the mode of Poisson counts with a gamma intensity."""
    cdef double ratio = 1 if k < 0 else (1 + k * model.cv2) / (1 + mean * model.cv2), x = log(ratio)
    cdef double low = -INFINITY, high = INFINITY, step, reach = 2, last = INFINITY
    cdef Local here
    cdef int _attempt
    if model.gamma and model.d0 + model.d1 == 0:
        return x
    for _attempt in range(100):
        here = times_count(model, prior_at(model, x, ratio), k, mean * ratio)
        if here.slope * here.slope < 0.1 * here.curvature:
            break
        if here.slope > 0:
            low = x
        else:
            high = x
        step = max(-reach, min(reach, here.slope / here.curvature))
        if high - low < INFINITY and (fabs(step) > 0.5 * last or not low < x + step < high):
            step = 0.5 * (low + high) - x
        x += step
        last, ratio = fabs(step), exp(x)
    return x


cdef inline void add_panel(
    Rule* rule, const double* nodes, const double* weights, double start, double length,
) noexcept nogil:
    cdef int i
    for i in range(8 // LANES):
        vstore(&rule.x[rule.size], start + length * vload(nodes + i * LANES))
        vstore(&rule.weight[rule.size], fabs(length) * vload(weights + i * LANES))
        rule.size += LANES


cdef inline bint is_faint(const Model* model, double mean) noexcept nogil:
    """Where a count says little about λ, the scores given λ nearly cancel and need finer panels. So do
    the families for which `times_count` is only a guide.
    """
    return model.cv2 * mean < 0.05 or not model.negative_binomial


cdef inline double panel_width(const Model* model, double mean, double curvature) noexcept nogil:
    """About four standard deviations, and less where the curvature itself changes quickly."""
    return 1 / (sqrt(curvature) * (1 / 3. if is_faint(model, mean) else 1 / 4.4) + model.bend)


cdef inline void march(
    Rule* rule, const Model* model, double mean, double k, bint moments, double x, double kink, int way,
) noexcept nogil:
    """Cover one side of x for the count k; with `moments`, also for λ²·min(1, f(0)/f(0|kink)), or λ²."""
    cdef Local prior, here
    cdef double ratio, fall, root, width, ahead, edge, reach
    cdef double corner = log(model.corner / mean) if model.corner > 0 else -INFINITY
    cdef int room = MAX_NODES // 2 + rule.size - 8
    while True:
        ratio = exp(x)
        prior = prior_at(model, x, ratio)
        here = times_count(model, prior, k, mean * ratio)
        fall, root, ahead = -way * here.slope, sqrt(here.curvature), way * (kink - x)
        if way > 0 and fall >= 0 and rule.peak == 0:
            rule.peak = mean * ratio
        if moments:
            if ahead <= 0 and k >= 0:
                prior = times_count(model, prior, 0, mean * ratio)
            fall = min(fall, -2 - prior.slope)
        if rule.size >= room or fabs(x) > 100:
            fall = max(fall, 1.)
            break
        edge = corner if 0 < way * (corner - x) and not 0 < ahead < way * (corner - x) else kink
        reach = way * (edge - x)
        if fall >= 2 * root and not (reach > 0 and reach * (fall + (way > 0) * reach * root * root / 2) < 15):
            break
        width = panel_width(model, mean, here.curvature + (fall * fall / 5 if fall > 0 else 0))
        if 0 < reach <= 1.1 * width:
            add_panel(rule, LEGENDRE_X, LEGENDRE_W, x, way * reach)
            x = edge
        else:
            add_panel(rule, LEGENDRE_X, LEGENDRE_W, x, way * width)
            x += way * width
    if way < 0:
        rule.holds_kink = ahead <= 0
    elif rule.peak == 0:
        rule.peak = mean * ratio
    add_panel(rule, LAGUERRE, LAGUERRE + 8, x, way / (fall + (3 if is_faint(model, mean) else 2) * root))


cdef inline void make_rule(
    Rule* rule, const Model* model, double mean, double lowest, double highest, bint moments,
) noexcept nogil:
    cdef double kink = INFINITY, origin, ratio, width
    cdef Local here
    if deflated(model):
        kink = log(model.kink / mean)
        if lowest == 1 or moments and lowest > 0:  # where it is saturated, P(1|λ) does not vanish with λ
            lowest = 0
    rule.size, rule.peak = 0, 0
    rule.mode = find_mode(model, mean, lowest)
    ratio = exp(rule.mode)
    here = times_count(model, prior_at(model, rule.mode, ratio), lowest, mean * ratio)
    width = panel_width(model, mean, here.curvature)
    origin = rule.mode - min(2.4 / sqrt(here.curvature), width)
    if fabs(kink - origin) < 1.5 * width:
        origin = kink
    march(rule, model, mean, lowest, False, origin, kink, -1)
    march(rule, model, mean, highest, moments, origin, kink, 1)


cdef inline void make_rule_below_kink(Rule* rule, const Model* model, double mean) noexcept nogil:
    """For a zero that deflation makes all but impossible."""
    rule.size, rule.mode, rule.peak = 0, log(model.kink / mean), model.kink
    march(rule, model, mean, 0, False, rule.mode, rule.mode, -1)
