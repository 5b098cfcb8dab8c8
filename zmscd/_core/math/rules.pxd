# Trapezoid rules for gamma and beta variables, on scales where their densities are smooth.
# Mass below the first point goes to 0, so a pole or an atom there costs no more points.
from libc.math cimport M_PI, asin, ceil, exp, expm1, floor, fmax, fmin, log, log1p, sin, sqrt

from zmscd._core.math.grid cimport MAX_POINTS, Rule
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vexp, vexpm1, vkeep, vless, vload, vlog, vlog1p, vmax, vramp, vselect, vstore,
)
from zmscd._core.math.special cimport HALF_LOG_2PI, stirling_error


cdef inline vec vdensity(vec log_value) noexcept nogil:
    """exp, cut to 0 early enough that a product of two is never subnormal."""
    return vkeep(vless(splat(-320), log_value), vexp(log_value))


cdef inline int point_count(double wanted) noexcept nogil:
    return <int>ceil(wanted) if 1 <= wanted <= MAX_POINTS - 2 else 1 if wanted < 1 else MAX_POINTS - 2


cdef inline void pad(Rule* rule) noexcept nogil:
    vstore(rule.x + rule.size, splat(rule.x[rule.size - 1]))
    vstore(rule.w + rule.size, splat(0))


cdef inline void close(Rule* rule) noexcept nogil:
    """Give point 0, at x = 0, what the others lack of 1, unless that is rounding."""
    cdef double rest = 1
    cdef int i
    for i in range(1, rule.size):
        rest -= rule.w[i]
    rule.x[0], rule.w[0] = 0, rest if rest * rest > 1e-18 else 0
    pad(rule)


cdef inline void root_points(Rule* rule, double spacing, double low, double high) noexcept nogil:
    """From 1 on, points `spacing` apart in √x from `low` to `high` and geometric near 0; w is d log x."""
    cdef double c, first
    cdef vec t, small, v
    cdef int i
    spacing = fmax(spacing, (high - fmax(low, 0)) / (MAX_POINTS - 24))
    c = 1.5 * spacing
    first = floor(low / spacing) - 1 if low > 2 * c else -6
    rule.size = 1 + point_count(high / spacing + 1 - first)
    for i from 1 <= i < rule.size by LANES:
        t = (vramp() + (first + i - 1)) * (1 / 1.5)
        small = vexp(-vmax(t, -t))
        v = vmax(t, splat(0)) + vlog1p(small)
        vstore(rule.x + i, c * c * v * v)
        vstore(rule.w + i, vselect(vless(t, splat(0)), small, splat(1)) / (0.75 * v * (1 + small)))


cdef inline void weigh_as_gamma(Rule* rule, double shape, double mean) noexcept nogil:
    cdef double constant = 0.5 * log(shape) - HALF_LOG_2PI - stirling_error(shape)
    cdef vec y
    cdef int i
    for i from 1 <= i < rule.size by LANES:
        y = vlog(vload(rule.x + i) * (1 / mean))
        vstore(rule.w + i, vload(rule.w + i) * vdensity(constant - shape * (vexpm1(y) - y)))
    close(rule)


cdef inline void gamma_rule(
    Rule* rule, double shape, double rate, double spacing, double depth,
) noexcept nogil:
    """`spacing` is in √x."""
    cdef double unit = 1 / sqrt(rate)
    root_points(
        rule, fmin(spacing, 0.4 * unit), (sqrt(shape) - sqrt(depth)) * unit,
        (sqrt(shape) + sqrt(depth)) * unit,
    )
    weigh_as_gamma(rule, shape, shape / rate)


cdef inline double lowest_log_gamma(double shape, double depth) noexcept nogil:
    """log(G/shape) below which a gamma variable's density has fallen by `depth` nats."""
    return -depth / shape - sqrt(2 * depth / shape)


cdef inline double highest_log_gamma(double shape, double depth) noexcept nogil:
    return 2 * log1p(sqrt(depth / shape))


cdef inline void log_gamma_rule(
    Rule* rule, double shape, double spacing, double depth, double lowest,
) noexcept nogil:
    """G/shape at points `spacing` apart in log x, from no lower than `lowest`."""
    cdef double low = fmax(lowest_log_gamma(shape, depth), lowest), high = highest_log_gamma(shape, depth)
    cdef int i
    spacing = fmax(fmin(spacing, 0.75 / sqrt(shape + 4)), (high - low) / (MAX_POINTS - 4))
    rule.size = 1 + point_count((high - low) / spacing)
    for i from 1 <= i < rule.size by LANES:
        vstore(rule.x + i, vexp(low + spacing * (vramp() + (i - 1))))
        vstore(rule.w + i, splat(spacing))
    weigh_as_gamma(rule, shape, 1)


cdef inline double softplus(double t) noexcept nogil:
    return t + log1p(exp(-t)) if t > 0 else log1p(exp(t))


cdef inline void beta_rule(
    Rule* rule, double total, double mean, double spacing, double depth,
) noexcept nogil:
    """Beta(total·mean, total·(1 − mean)) as sin² of an angle, with `spacing` between angles."""
    cdef double a = total * mean, b = total - a, centre = asin(sqrt(mean)), reach = sqrt(depth / total)
    cdef double constant = (
        0.5 * log(a * b / total) - HALF_LOG_2PI
        + stirling_error(total) - stirling_error(a) - stirling_error(b)
    )
    cdef double c, end, first, last, t, sine, cosine, slope, at_zero = 1 - mean, at_one = mean
    cdef int i
    reach = asin(reach) if reach < 1 else M_PI
    spacing = fmax(fmin(spacing, 0.4 / sqrt(total + 6)), fmin(2 * reach, M_PI / 2) / (MAX_POINTS - 40))
    c = 1.5 * spacing
    end = M_PI / 2 / c
    first = floor((centre - reach) / spacing) - 1 if centre - reach > 2 * c else -6
    last = (centre + reach) / spacing + 1 if centre + reach < M_PI / 2 - 2 * c else 1.5 * end + 8
    rule.size = 2 + point_count(last - first)
    for i in range(1, rule.size - 1):
        t = (first + i - 1) / 1.5
        sine = sin(c * (softplus(t) - softplus(t - end)))
        cosine = sin(c * (softplus(end - t) - softplus(-t)))
        slope = spacing * -expm1(-end) / ((1 + exp(-t)) * (1 + exp(t - end)))
        rule.x[i] = sine * sine
        rule.w[i] = 2 * slope / (sine * cosine) * exp(
            fmax(constant + a * log(sine * sine / mean) + b * log(cosine * cosine / (1 - mean)), -320)
        )
        at_zero -= rule.w[i] * cosine * cosine
        at_one -= rule.w[i] * sine * sine
    # The two ends take what the total and the mean still lack.
    rule.x[0], rule.w[0] = (0., at_zero) if first < 0 else (rule.x[1], 0.)
    i = rule.size - 1
    rule.x[i], rule.w[i] = (1., at_one) if last > 1.5 * end else (rule.x[i - 1], 0.)
    pad(rule)
