# The count as the Kalman filter sees it: Y = m + B·v + ε, where v = (u − μ)/σ and Var(ε) = V.
# With w(λ) the factor of f(k) for k >= 1, the conditional mean is wλ. Under deflation w = 1 + e(λ), and only
# the terms in e need quadrature.
from zmscd._core.codes cimport A, EXTRA, MU, OMEGA, SHAPE
from zmscd._core.ef.model cimport Model, deflated
from zmscd._core.ef.nodes cimport Nodes, set_nodes, unit
from zmscd._core.ef.rule cimport make_rule
from zmscd._core.math.simd cimport LANES, splat, vec, vless, vload, vmask, vselect, vsum


cdef struct Saturation:
    double first, second, fourth  # E[eλ], E[eλ(λ − mean)], and the change in E μ₄(Y|λ)
    double d_first[6]
    double d_second[6]


cdef struct Moments:
    double m, B, V
    double Q  # E μ₄(Y|λ) − V²
    double dm[6]
    double dB[6]
    double dV[6]


cdef inline vec fourth_moment_change(vec e, vec lam, vec d) noexcept nogil:
    """(μ₄(Y|λ) at ω = −e, less that at ω = 0) / eλ."""
    cdef vec plain = 1 + 3 * lam + d * (7 + 6 * lam + d * (12 + 3 * lam + 6 * d))
    return plain + (1 + e) * lam * (
        6 * e * lam * (1 + d) - 4 - d * (12 + 8 * d) - (1 + 3 * e * (1 + e)) * lam * lam
    )


cdef inline void integrate_saturation(
    Saturation* out, const Nodes* nodes, const Model* model, double mean,
) noexcept nogil:
    """The nodes hold the integrand of a zero."""
    cdef vec first[6]
    cdef vec second[6]
    cdef vec first_sum = splat(0), second_sum = splat(0), fourth_sum = splat(0)
    cdef vec lam, zero, inverse, base, term, e, taper, score, gap
    cdef vmask below
    cdef double size = unit(nodes), far = 1 / (30 * (1 + mean))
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
        # A heavy tail can make this infinite. It only sets a weight, so the far tail is faded out.
        taper = lam * far * lam * far
        fourth_sum += term / (1 + taper * taper * taper) * vselect(
            vless(e, splat(1e50)),
            fourth_moment_change(e, lam, model.a * lam if model.c else splat(model.a)), splat(0),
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


cdef inline void find_saturation(
    Saturation* out, const Model* model, double mean, Nodes* nodes,
) noexcept nogil:
    make_rule(&nodes.rule, model, mean, 0, 0, True)
    set_nodes(nodes, model, mean, 0, 0)
    integrate_saturation(out, nodes, model, mean)


cdef inline double mean_fourth_moment(const Model* model, double omega, double mean) noexcept nogil:
    """E μ₄(Y|λ) where nothing is saturated."""
    cdef double a = model.a, l2 = mean * mean * (1 + model.cv2), l3 = mean * mean * mean * model.third
    cdef double l4 = mean * mean * mean * mean * model.fourth, square = 6 * omega * omega
    cdef double total = mean + (3 + 4 * omega) * l2 + square * l3 + omega * (1 - 3 * omega * (1 - omega)) * l4
    if a > 0 and model.c:
        total += a * (7 * l2 + (6 + 12 * omega + 12 * a) * l3 + (square + a * (3 + 8 * omega + 6 * a)) * l4)
    elif a > 0:
        total += a * (7 + a * (12 + 6 * a)) * mean
        total += a * ((6 + 12 * omega + a * (3 + 8 * omega)) * l2 + square * l3)
    return (1 - omega) * total


cdef inline void set_moments(
    Moments* out, const Model* model, double mean, const Saturation* e,
) noexcept nogil:
    """`mean` is that of λ. `e` is read only under deflation."""
    cdef double omega = 0 if deflated(model) else model.omega, w = 1 - omega, cv2 = model.cv2
    cdef double sd = mean * model.cv, square = mean * mean * (1 + cv2), half_precision = 0.5 / cv2
    cdef double linear = 1 if model.c else 1 + model.a, quadratic = model.a if model.c else 0
    cdef double lift = omega + quadratic, tilt, d_log_sd
    cdef int j
    out.m, out.B, out.V = w * mean, w * sd, w * (linear * mean + lift * square)
    for j in range(6):
        out.dm[j] = 0
        out.dB[j] = out.B * half_precision * model.d_cv2[j]
        out.dV[j] = w * lift * mean * mean * model.d_cv2[j]
    out.dm[<int>MU], out.dB[<int>MU], out.dV[<int>MU] = out.m, out.B, out.V + w * lift * square
    out.dV[<int>A] = w * (square if model.c else mean)
    out.Q = mean_fourth_moment(model, omega, mean)
    if deflated(model):
        tilt = e.second / sd
        out.m += e.first
        out.B += tilt
        out.V += linear * e.first + (quadratic - 1) * (e.second + mean * e.first)
        out.V -= e.first * e.first + tilt * tilt
        out.Q += e.fourth
        for j in range(model.width):
            d_log_sd = half_precision * model.d_cv2[j] + (j == MU)
            out.dm[j] += e.d_first[j]
            out.dB[j] += e.d_second[j] / sd - tilt * d_log_sd
            out.dV[j] += (
                (linear - 2 * e.first) * e.d_first[j] - 2 * tilt * (e.d_second[j] / sd - tilt * d_log_sd)
                + (quadratic - 1) * (e.d_second[j] + mean * e.d_first[j] + (j == MU) * mean * e.first)
            )
        out.dV[<int>A] += e.second + mean * e.first if model.c else e.first
        # Where nearly every count is 1, V is lost in the quadrature's error.
        out.V = max(out.V, 1e-4 * out.m)
        out.Q = max(out.Q, out.V * out.V + 0.1 * out.V)
    else:
        out.dm[<int>OMEGA], out.dB[<int>OMEGA] = -mean, -sd
        out.dV[<int>OMEGA] = (w - lift) * square - linear * mean
    out.Q = out.Q - out.V * out.V if model.quadratic else 1e100


cdef inline void find_moments(Moments* out, const Model* model, double mean, Nodes* nodes) noexcept nogil:
    cdef Saturation saturation
    if deflated(model):
        find_saturation(&saturation, model, mean, nodes)
    set_moments(out, model, mean, &saturation if deflated(model) else NULL)
