# z is a multiple of g^q, where g is gamma with mean 1 and g' = g^ρ·V. V has no density in closed form, but
# E V^s = E g^s / E g^(ρs), so the weights of log V on an even grid come from a Fourier sum.
from libc.math cimport M_PI, atan2, cos, exp, fabs, fmax, fmin, log, log1p, pow, sin, sqrt

from zmscd._core.math.draws cimport Random, exponential, log_of_gamma, normal, uniform
from zmscd._core.math.grid cimport Rule, log_spacing
from zmscd._core.math.rules cimport close, highest_log_gamma, lowest_log_gamma, point_count
from zmscd._core.math.simd cimport LANES, splat, vec, vload, vstore
from zmscd._core.math.special cimport stirling_series
from zmscd._core.processes.interface cimport Step, Transition, spread
from zmscd._core.processes.stationary cimport Stationary


cdef inline double complex complex_log1p(double complex x) noexcept nogil:
    return 0.5 * log1p(x.real * (2 + x.real) + x.imag * x.imag) + 1j * atan2(x.imag, 1 + x.real)


cdef inline double complex log_moment(double p, double complex s) noexcept nogil:
    """log E g^s, up to a multiple of 2πi. Stirling's series is spelt out because special.pxd's is real."""
    cdef double raised = p
    cdef double complex product = 1, r, z
    while raised < 12:
        product *= 1 + s * (1 / raised)
        raised += 1
    r = raised + s
    r = r.conjugate() * (1 / (r.real * r.real + r.imag * r.imag))
    z = r * r
    return (
        (raised + s - 0.5) * complex_log1p(s * (1 / raised)) + s * (log(raised / p) - 1)
        + r * (1. / 12 - z * (1. / 360 - z * (1. / 1260 - z * (1. / 1680 - z * (1. / 1188)))))
        - stirling_series(raised) - complex_log1p(product - 1)
    )


cdef inline void prepare(Step* step) noexcept nogil:
    cdef Rule* rule = &step.one
    cdef Rule* spectrum = &step.other  # x and w hold the real and imaginary parts
    cdef double p = step.stationary.p, q = step.stationary.q, rho = step.rho, depth = step.grid.layout.depth
    cdef double low = fmax(lowest_log_gamma(p, depth), -80), high = highest_log_gamma(p, depth)
    cdef double spacing = fmax(
        fmin(0.6 * log_spacing(step.grid) / q, 0.6 * sqrt((1 - rho * rho) / (p + 2))), (high - low) / 2000,
    )
    # The tilt keeps the long left tail from wrapping round to the right.
    cdef double tilt = 10 / (high - low), t, size, y
    cdef int n = point_count((high - low) / spacing + 24), terms = 0, i, m
    cdef double complex s, exponent
    cdef vec real, imaginary, turn_real, turn_imaginary
    while 2 * terms < n:
        t = 2 * M_PI * terms / (n * spacing)
        s = tilt + 1j * t
        exponent = log_moment(p, s) - log_moment(p, rho * s)
        # The window removes what the grid cannot hold, and leaves seven moments alone.
        size = exp(exponent.real - 36 * pow(2. * terms / n, 8)) * (2. if terms else 1.) / n
        spectrum.x[terms] = size * cos(exponent.imag - t * low)
        spectrum.w[terms] = size * sin(exponent.imag - t * low)
        terms += 1
        if size < 1e-17 * spectrum.x[0]:
            break
    rule.size = n + 1
    for i in range(n + LANES):
        rule.x[1 + i], rule.w[1 + i] = cos(2 * M_PI * i / n), -sin(2 * M_PI * i / n)
    for i from 1 <= i < rule.size by LANES:
        turn_real, turn_imaginary = vload(rule.x + i), vload(rule.w + i)
        real, imaginary = splat(0), splat(0)
        for m in range(terms - 1, -1, -1):
            real, imaginary = (
                real * turn_real - imaginary * turn_imaginary + spectrum.x[m],
                real * turn_imaginary + imaginary * turn_real + spectrum.w[m],
            )
        vstore(rule.w + i, real)
    for i in range(1, rule.size):
        y = low + (i - 1) * spacing
        rule.w[i] = rule.w[i] * exp(-tilt * y) if fabs(rule.w[i]) > 1e-13 * spectrum.x[0] else 0
        rule.x[i] = exp(q * y + (1 - rho) * (step.stationary.location + q * log(p)))
    close(rule)


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    spread(step, &step.one, 0, pow(z, step.rho), weights)


# G' = G^ρ·V at unit rate, where E V^s = Γ(p + s)/Γ(p + ρs). Those are the moments of
# Beta(ρp, (1 − ρ)p)^ρ·Gamma(1 + p(1 − ρ))^(1 − ρ)·B(U), where B = A^−(1 − ρ) for Kanter's function A,
# and U on (0, π) has a density proportional to B^p.

cdef inline double log_sinc(double x) noexcept nogil:
    cdef double z = x * x
    if x < 0.05:
        return -z * (1. / 6 + z * (1. / 180 + z * (1. / 2835 + z / 37800)))
    return log(sin(x) / x)


cdef inline double log_of_kanter(Random* rng, double p, double rho) noexcept nogil:
    """Draw log B(U) by rejection: B(x)/B(0) lies below both 1 and exp(−ρ(1 − ρ)x²/2)."""
    cdef double precision = p * rho * (1 - rho), x, envelope, log_ratio
    while True:
        if precision < 0.16:
            x, envelope = M_PI * uniform(rng), 0
        else:
            x = fabs(normal(rng)) / sqrt(precision)
            envelope = -0.5 * precision * x * x
        if x < M_PI:
            log_ratio = log_sinc(x) - rho * log_sinc(rho * x) - (1 - rho) * log_sinc((1 - rho) * x)
            if p * log_ratio - envelope >= -exponential(rng):
                return log_ratio - rho * log(rho) - (1 - rho) * log1p(-rho)


cdef inline double draw(
    Random* rng, const Stationary* stationary, double rho, double extra, double x,
) noexcept nogil:
    cdef double p = stationary.p, log_G = (x - stationary.location) / stationary.q
    cdef double odds = log_of_gamma(rng, (1 - rho) * p), log_V
    odds -= log_of_gamma(rng, rho * p)
    log_V = -rho * (fmax(odds, 0) + log1p(exp(-fabs(odds))))
    log_V += (1 - rho) * log_of_gamma(rng, 1 + p * (1 - rho))
    log_V += log_of_kanter(rng, p, rho)
    return stationary.location + stationary.q * (rho * log_G + log_V)


cdef inline void describe(Transition* transition) noexcept nogil:
    transition.prepare = prepare
    transition.row = row
    transition.acts_on_log = transition.draws_in_logs = True
