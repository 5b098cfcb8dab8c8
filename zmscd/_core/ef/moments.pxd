# The count as the Kalman filter sees it: Y = m + B·v + ε, where v = (u − μ)/σ and Var(ε) = V.
# With w(λ) the factor of f(k) for k >= 1, the conditional mean is wλ. The moments have closed forms where w
# is constant and the variance of f is λ·(1 + d0 + d1·λ). Only what remains needs quadrature: the terms in e,
# where deflation makes w = 1 + e(λ), and a family's departure from that variance.
from libc.string cimport memset

from zmscd._core.codes cimport A, EXTRA, MU, OMEGA, SHAPE
from zmscd._core.ef.model cimport Model, deflated
from zmscd._core.ef.nodes cimport Nodes, place_nodes, set_nodes, unit, weigh_nodes
from zmscd._core.ef.rule cimport make_rule
from zmscd._core.families.dispatch cimport f_moments
from zmscd._core.families.interface cimport CountMoments
from zmscd._core.families.modified cimport modified_moments
from zmscd._core.math.simd cimport LANES, splat, vec, vless, vload, vmask, vmax, vselect, vsum


cdef struct Remainders:
    double first, second, fourth  # E[eλ], E[eλ(λ − mean)], and the change in E μ₄(Y|λ)
    double d_first[6]
    double d_second[6]
    # For the other families `fourth` is all of E μ₄(Y|λ), and this is what remains of E Y².
    double square
    double d_square[6]


cdef struct Moments:
    double m, B, V
    double Q  # E μ₄(Y|λ) − V²
    double dm[6]
    double dB[6]
    double dV[6]


cdef inline bint has_remainders(const Model* model) noexcept nogil:
    return deflated(model) or not model.negative_binomial


cdef inline vec faded(vec term, vec lam, double mean) noexcept nogil:
    """A heavy tail can make a fourth moment infinite. It only sets a weight, so the far tail is faded out."""
    cdef vec far = lam * (1 / (30 * (1 + mean))), square = far * far
    return term / (1 + square * square * square)


cdef inline vec fourth_moment_change(vec e, vec lam, vec d) noexcept nogil:
    """(μ₄(Y|λ) at ω = −e, less that at ω = 0) / eλ."""
    cdef vec plain = 1 + 3 * lam + d * (7 + 6 * lam + d * (12 + 3 * lam + 6 * d))
    return plain + (1 + e) * lam * (
        6 * e * lam * (1 + d) - 4 - d * (12 + 8 * d) - (1 + 3 * e * (1 + e)) * lam * lam
    )


cdef inline void integrate_saturation(
    Remainders* out, const Nodes* nodes, const Model* model, double mean,
) noexcept nogil:
    """The negative binomial's fast path. The nodes hold the integrand of a zero."""
    cdef vec first[6]
    cdef vec second[6]
    cdef vec first_sum = splat(0), second_sum = splat(0), fourth_sum = splat(0)
    cdef vec lam, zero, inverse, base, term, e, score, gap
    cdef vmask below
    cdef double size = unit(nodes)
    cdef int i, j
    for j in range(6):
        first[j] = splat(0)
        second[j] = splat(0)
    for j in range(nodes.rule.size // LANES):
        i = j * LANES
        lam = vload(&nodes.lam[i])
        zero = vload(&nodes.zero[i])
        below = vless(splat(0), vload(&nodes.unsaturated[i]))
        inverse = 1 / vselect(below, zero, vload(&nodes.positive[i]))
        base = vload(&nodes.mass[i]) * (lam * inverse)
        term = vselect(below, -model.omega * base, base)
        e = vselect(below, splat(-model.omega), zero * inverse)
        gap = lam - mean
        first_sum += term
        second_sum += term * gap
        fourth_sum += faded(term, lam, mean) * vselect(
            vless(e, splat(1e50)), fourth_moment_change(e, lam, model.d0 + model.d1 * lam), splat(0),
        )
        score = base * vload(&nodes.unsaturated[i])
        first[<int>OMEGA] -= score
        second[<int>OMEGA] -= score * gap
        score = term * vload(&nodes.by_mu[i])
        first[<int>MU] += score
        second[<int>MU] += score * gap
        score = term * vload(&nodes.by_shape[i])
        first[<int>SHAPE] += score
        second[<int>SHAPE] += score * gap
        if model.width > 4:
            score = vselect(below, splat(0), term * (inverse * vload(&nodes.zero_a[i])))
            first[<int>A] += score
            second[<int>A] += score * gap
        if model.width > 5:
            score = term * vload(&nodes.by_extra[i])
            first[<int>EXTRA] += score
            second[<int>EXTRA] += score * gap
    out.first, out.second = size * vsum(first_sum), size * vsum(second_sum)
    out.fourth = size * vsum(fourth_sum)
    for j in range(model.width):
        out.d_first[j], out.d_second[j] = size * vsum(first[j]), size * vsum(second[j])
    out.d_second[<int>MU] -= mean * out.first


cdef inline void integrate_any_family(
    Remainders* out, const Nodes* nodes, const Model* model, double mean,
) noexcept nogil:
    """The nodes hold the density. A derivative leaves out that of f's mean, which is λ to within 0.5%."""
    cdef vec sums[7][3]  # the derivatives and then the values of `first`, `second` and `square`
    cdef vec by[7][2]  # the same of the integrands of `first` and `square`
    cdef vec lam, mass, w, w_a, below, rest, fourth = splat(0)
    cdef CountMoments f
    cdef double size = unit(nodes), constant = 1 if deflated(model) else 1 - model.omega
    cdef int i, j, column
    memset(sums, 0, sizeof(sums))
    memset(by, 0, sizeof(by))
    for j in range(nodes.rule.size // LANES):
        i = j * LANES
        lam = vmax(vload(&nodes.lam[i]), splat(1e-100))
        mass = vload(&nodes.mass[i])
        below = vload(&nodes.unsaturated[i])
        f = f_moments(lam, model.a, model.family)
        w = 1 / vmax(vload(&nodes.positive[i]), splat(1e-100))
        w = vselect(vless(splat(0), below), splat(1 - model.omega), w)
        w_a = (1 - below) * w * w * vload(&nodes.zero[i]) * vload(&nodes.zero_a[i])
        rest = f.variance - f.mean * (1 + model.d0 + model.d1 * lam - (f.mean - lam))
        fourth += faded(mass, lam, mean) * modified_moments(lam, model.omega, model.a, model.family).fourth
        by[6][0] = w * f.mean - constant * lam
        by[6][1] = w * rest
        by[<int>OMEGA][0] = -below * f.mean if deflated(model) else lam - f.mean
        by[<int>OMEGA][1] = -below * rest
        by[<int>A][0] = w_a * f.mean
        by[<int>A][1] = w_a * rest + w * (f.variance_by_a - (f.mean * lam if model.power else f.mean))
        for column in range(2):
            by[<int>MU][column] = by[6][column] * vload(&nodes.by_mu[i])
            by[<int>SHAPE][column] = by[6][column] * vload(&nodes.by_shape[i])
            if model.width > 5:
                by[<int>EXTRA][column] = by[6][column] * vload(&nodes.by_extra[i])
        for column in range(7):
            sums[column][0] += mass * by[column][0]
            sums[column][1] += mass * by[column][0] * (lam - mean)
            sums[column][2] += mass * by[column][1]
    out.first, out.second = size * vsum(sums[6][0]), size * vsum(sums[6][1])
    out.square, out.fourth = size * vsum(sums[6][2]), size * vsum(fourth)
    for j in range(model.width):
        out.d_first[j], out.d_second[j] = size * vsum(sums[j][0]), size * vsum(sums[j][1])
        out.d_square[j] = size * vsum(sums[j][2])
    out.d_second[<int>MU] -= mean * out.first


cdef inline void find_remainders(
    Remainders* out, const Model* model, double mean, Nodes* nodes,
) noexcept nogil:
    if model.negative_binomial:
        make_rule(&nodes.rule, model, mean, 0, 0, True)
        set_nodes(nodes, model, mean, 0, 0)
        integrate_saturation(out, nodes, model, mean)
    else:
        make_rule(&nodes.rule, model, mean, -1, -1, True)
        place_nodes(nodes, model, mean)
        weigh_nodes(nodes, model, -1)
        integrate_any_family(out, nodes, model, mean)


cdef inline double mean_fourth_moment(const Model* model, double omega, double mean) noexcept nogil:
    """The negative binomial's E μ₄(Y|λ) where nothing is saturated."""
    cdef double a = model.a, l2 = mean * mean * (1 + model.cv2), l3 = mean * mean * mean * model.third
    cdef double l4 = mean * mean * mean * mean * model.fourth, square = 6 * omega * omega
    cdef double total = mean + (3 + 4 * omega) * l2 + square * l3 + omega * (1 - 3 * omega * (1 - omega)) * l4
    if a > 0 and model.power:
        total += a * (7 * l2 + (6 + 12 * omega + 12 * a) * l3 + (square + a * (3 + 8 * omega + 6 * a)) * l4)
    elif a > 0:
        total += a * (7 + a * (12 + 6 * a)) * mean
        total += a * ((6 + 12 * omega + a * (3 + 8 * omega)) * l2 + square * l3)
    return (1 - omega) * total


cdef inline void set_moments(
    Moments* out, const Model* model, double mean, const Remainders* e,
) noexcept nogil:
    """`mean` is that of λ. `e` is read only if the model has remainders."""
    cdef double omega = 0 if deflated(model) else model.omega, w = 1 - omega, cv2 = model.cv2
    cdef double sd = mean * model.cv, square = mean * mean * (1 + cv2), half_precision = 0.5 / cv2
    cdef double linear = 1 + model.d0, lift = omega + model.d1, bend = model.d1 + 1 - 2 * w, tilt, d_log_sd
    cdef int j
    out.m, out.B, out.V = w * mean, w * sd, w * (linear * mean + lift * square)
    for j in range(6):
        out.dm[j] = 0
        out.dB[j] = out.B * half_precision * model.d_cv2[j]
        out.dV[j] = w * lift * mean * mean * model.d_cv2[j]
    out.dm[<int>MU], out.dB[<int>MU], out.dV[<int>MU] = out.m, out.B, out.V + w * lift * square
    out.dV[<int>A] = w * (square if model.power else mean)
    if not deflated(model):
        out.dm[<int>OMEGA], out.dB[<int>OMEGA] = -mean, -sd
        out.dV[<int>OMEGA] = (w - lift) * square - linear * mean
    out.Q = mean_fourth_moment(model, omega, mean) if model.negative_binomial else 0
    if has_remainders(model):
        tilt = e.second / sd
        out.m += e.first
        out.B += tilt
        out.V += linear * e.first + bend * (e.second + mean * e.first) - e.first * e.first - tilt * tilt
        out.Q += e.fourth
        for j in range(model.width):
            d_log_sd = half_precision * model.d_cv2[j] + (j == MU)
            out.dm[j] += e.d_first[j]
            out.dB[j] += e.d_second[j] / sd - tilt * d_log_sd
            out.dV[j] += (
                (linear - 2 * e.first) * e.d_first[j] - 2 * tilt * (e.d_second[j] / sd - tilt * d_log_sd)
                + bend * (e.d_second[j] + mean * e.d_first[j] + (j == MU) * mean * e.first)
                + (0 if model.negative_binomial else e.d_square[j])
            )
        out.dV[<int>A] += e.second + mean * e.first if model.power else e.first
        out.V += 0 if model.negative_binomial else e.square
        # Where nearly every count is 1, V is lost in the quadrature's error.
        out.V = max(out.V, 1e-4 * out.m)
        if deflated(model):
            out.Q = max(out.Q, out.V * out.V + 0.1 * out.V)
    out.Q = max(out.Q - out.V * out.V, 0.01 * out.V) if model.quadratic else 1e100


cdef inline void find_moments(Moments* out, const Model* model, double mean, Nodes* nodes) noexcept nogil:
    cdef Remainders remainders
    if has_remainders(model):
        find_remainders(&remainders, model, mean, nodes)
    set_moments(out, model, mean, &remainders if has_remainders(model) else NULL)
