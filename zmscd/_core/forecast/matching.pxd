# The filter behind forecasts under "ef". It keeps a gamma or a log-normal distribution of z = u/μ, and after
# each count takes the one that matches the posterior. Each lane of a vector is a different series.
#
# A count enters by its quasi-likelihood, whose score in log λ is (y − κλ)/(e + d1·λ). That is exact for the
# Poisson family and for the negative binomial with c = 1. κ is 1, except that for a zero it makes the chance
# of a zero fall with λ as fast as it does under the family and any deflation.
from libc.math cimport log1p

from zmscd._core.families.dispatch cimport Dispersion, rough_dispersion, zero_rate
from zmscd._core.forecast.dynamics cimport Dynamics, State
from zmscd._core.math.simd cimport (
    splat, vec, vequal, vexp, vkeep, vless, vload, vlog, vlog1p, vmask, vmax, vmin, vselect, vsqrt, vstore,
)

cdef struct Lanes:
    double m[8]
    double v[8]
    double y[8]
    double level[8]  # λ = level·z
    double r[8]
    double drift[8]
    double c0[8]
    double c1[8]
    double c2[8]
    double stay[8]
    double excess[8]  # ω if it is positive
    double e[8]
    double d1[8]
    double zero_kappa[8]
    double unit_rate[8]  # −log f(0) at λ = 1
    double kink2[8]  # the square of −log f(0) where deflation saturates

cdef struct Count:
    vec y, kappa, e, d1
    bint poisson

cdef struct Posterior:
    vec m, cv2
    vec growth  # of the mean
    vec log_evidence, factor  # the evidence is factor·exp(log_evidence), without the term in y
    vec damping  # log(1 + d1·λ/e)


cdef inline void load_lane(
    Lanes* lanes, int i, const Dynamics* d, State state, double omega, double a, int family,
) noexcept nogil:
    cdef Dispersion dispersion = rough_dispersion(a, family)
    cdef double e = 1 + dispersion.d0, d1 = max(dispersion.d1, 1e-12), rate = zero_rate(1, a, family), kink
    lanes.m[i], lanes.v[i], lanes.r[i], lanes.drift[i] = state.m, state.v, d.r, (1 - d.r) * d.centre
    lanes.c0[i], lanes.c1[i], lanes.c2[i], lanes.stay[i] = d.c0, d.c1, d.c2, d.stay
    lanes.excess[i], lanes.e[i], lanes.d1[i], lanes.unit_rate[i] = max(omega, 0), e, d1, rate
    lanes.zero_kappa[i], lanes.kink2[i] = rate * d1 / log1p(d1 / e), 1e150
    if omega < 0:
        # The exponential that stands for the chance of a zero has the same integral.
        omega = min(max(omega, -1e4), -1e-100)
        kink = log1p(-1 / omega)
        lanes.zero_kappa[i] /= 1 + omega * kink
        lanes.kink2[i] = kink * kink


cdef inline Count read_count(const Lanes* lanes, vec mean, vec cv2, bint poisson) noexcept nogil:
    """Where deflation saturates, a positive count is certain, so it says less than it would: up to 1 less."""
    cdef vec y = vmax(vload(lanes.y), splat(0))
    cdef vec rate = vmin(vload(lanes.unit_rate) * mean * (1 + cv2 * y) / (1 + cv2 * mean), splat(1e10))
    cdef vec lost = rate * rate / (
        (rate * rate + vload(lanes.kink2)) * (1 + rate * (0.5 + rate * (1. / 6 + rate * rate * (1. / 36))))
    )
    cdef vmask zero = vequal(y, splat(0))
    return Count(
        vkeep(~zero, y - lost), vselect(zero, vload(lanes.zero_kappa), splat(1)), vload(lanes.e),
        vload(lanes.d1), poisson,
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


cdef inline Posterior update_gamma(const Count* c, vec m, vec v, vec level) noexcept nogil:
    """Laplace's method with a gamma distribution, which is exact for Poisson counts."""
    cdef Posterior p
    cdef vec cv2 = vmin(vmax(v / (m * m), splat(1e-12)), splat(1e12)), lam, gain
    p.growth = growth_of_gamma(c, level * m, cv2)
    p.m = m * p.growth
    lam = level * p.m
    gain = p.growth + cv2 * information(c, lam)
    p.cv2 = cv2 / gain
    p.damping = splat(0) if c.poisson else vlog1p(c.d1 * lam / c.e)
    p.log_evidence = (vlog(p.growth) + (1 - p.growth)) / cv2 - c.kappa * (
        lam if c.poisson else p.damping / c.d1
    )
    p.factor = vsqrt((6 * gain + cv2) / ((6 + cv2) * gain * gain))  # by Gosper's form of Stirling's formula
    return p


cdef inline vec mean_root(vec m, vec cv2) noexcept nogil:
    """E √z of a gamma variable, to 9% at the worst."""
    return vsqrt(m / (1 + 0.27 * cv2))


cdef inline void gamma_step(Lanes* lanes, bint poisson) noexcept nogil:
    """The prediction is a mixture of z staying and z moving, and each may meet an excess zero.

    The four posteriors are merged into the gamma distribution with their mean and their mean of √z. Matching
    the variance instead would let an unlikely jump blur what is known, and cost 2% of the log score.
    """
    cdef vec m = vload(lanes.m), v = vload(lanes.v), r = vload(lanes.r), stay = vload(lanes.stay)
    cdef vec level = vload(lanes.level), drift = vload(lanes.drift)
    cdef vec noise = vload(lanes.c0) + vload(lanes.c1) * m + vload(lanes.c2) * (v + m * m)
    cdef vec m_kept = vmax(r * m, splat(1e-30)), v_kept = r * r * v, share = 1 / (1 - stay)
    cdef vec gap = drift * share, v_moved = v_kept + noise * share - stay * gap * gap
    cdef vec mean = m_kept + drift, variance = v_kept + noise, cv2 = variance / (mean * mean)
    cdef Count count = read_count(lanes, level * mean, cv2, poisson)
    cdef Posterior kept = update_gamma(&count, m_kept, v_kept, level)
    cdef Posterior moved = update_gamma(&count, m_kept + gap, v_moved, level)
    cdef vmask observed = vequal(vload(lanes.y), vload(lanes.y))
    cdef vec excess = vkeep(vequal(vload(lanes.y), splat(0)), vload(lanes.excess))
    cdef vec one = kept.log_evidence + count.y / count.e * (
        vlog(kept.m / moved.m) + (moved.damping - kept.damping)
    )
    cdef vec two = moved.log_evidence, top, root
    one = vselect(vless(splat(0), stay), one, splat(-1e300))
    top = vkeep(vequal(excess, splat(0)), vmax(one, two))
    one = (1 - excess) * stay * kept.factor * vexp(one - top)
    two = (1 - excess) * (1 - stay) * moved.factor * vexp(two - top)
    share = 1 / (one + two + excess)
    m = (one * kept.m + two * moved.m + excess * mean) * share
    root = stay * mean_root(m_kept, v_kept / (m_kept * m_kept))
    root += (1 - stay) * mean_root(m_kept + gap, v_moved / ((m_kept + gap) * (m_kept + gap)))
    root = (one * mean_root(kept.m, kept.cv2) + two * mean_root(moved.m, moved.cv2) + excess * root) * share
    v = m * m * vmin(vmax(m / (root * root) - 1, splat(1e-13)), splat(1e11)) * (1 / 0.27)
    vstore(lanes.m, vselect(observed, m, mean))
    vstore(lanes.v, vselect(observed, v, variance))


cdef inline void lognormal_step(Lanes* lanes, bint poisson) noexcept nogil:
    """The variational update: the score and the information are taken at the posterior's mean of λ."""
    cdef vec r = vload(lanes.r), m = r * vload(lanes.m) + vload(lanes.drift)
    cdef vec v = r * r * vload(lanes.v) + vload(lanes.c0), start = vlog(vload(lanes.level)) + m
    cdef vec x = vmin(vmax(start + 0.5 * v, splat(-100)), splat(100)), lam = vexp(x), known, after, move
    cdef Count c = read_count(lanes, lam, v, poisson)
    cdef vmask observed = vequal(vload(lanes.y), vload(lanes.y)), rises = vless(lam, c.y)
    cdef vec excess = vkeep(vequal(vload(lanes.y), splat(0)), vload(lanes.excess)), weight
    cdef int _iteration
    # x is the log of that mean. Newton's method starts from a bound if it rises, else from a gamma prior's.
    move = vlog(vselect(rises, c.y / lam, growth_of_gamma(&c, lam, v)))
    x += vselect(rises, vmin(move, v * (c.y - lam) / (c.e + c.d1 * lam)), move)
    for _iteration in range(4):
        lam = vexp(x)
        known = information(&c, lam)
        after = v / (1 + v * known)
        move = start + v * (c.y - c.kappa * lam) / (c.e + c.d1 * lam) + 0.5 * after - x
        x += vmin(vmax(move / (1 + known * (v + 0.5 * after * after)), splat(-2)), splat(1.5))
    move = x - 0.5 * after - start
    # An excess zero leaves the prior as it is; the evidence against it is the variational bound.
    weight = c.kappa * (lam if poisson else vlog1p(c.d1 * lam / c.e) / c.d1)
    weight = (1 - excess) * vsqrt(after / v) * vexp(0.5 - weight - 0.5 * (move * move + after) / v)
    weight = vkeep(observed, vselect(vless(splat(0), excess), weight / (weight + excess), splat(1)))
    vstore(lanes.m, m + weight * move)
    vstore(lanes.v, weight * after + (1 - weight) * (v + weight * move * move))
