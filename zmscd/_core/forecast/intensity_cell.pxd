# The cell of a family over an `Intensity` (dynamics.pxd), by quadrature in x = log(lam/m), where m is the
# mean of the mixture's part in hand.
from libc.math cimport ceil, exp, expm1, fabs, log, sqrt

from zmscd._core.families cimport negative_binomial
from zmscd._core.families.dispatch cimport Dispersion, f_moments, intensity_at_rate, rough_dispersion
from zmscd._core.families.interface cimport CountMoments
from zmscd._core.families.table cimport is_negative_binomial
from zmscd._core.forecast.cell cimport Cell, add_nodes, clear, finish, note_omega, rates_at, set_family
from zmscd._core.forecast.dynamics cimport Dynamics, Intensity, is_gamma, with_moments
from zmscd._core.math.quadrature cimport LEGENDRE_W, LEGENDRE_X
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vexp, vexpm1, vkeep, vless, vload, vmax, vmin, vramp, vselect, vstore, vsum,
)
from zmscd._core.math.special cimport HALF_LOG_2PI, stirling_error
from zmscd._core.processes.stationary cimport Stationary

cdef enum:
    MAX_NODES = 1024
    MAX_PANELS = 96
    INTENSITY_CAPACITY = 2 * (MAX_NODES + 8 * MAX_PANELS + 64)


cdef struct Density:
    # (x − centre)/q is log(G/p) for G ~ Gamma(p, 1), or else standard normal.
    bint normal
    double weight, m, p, q, centre
    double low, high  # the density is exp(−18.5) of its peak here
    double log_peak
    double precision, bend  # 1/variance of x near the mode, and what the skew adds to it further out


cdef inline Density power_density(double weight, double m, double p, double q, double centre) noexcept nogil:
    cdef double s = sqrt(37 / p)
    cdef double one = centre - q * (0.5 * s * s + min(s / (1 + 0.3 * s), 1))
    cdef double two = centre + q * log(1 + s + 0.45 * s * s)
    return Density(
        False, weight, m, p, q, centre, min(one, two), max(one, two),
        0.5 * log(p / (q * q)) - HALF_LOG_2PI - stirling_error(p), p / (q * q), 3 / min(q * q, 1),
    )


cdef inline Density make_density(const Dynamics* d, const Intensity* intensity, int i) noexcept nogil:
    cdef double weight = intensity.weight[i], m = intensity.mean[i], s, centre
    cdef Stationary marginal
    if is_gamma(d):
        return power_density(weight, m, 1 / intensity.cv2[i], 1, 0)
    marginal = with_moments(d, 1, intensity.cv2[i])
    if not marginal.lognormal:
        return power_density(
            weight, m, marginal.p, marginal.q, marginal.location + marginal.q * log(marginal.p)
        )
    s, centre = marginal.sdlog, marginal.location
    return Density(
        True, weight, m, 0, s, centre, centre - 6.1 * s, centre + 6.1 * s, -log(s) - HALF_LOG_2PI,
        1 / (s * s), 3,
    )


cdef inline vec density(const Density* g, vec x, vec ratio) noexcept nogil:
    """`ratio` is exp(x)."""
    cdef vec z = (x - g.centre) * (1 / g.q)
    if g.normal:
        return vexp(g.log_peak - 0.5 * z * z)
    return vexp(g.log_peak - g.p * ((ratio - 1 if g.q == 1 and g.p < 1e4 else vexpm1(z)) - z))


cdef inline double lowest_node(const Density* g, double scale) noexcept nogil:
    """The x under which one node can stand for all, as a function of λ/scale is linear or has no weight."""
    if g.normal or g.q < 0:
        return g.low
    return max(g.low, min(log(scale / g.m), g.centre - g.q * log(g.p)) - 15 * max(g.q, 1) / (g.p + 2))


cdef inline void add_mixture(Cell* cell, const Density* g, double omega, double d0, double d1) noexcept nogil:
    """Integrate f, with d = d0 + d1·lam, by the trapezoid rule, which is exact to 1e-7 with these steps."""
    cdef double low = lowest_node(g, 1 / (1 + d1)), top = g.m * exp(g.centre + 0.6 * (g.high - g.centre))
    cdef double sharpness = top / (1 + d0 + d1 * top) if d0 <= 0 else -negative_binomial.log_f0(top, d0)
    cdef double step = 1.05 / sqrt(g.precision + sharpness + g.bend), stride, rest, slope
    cdef double* weight = cell.weight + cell.n
    cdef double* lam = cell.lam + cell.n
    cdef int j, count
    cdef vec ratio, part, mass = splat(0)
    if g.high - low > MAX_NODES * step:
        # f is too narrow for so many nodes: widen it to their spacing, which moves the cdf by about 1e-5.
        step = (g.high - low) / MAX_NODES
        d1 += 0.5 * step * step
    count = <int>ceil((g.high - low) / step)
    ratio, stride = vexp(low + step * vramp()), exp(LANES * step)
    for j from 0 <= j < count by LANES:
        part = step * density(g, low + step * (vramp() + j), ratio)
        part = vkeep(vless(vramp() + j, splat(count)), part)
        mass += part
        vstore(weight + j, part * g.weight)
        vstore(lam + j, g.m * ratio)
        ratio *= stride
    rest = 1 - vsum(mass)
    if low > g.low and rest > 0:
        # The rule's nodes further left form a geometric series, which one node at their mean replaces.
        slope = g.p / g.q
        weight[count], lam[count] = rest * g.weight, lam[0] * expm1(slope * step) / expm1((slope + 1) * step)
        count += 1
    else:
        for j in range(count):
            weight[j] *= 1 / (1 - rest)
    add_nodes(cell, count, omega, d0, d1)


cdef inline int add_panels(
    Cell* cell, int end, const Density* g, double low, double high, double widest,
) noexcept nogil:
    """Put equal panels of Gauss-Legendre nodes on (low, high), from position `end` on."""
    cdef int i, panel, count
    cdef double width, stride
    cdef vec x, ratio, weight
    if not high > low:
        return end
    count = <int>min(ceil((high - low) / widest), MAX_PANELS / 2)
    width = (high - low) / count
    stride = exp(width)
    for i from 0 <= i < 8 by LANES:
        x, weight = low + width * vload(LEGENDRE_X + i), g.weight * width * vload(LEGENDRE_W + i)
        ratio = vexp(x)
        for panel in range(count):
            vstore(cell.weight + end + 8 * panel + i, weight * density(g, x + panel * width, ratio))
            vstore(cell.lam + end + 8 * panel + i, g.m * ratio)
            ratio *= stride
    return end + 8 * count


cdef inline int pad(Cell* cell, int end) noexcept nogil:
    while end % LANES:
        cell.weight[end], cell.lam[end] = 0, 1
        end += 1
    return end


cdef inline bint add_deflation(
    Cell* cell, const Density* g, double omega, double kink, Dispersion dispersion, double spacing,
) noexcept nogil:
    """Add what a negative omega moves from 0 to the other counts: f times min(−ω, f(0)/(1 − f(0))).

    That fades once f(0) is small, so the nodes are few at any size of count. Return whether any zeros remain.
    """
    cdef double d0 = dispersion.d0, d1 = dispersion.d1, z, scale = 1 / (1 + d1)
    cdef double low = lowest_node(g, min(scale, 30 * kink) if kink else scale)
    cdef double high = min(g.high, log(intensity_at_rate(17, cell.a, cell.family) / g.m))
    cdef double bend = min(max(log(kink / g.m), low), high)
    # The integrands bend like gamma densities of shape p + k for the counts k that deflation raises.
    # The kink may be 0 or infinite.
    cdef double raised = 3 * min(1 / ((1 + 0.3 * d0) / kink + d1), 2)
    cdef double widest = spacing / sqrt(g.precision + g.bend + 1 + raised)
    cdef int j, end = add_panels(cell, cell.n, g, bend, high, widest)
    cdef vec rate, f0, positive, weight, moved = splat(0)
    end = add_panels(cell, end, g, low, bend, widest)
    if low > g.low:
        scale = (low - g.centre) / g.q
        z = g.p * exp(scale)
        cell.weight[end] = g.weight * g.q * exp(g.log_peak + g.p * (1 + scale) - z) / g.p
        cell.weight[end] *= 1 + z / (g.p + 1) * (1 + z / (g.p + 2))
        cell.lam[end] = g.m * exp(low) * g.p / (g.p + g.q)
        end += 1
    end = pad(cell, end)
    for j from cell.n <= j < end by LANES:
        rate = rates_at(cell, j, d0, d1)
        f0 = vexp(-rate)
        positive = vselect(vless(rate, splat(1e-5)), rate * (1 - 0.5 * rate), 1 - f0)
        weight = vload(cell.weight + j) * vmin(f0 / positive, splat(-omega))
        moved += weight * positive
        vstore(cell.weight + j, weight)
        vstore(cell.f + j, weight * f0)
    cell.n, cell.zero = end, cell.zero - vsum(moved)
    return kink > 0 and (bend > g.low or high <= g.low)


cdef inline void intensity_moments(
    Cell* cell, const Dynamics* d, const Intensity* intensity, double omega, double kink, double a,
    int family,
) noexcept nogil:
    """Set only the mean and the variance. `kink` is the saturation point of a negative omega."""
    cdef Dispersion dispersion = rough_dispersion(a, family)
    cdef double m = 0, v = 0, variance, more, cv2, kept = 1 - max(omega, 0)
    cdef vec lam, weight, first = splat(0), second = splat(0)
    cdef CountMoments f
    cdef Density g
    cdef int i, j
    for i in range(intensity.n):
        m += intensity.weight[i] * intensity.mean[i]
    for i in range(intensity.n):
        more = intensity.mean[i] - m
        v += intensity.weight[i] * (intensity.cv2[i] * intensity.mean[i] * intensity.mean[i] + more * more)
    variance = m * (1 + dispersion.d0) + v + dispersion.d1 * (v + m * m)
    if omega < 0 or not is_negative_binomial(family):
        set_family(cell, a, family)
        for i in range(intensity.n):
            g, cv2 = make_density(d, intensity, i), intensity.cv2[i]
            if cell.general:
                # What the family's moments have beyond those of its rough dispersion.
                clear(cell)
                more = 3 / sqrt(g.precision + g.bend + 9)
                cell.n = pad(cell, add_panels(cell, 0, &g, lowest_node(&g, 1), g.high, more))
                for j from 0 <= j < cell.n by LANES:
                    lam, weight = vmax(vload(cell.lam + j), splat(1e-100)), vload(cell.weight + j)
                    f = f_moments(lam, a, family)
                    first += weight * (f.mean - lam)
                    second += weight * (
                        f.variance - lam * (1 + dispersion.d0 + dispersion.d1 * lam)
                        + (f.mean - lam) * (f.mean + lam)
                    )
            if omega < 0:
                # The moments of a wide distribution need fewer nodes than its pmf.
                clear(cell)
                add_deflation(cell, &g, omega, kink, dispersion, 4.5 + 2 * cv2 / (cv2 + 0.1))
                for j from 0 <= j < cell.n by LANES:
                    lam, weight = vload(cell.lam + j), vload(cell.weight + j)
                    if cell.general:
                        f = f_moments(vmax(lam, splat(1e-100)), a, family)
                    else:
                        f.mean, f.variance = lam, lam * (1 + vload(cell.d + j))
                    first += weight * f.mean
                    second += weight * (f.variance + f.mean * f.mean)
        more = vsum(first)
        m, variance = m + more, max(variance + vsum(second) - more * (2 * m + more), 0)
    cell.mean, cell.variance = kept * m, kept * (variance + (1 - kept) * m * m)


cdef inline void make_intensity_cell(
    Cell* cell, const Dynamics* d, const Intensity* intensity, double omega, double kink, double a,
    int family,
) noexcept nogil:
    cdef Dispersion dispersion = rough_dispersion(a, family)
    cdef double d0 = dispersion.d0, d1 = dispersion.d1, inflation = max(omega, 0), rescale, cv2
    cdef bint closed, zeros_remain = omega >= 0
    cdef Density g
    cdef int i, j
    clear(cell)
    set_family(cell, a, family)
    note_omega(cell, omega, False)
    if cell.general and d1 < 1e-4 and intensity.mean[0] > 1e4 * (1 + fabs(d0)) and intensity.cv2[0] > 1e-3:
        # f is all but normal, and narrow beside the intensity: the negative binomial stands for it.
        cell.general, d0 = False, max(d0, 0)
    closed = a == 0 and is_gamma(d) and is_negative_binomial(family)
    for i in range(intensity.n):
        if closed:
            cell.weight[i], cell.lam[i] = intensity.weight[i], intensity.mean[i]
            cell.d[i] = intensity.cv2[i] * intensity.mean[i]
        elif d1 > 0 and is_gamma(d) and not cell.general:
            # The count is Poisson at a product of two gamma variables: integrate over the narrower one.
            cv2 = intensity.cv2[i]
            g = power_density(intensity.weight[i], intensity.mean[i], 1 / max(min(cv2, d1), 1e-18), 1, 0)
            add_mixture(cell, &g, inflation, d0, max(cv2, d1))
        else:
            g = make_density(d, intensity, i)
            add_mixture(cell, &g, inflation, d0, d1)
    if closed:
        add_nodes(cell, intensity.n, inflation, 0, -1)
        cell.few = intensity.n if omega >= 0 else 0
    for i in range(intensity.n if omega < 0 else 0):
        g = make_density(d, intensity, i)
        zeros_remain |= add_deflation(cell, &g, omega, kink, Dispersion(d0, d1), 4.5)
    if not zeros_remain or cell.zero < 0:
        rescale, cell.zero = 1 / (1 - cell.zero), 0
        for j in range(cell.n):
            cell.weight[j] *= rescale
            cell.f[j] *= rescale
    if not closed or omega < 0:
        cell.dynamics, cell.intensity, cell.omega = d, intensity, omega
    finish(cell)
