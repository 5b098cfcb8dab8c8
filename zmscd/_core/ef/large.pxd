# The law of a count k >= 30 at a vector of intensities, in forms that keep their digits at any size of count.
# With r = λ/d the negative binomial is Γ(k + r)/(Γ(r)·k!) · d^k/(1 + d)^(k + r).
from zmscd._core.math.simd cimport splat, vec, vkeep, vless, vlog, vmask, vmax, vselect, vsum


cdef inline vec deviance(vec x, vec m) noexcept nogil:
    """x log(x/m) − x + m."""
    cdef vec v = (x - m) / (x + m), z = v * v
    cdef vec series = (x - m) * v + 2 * x * v * z * (1. / 3 + z * (1. / 5 + z * (1. / 7 + z * (1. / 9))))
    return vselect(vless(z, splat(4e-4)), series, x * vlog(x / m) - x + m)


cdef inline vec stirling(vec inverse) noexcept nogil:
    """log Γ(x) less Stirling's formula, from 1/x <= 1/8."""
    cdef vec z = inverse * inverse
    return inverse * (1. / 12 - z * (1. / 360 - z * (1. / 1260 - z * (1. / 1680))))


cdef inline vec digamma_gap(vec inverse) noexcept nogil:
    """ψ(x) − log x, from 1/x <= 1/8."""
    cdef vec z = inverse * inverse
    return -0.5 * inverse - z * (1. / 12 - z * (1. / 120 - z * (1. / 252 - z * (1. / 240))))


cdef inline vec log_large_count(double k, vec lam, vec d, vec* by_d) noexcept nogil:
    """Return log f(k|λ) up to a term in k alone, and set its derivative in d."""
    cdef vec near, far, r, share, v, ratio, log_ratio, tail, result, product, slope, shifted, log_shifted, z
    cdef vec gaps
    cdef vmask small
    cdef int j
    lam = vmax(lam, splat(1e-100))
    d = vmax(d, lam * 1e-40)
    near = d / lam
    r = lam / d
    far = 1 / (k + r)
    share = 1 / (1 + d)
    ratio = (1 + k * near) * share
    v = (k - lam) * share * near
    log_ratio = vlog(ratio)
    tail = vselect(
        vless(v * v, splat(1e-4)),
        v * v * (0.5 - v * (1. / 3 - v * (0.25 - v * (0.2 - v * (1. / 6 - v * (1. / 7)))))), v - log_ratio,
    )
    # r·tail is the deviance of r from (k + r)/(1 + d).
    result = stirling(far) - deviance(splat(k), lam * ratio) - r * tail - 0.5 * vlog(1 + k * near)
    # The difference of ψ(x) − log x between k + r and r, with their common factor taken out.
    z = near * near + far * far
    gaps = k * near * far * (0.5 + (near + far) * (
        1. / 12 - z * (1. / 120) + (z * z - near * near * far * far) * (1. / 252)
    ))
    small = vless(r, splat(16))
    if vsum(vkeep(small, splat(1))) > 0:  # too small for the series, so go up by 8
        product = splat(1)
        slope = splat(0)
        for j in range(8):
            slope = slope * (r + <double>j) + product
            product = product * (r + <double>j)
        shifted = 1 / (r + 8)
        log_shifted = vlog(1 + 8 * near)
        z = stirling(shifted) + (r + 7.5) * log_shifted - 8 + 8 * vlog(r) - vlog(product)
        result -= vselect(small, z, stirling(near))
        z = digamma_gap(shifted) + log_shifted - slope / product
        gaps = vselect(small, digamma_gap(far) - z, gaps)
    else:
        result -= stirling(near)
    by_d[0] = (tail - gaps) * r / d
    return result
