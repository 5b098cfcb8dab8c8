# The functions of special.pxd that vector loops need. They stand twice because C has no function that takes
# both a double and a vector; these take 1/x and have no branch.
from zmscd._core.math.simd cimport splat, vec, vless, vlog, vselect


cdef inline vec vstirling(vec inverse) noexcept nogil:
    """log Γ(x) less Stirling's formula, from 1/x <= 1/8."""
    cdef vec z = inverse * inverse
    return inverse * (1. / 12 - z * (1. / 360 - z * (1. / 1260 - z * (1. / 1680))))


cdef inline vec vdigamma_gap(vec inverse) noexcept nogil:
    """ψ(x) − log x, from 1/x <= 1/8."""
    cdef vec z = inverse * inverse
    return -0.5 * inverse - z * (1. / 12 - z * (1. / 120 - z * (1. / 252 - z * (1. / 240))))


cdef inline vec vdeviance(vec x, vec m) noexcept nogil:
    """x log(x/m) − x + m, without cancellation where x is near m."""
    cdef vec v = (x - m) / (x + m), z = v * v
    cdef vec series = (x - m) * v + 2 * x * v * z * (1. / 3 + z * (1. / 5 + z * (1. / 7 + z * (1. / 9))))
    return vselect(vless(z, splat(4e-4)), series, x * vlog(x / m) - x + m)
