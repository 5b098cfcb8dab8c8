# A fast path: what deflation adds to the mean of Poisson counts on a gamma intensity. This is the quadrature
# of `add_deflation` in intensity_cell.pxd, with one part of a cell in each lane.
from zmscd._core.forecast.dynamics cimport Intensity
from zmscd._core.forecast.intensity_cell cimport MAX_PANELS
from zmscd._core.math.quadrature cimport LEGENDRE_W, LEGENDRE_X
from zmscd._core.math.simd cimport (
    LANES, in_lane, lane, splat, vec, vexp, vkeep, vlargest, vless, vlog, vlog1p, vmax, vmin, vround, vselect,
    vsqrt,
)
from zmscd._core.math.special cimport HALF_LOG_2PI
from zmscd._core.math.vector_special cimport vstirling

cdef extern from *:
    const double NARROWEST "1e-7"  # a smaller variance/mean² loses digits in the density


cdef struct Parts:
    # Those that wait for their quadrature, and the means to which they add.
    vec weight, m, cv2, omega, kink
    double* means[LANES]
    int n


cdef inline vec added_share(vec lam, vec omega) noexcept nogil:
    """min(−ω, f(0)/(1 − f(0)))."""
    cdef vec f0 = vexp(-lam)
    return vmin(f0 / vselect(vless(lam, splat(1e-5)), lam * (1 - 0.5 * lam), 1 - f0), -omega)


cdef inline vec log_gamma_peak(vec cv2) noexcept nogil:
    """The log density of x = log(λ/m) at 0, by Stirling's series at a shape that is larger by 8."""
    cdef vec p = 1 / cv2, product = splat(1)
    cdef int j
    for j in range(1, 8):
        product *= 1 + <double>j * cv2
    cdef vec error = vstirling(1 / (p + 8)) + (p + 7.5) * vlog1p(8 * cv2) - 8
    return vlog(product * vsqrt(p)) - error - HALF_LOG_2PI


cdef inline vec over_panels(
    const Parts* parts, vec log_peak, vec low, vec high, vec widest, bint saturated,
) noexcept nogil:
    """Integrate λ/m times the density over (low, high) in x; if `saturated`, times `added_share` too."""
    cdef vec ratios[8]
    cdef vec p = 1 / parts.cv2, count = vmin(vround((high - low) / widest + 0.5), splat(MAX_PANELS // 2))
    cdef vec width = (high - low) / vmax(count, splat(1)), stride = vexp(width), total = splat(0), panel, term
    cdef int i, j
    count = vkeep(vless(low, high), vmax(count, splat(1)))
    for j in range(8):
        ratios[j] = vexp(low + width * LEGENDRE_X[j])
    for i in range(<int>vlargest(count)):
        panel = splat(0)
        for j in range(8):
            term = ratios[j] * vexp(log_peak - p * (ratios[j] - 1 - (low + width * (LEGENDRE_X[j] + i))))
            if saturated:
                term *= added_share(parts.m * ratios[j], parts.omega)
            panel += LEGENDRE_W[j] * term
            ratios[j] *= stride
        total += vkeep(vless(splat(i), count), panel)
    return vkeep(vless(low, high), width * total * (splat(1) if saturated else -parts.omega))


cdef inline void add_waiting(Parts* parts) noexcept nogil:
    cdef vec cv2 = parts.cv2, p = 1 / cv2, s = vsqrt(37 * cv2), log_m = vlog(parts.m), kink = parts.kink
    cdef vec log_peak = log_gamma_peak(cv2), lowest = -0.5 * s * s - vmin(s / (1 + 0.3 * s), splat(1))
    cdef vec scale = vselect(vless(splat(0), kink), vmin(30 * kink, splat(1)), splat(1))
    cdef vec low = vmax(lowest, vlog(vmin(scale / parts.m, cv2)) - 15 / (p + 2))
    cdef vec high = vlog(vmin(1 + s + 0.45 * s * s, 17 / parts.m))
    cdef vec bend = vmin(vmax(vselect(vless(splat(0), kink), vlog(kink) - log_m, low), low), high)
    cdef vec widest = (4.5 + 2 * cv2 / (cv2 + 0.1)) / vsqrt(p + 4 + 3 * vmin(kink, splat(2)))
    # One node stands for all below `low`.
    cdef vec z = p * vexp(low), ratio = z / (p + 1)
    cdef vec total = cv2 * vexp(log_peak + p * (1 + low) - z) * (1 + ratio * (1 + z / (p + 2)))
    cdef int i
    total = vkeep(vless(lowest, low), total * ratio * added_share(parts.m * ratio, parts.omega))
    total += over_panels(parts, log_peak, low, bend, widest, False)
    total += over_panels(parts, log_peak, bend, high, widest, True)
    total *= parts.weight * parts.m
    for i in range(parts.n):
        parts.means[i][0] += lane(total, i)
    parts.n = 0


cdef inline void clear_parts(Parts* parts) noexcept nogil:
    parts.weight = parts.m = parts.cv2 = parts.kink = splat(1)
    parts.omega, parts.n = splat(-1), 0


cdef inline void add_later(
    Parts* parts, double* mean, const Intensity* intensity, int part, double omega, double kink,
) noexcept nogil:
    """The mean is complete only after a last `add_waiting`."""
    cdef int i = parts.n
    in_lane(&parts.weight, i)[0] = intensity.weight[part]
    in_lane(&parts.m, i)[0], in_lane(&parts.cv2, i)[0] = intensity.mean[part], intensity.cv2[part]
    in_lane(&parts.omega, i)[0], in_lane(&parts.kink, i)[0] = omega, kink
    parts.means[i], parts.n = mean, i + 1
    if parts.n == LANES:
        add_waiting(parts)
