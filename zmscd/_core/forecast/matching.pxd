# The filter behind forecasts under "ef". It keeps a gamma or a log-normal distribution of z = u/μ, and after
# each count takes the one that matches the posterior. Each lane of a vector is a different series.
#
# A count enters by its quasi-likelihood, whose score in log λ is (y − κλ)/(e + d1·λ). That is exact for the
# Poisson family and for the negative binomial with c = 1. κ is 1, except that for a zero it makes the chance
# of a zero fall with λ as fast as it does under the family and any deflation.
from libc.math cimport exp, log1p

from zmscd._core.families.dispatch cimport Dispersion, rough_dispersion, zero_rate
from zmscd._core.forecast.dynamics cimport Dynamics, State
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vequal, vexp, vkeep, vless, vload, vlog, vlog1p, vmask, vmax, vmin, vselect, vsqrt,
    vstore,
)

cdef extern from *:
    const double ROOT_LOSS "0.27"  # E √z of a gamma variable is √(m/(1 + ROOT_LOSS·v/m²)), to 9% at the worst

cdef enum:
    WIDTH = 32  # series at a time: several vectors, whose long chains of divisions the processor overlaps

cdef struct Lanes:
    double m[WIDTH]
    double v[WIDTH]
    double y[WIDTH]
    double level[WIDTH]  # λ = level·z
    double mu[WIDTH]  # and the level is the product of this, the exposure and exp(log_scale)
    double exposure[WIDTH]
    double log_scale[WIDTH]
    double r[WIDTH]
    double drift[WIDTH]
    double c0[WIDTH]
    double c1[WIDTH]
    double c2[WIDTH]
    double stay[WIDTH]
    double per_move[WIDTH]  # 1/(1 − stay)
    double excess[WIDTH]  # ω if it is positive
    double e[WIDTH]
    double d1[WIDTH]
    double zero_kappa[WIDTH]
    double unit_rate[WIDTH]  # −log f(0) at λ = 1
    double kink2[WIDTH]  # the square of −log f(0) where deflation saturates

cdef struct Count:
    vec y, kappa, e, d1
    bint poisson

cdef struct Part:
    # A gamma distribution before the count, and after it.
    vec m, cv2, root  # root is E √z
    vec new_m, new_root
    vec log_evidence, factor  # the evidence is factor·exp(log_evidence), without the term in y
    vec damping  # log(1 + d1·λ/e)


cdef inline void load_lane(
    Lanes* lanes, int i, const Dynamics* d, State state, double omega, double a, int family,
) noexcept nogil:
    cdef Dispersion dispersion = rough_dispersion(a, family)
    cdef double e = 1 + dispersion.d0, d1 = max(dispersion.d1, 1e-12), rate = zero_rate(1, a, family), kink
    lanes.m[i], lanes.v[i], lanes.r[i], lanes.drift[i] = state.m, state.v, d.r, (1 - d.r) * d.centre
    lanes.c0[i], lanes.c1[i], lanes.c2[i], lanes.stay[i] = d.c0, d.c1, d.c2, d.stay
    lanes.mu[i], lanes.per_move[i] = d.mu, 1 / (1 - d.stay)
    lanes.excess[i], lanes.e[i], lanes.d1[i], lanes.unit_rate[i] = max(omega, 0), e, d1, rate
    lanes.zero_kappa[i], lanes.kink2[i] = rate * d1 / log1p(d1 / e), 1e150
    if omega < 0:
        # The exponential that stands for the chance of a zero has the same integral.
        omega = min(max(omega, -1e4), -1e-100)
        kink = log1p(-1 / omega)
        lanes.zero_kappa[i] /= 1 + omega * kink
        lanes.kink2[i] = kink * kink


cdef inline void set_levels(Lanes* lanes, int width) noexcept nogil:
    """The scale has the bounds of `bounded_log_scale`."""
    cdef vec scale
    cdef int j
    for j from 0 <= j < width by LANES:
        scale = vload(lanes.exposure + j) * vexp(vload(lanes.log_scale + j))
        vstore(lanes.level + j, vload(lanes.mu + j) * vmin(vmax(scale, splat(exp(-40))), splat(exp(40))))


cdef inline Count read_count(const Lanes* lanes, int j, vec mean, vec cv2, bint poisson) noexcept nogil:
    """Where deflation saturates, a positive count is certain, so it says less than it would: up to 1 less."""
    cdef vec y = vmax(vload(lanes.y + j), splat(0))
    cdef vec rate = vmin(vload(lanes.unit_rate + j) * mean * (1 + cv2 * y) / (1 + cv2 * mean), splat(1e10))
    cdef vec square = rate * rate, bottom = 1 + rate * (0.5 + rate * (1. / 6 + square * (1. / 36)))
    cdef vec lost = square / ((square + vload(lanes.kink2 + j)) * bottom)
    cdef vmask zero = vequal(y, splat(0))
    return Count(
        vkeep(~zero, y - lost), vselect(zero, vload(lanes.zero_kappa + j), splat(1)), vload(lanes.e + j),
        vload(lanes.d1 + j), poisson,
    )


cdef inline vec growth_of_gamma(const Count* c, vec mean, vec cv2) noexcept nogil:
    """The posterior's mode in log λ over the prior's mean: the root of a quadratic."""
    cdef vec top = c.e + cv2 * c.y, D = c.d1 * mean, b = c.e + cv2 * c.kappa * mean, root
    if c.poisson:
        return top / b
    b -= D
    root = vsqrt(b * b + 4 * D * top)
    return vselect(vless(b, splat(0)), root - b, 2 * top) / vselect(vless(b, splat(0)), 2 * D, b + root)


cdef inline vec information(const Count* c, vec lam) noexcept nogil:
    """Minus the derivative of the score."""
    cdef vec bottom = c.e + c.d1 * lam
    return c.kappa * lam if c.poisson else lam * (c.kappa * c.e + c.d1 * c.y) / (bottom * bottom)


cdef inline void set_part(Part* part, vec m, vec v) noexcept nogil:
    part.m, part.cv2 = m, vmin(vmax(v / (m * m), splat(1e-12)), splat(1e12))
    part.root = vsqrt(m / (1 + ROOT_LOSS * part.cv2))


cdef inline void update_part(Part* part, const Count* c, vec level) noexcept nogil:
    """Laplace's method with a gamma distribution, which is exact for Poisson counts."""
    cdef vec cv2 = part.cv2, growth = growth_of_gamma(c, level * part.m, cv2), lam = level * part.m * growth
    cdef vec gain = growth + cv2 * information(c, lam)  # of the shape
    part.new_m = part.m * growth
    part.new_root = vsqrt(part.new_m * gain / (gain + ROOT_LOSS * cv2))
    part.damping = splat(0) if c.poisson else vlog1p(c.d1 * lam / c.e)
    part.log_evidence = (vlog(growth) + (1 - growth)) / cv2
    part.log_evidence -= c.kappa * (lam if c.poisson else part.damping / c.d1)
    part.factor = (6 * gain + cv2) / ((6 + cv2) * gain * gain)  # squared, by Gosper's formula for Γ


cdef inline void gamma_step(Lanes* lanes, int width, bint poisson) noexcept nogil:
    """The prediction is a mixture of z staying and z moving, and each may meet an excess zero.

    The four posteriors are merged into the gamma distribution with their mean and their mean of √z. Matching
    the variance instead would let an unlikely jump blur what is known, and cost 2% of the log score.
    """
    cdef Part kept[WIDTH]
    cdef Part moved[WIDTH]
    cdef Count counts[WIDTH]
    cdef vec m, v, r, stay, noise, gap, share, excess, one, two, top, root
    cdef vmask observed
    cdef int j
    for j from 0 <= j < width by LANES:
        m, v, r, stay = vload(lanes.m + j), vload(lanes.v + j), vload(lanes.r + j), vload(lanes.stay + j)
        noise = vload(lanes.c0 + j) + vload(lanes.c1 + j) * m + vload(lanes.c2 + j) * (v + m * m)
        m, v, share = vmax(r * m, splat(1e-30)), r * r * v, vload(lanes.per_move + j)
        gap = vload(lanes.drift + j) * share
        set_part(kept + j, m, v)
        set_part(moved + j, m + gap, v + noise * share - stay * gap * gap)
        m, v = m + vload(lanes.drift + j), v + noise
        vstore(lanes.m + j, m)
        vstore(lanes.v + j, v)
        counts[j] = read_count(lanes, j, vload(lanes.level + j) * m, v / (m * m), poisson)
    for j from 0 <= j < width by LANES:
        counts[j].poisson = poisson
        update_part(kept + j, counts + j, vload(lanes.level + j))
        update_part(moved + j, counts + j, vload(lanes.level + j))
    for j from 0 <= j < width by LANES:
        stay = vload(lanes.stay + j)
        excess = vkeep(vequal(vload(lanes.y + j), splat(0)), vload(lanes.excess + j))
        one = vlog(kept[j].new_m / moved[j].new_m) + (moved[j].damping - kept[j].damping)
        one = kept[j].log_evidence + one * (counts[j].y if poisson else counts[j].y / counts[j].e)
        one, two = vselect(vless(splat(0), stay), one, splat(-1e300)), moved[j].log_evidence
        top = vkeep(vequal(excess, splat(0)), vmax(one, two))
        kept[j].log_evidence, moved[j].log_evidence = one - top, two - top
    for j from 0 <= j < width by LANES:
        kept[j].factor = vsqrt(kept[j].factor) * vexp(kept[j].log_evidence)
        moved[j].factor = vsqrt(moved[j].factor) * vexp(moved[j].log_evidence)
    for j from 0 <= j < width by LANES:
        stay, observed = vload(lanes.stay + j), vequal(vload(lanes.y + j), vload(lanes.y + j))
        excess = vkeep(vequal(vload(lanes.y + j), splat(0)), vload(lanes.excess + j))
        one, two = (1 - excess) * stay * kept[j].factor, (1 - excess) * (1 - stay) * moved[j].factor
        share = 1 / (one + two + excess)
        m = (one * kept[j].new_m + two * moved[j].new_m + excess * vload(lanes.m + j)) * share
        root = excess * (stay * kept[j].root + (1 - stay) * moved[j].root)
        root = (root + one * kept[j].new_root + two * moved[j].new_root) * share
        v = m * m * vmin(vmax(m / (root * root) - 1, splat(1e-13)), splat(1e11)) * (1 / ROOT_LOSS)
        vstore(lanes.m + j, vselect(observed, m, vload(lanes.m + j)))
        vstore(lanes.v + j, vselect(observed, v, vload(lanes.v + j)))


cdef inline void lognormal_step(Lanes* lanes, int width, bint poisson) noexcept nogil:
    """The variational update: the score and the information are taken at the posterior's mean of λ.

    x is the log of that mean. Newton's method starts from a bound if it rises, and else from a gamma prior's.
    """
    cdef Count counts[WIDTH]
    cdef vec start[WIDTH]
    cdef vec x[WIDTH]
    cdef vec lam[WIDTH]
    cdef vec after[WIDTH]
    cdef vec m, v, r, known, move, excess, weight
    cdef vmask rises
    cdef Count* c
    cdef int j, _iteration
    for j from 0 <= j < width by LANES:
        r = vload(lanes.r + j)
        m = r * vload(lanes.m + j) + vload(lanes.drift + j)
        v = r * r * vload(lanes.v + j) + vload(lanes.c0 + j)
        vstore(lanes.m + j, m)
        vstore(lanes.v + j, v)
        start[j] = vlog(vload(lanes.level + j)) + m
        x[j] = vmin(vmax(start[j] + 0.5 * v, splat(-100)), splat(100))
        lam[j] = vexp(x[j])
    for j from 0 <= j < width by LANES:
        v, c = vload(lanes.v + j), counts + j
        c[0] = read_count(lanes, j, lam[j], v, poisson)
        rises = vless(lam[j], c.y)
        move = vlog(vselect(rises, c.y / lam[j], growth_of_gamma(c, lam[j], v)))
        x[j] += vselect(rises, vmin(move, v * (c.y - lam[j]) / (c.e + c.d1 * lam[j])), move)
    for _iteration in range(4):
        for j from 0 <= j < width by LANES:
            v, c, lam[j] = vload(lanes.v + j), counts + j, vexp(x[j])
            known = information(c, lam[j])
            after[j] = v / (1 + v * known)
            move = start[j] + v * (c.y - c.kappa * lam[j]) / (c.e + c.d1 * lam[j]) + 0.5 * after[j] - x[j]
            x[j] += vmin(vmax(move / (1 + known * (v + 0.5 * after[j] * after[j])), splat(-2)), splat(1.5))
    for j from 0 <= j < width by LANES:
        # An excess zero leaves the prior as it is; the evidence against it is the variational bound.
        v, c, move = vload(lanes.v + j), counts + j, x[j] - 0.5 * after[j] - start[j]
        excess = vkeep(vequal(vload(lanes.y + j), splat(0)), vload(lanes.excess + j))
        weight = c.kappa * (lam[j] if poisson else vlog1p(c.d1 * lam[j] / c.e) / c.d1)
        weight = (1 - excess) * vsqrt(after[j] / v) * vexp(0.5 - weight - 0.5 * (move * move + after[j]) / v)
        weight = vselect(vless(splat(0), excess), weight / (weight + excess), splat(1))
        weight = vkeep(vequal(vload(lanes.y + j), vload(lanes.y + j)), weight)
        vstore(lanes.m + j, vload(lanes.m + j) + weight * move)
        vstore(lanes.v + j, weight * after[j] + (1 - weight) * (v + weight * move * move))
