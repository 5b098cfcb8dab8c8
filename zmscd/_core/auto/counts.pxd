# The distribution of a count under one class, and the probability of the count that came.
# f is negative binomial with the variance mean + c·mean². An odd step has its own mean and a larger c.
# Zeros are inflated by ω and then deflated by a factor of at most 1. Together that is the paper's zero
# modification with 1 − ω = `weight`, which exceeds 1 under deflation and cannot make P(0) negative.
from libc.math cimport log, sqrt

from zmscd._core.auto.floats cimport (
    decay, every, floats, greatest, if_less, least, log_near_one, log_one_plus, square_root,
)
from zmscd._core.math.special cimport HALF_LOG_2PI

cdef enum:
    LARGEST_BY_PRODUCT = 12
    MOST_FRACTIONS = 200

cdef struct Prediction:
    floats m, v, c  # the intensity's mean, the variance of its log, and the dispersion
    floats unbounded  # the log intensity at an exposure of 1, had it no ceiling
    floats odd, odd_c  # the chance and the dispersion of an odd step
    floats usual_m, odd_m  # the mean of each kind of step
    floats on, off, omega, deflation
    floats usual_rate, odd_rate  # −log f(0) for each kind of step
    floats usual_f0, odd_f0, f0  # f(0) for each kind of step, and their mixture
    floats undeflated_zero, zero, weight  # given that the series is on; P(k) = weight·f(k) for k >= 1

cdef struct Outcome:
    floats factor, exponent  # the count's probability is factor·exp(exponent)
    floats usual  # the chance that the step was not odd
    bint at_least  # whether the count is a lower bound
    floats usual_score, odd_score  # if so, y·f(y)/P(Y ≥ y) for each kind of step


cdef inline floats one_less(floats f0, floats rate) noexcept nogil:
    """1 − f0, where f0 = exp(−rate)."""
    return if_less(rate, every(0.03), rate * (1 - rate * (every(1. / 2) - rate * every(1. / 6))), 1 - f0)


cdef inline void set_rates(Prediction* p) noexcept nogil:
    p.usual_rate, p.odd_rate = log_one_plus(p.c * p.usual_m) / p.c, log_one_plus(p.odd_c * p.odd_m) / p.odd_c


cdef inline void modify_zeros(Prediction* p) noexcept nogil:
    """Fill in the last two lines of a prediction."""
    p.usual_f0, p.odd_f0 = decay(p.usual_rate), decay(p.odd_rate)
    p.f0 = p.usual_f0 + p.odd * (p.odd_f0 - p.usual_f0)
    cdef floats positive = one_less(p.usual_f0, p.usual_rate)
    positive += p.odd * (one_less(p.odd_f0, p.odd_rate) - positive)
    p.undeflated_zero = p.omega + (1 - p.omega) * p.f0
    p.zero = p.deflation * p.undeflated_zero
    p.weight = (1 - p.deflation) / positive + p.deflation * (1 - p.omega)


cdef inline floats large_exponent(floats y, floats m, floats r) noexcept nogil:
    """The part of log f(y) that grows with the counts, in a form that does not cancel; r is 1/c."""
    cdef floats inverse = 1 / (r + m), ratio = (r + y) * inverse, gap = (y - m) * inverse
    return r * log_near_one(ratio, gap) + y * log_near_one(ratio * (m / y), -gap * (r / y))


cdef inline floats large_factor(floats y, floats r) noexcept nogil:
    """The rest of f(y), times √(2πy), by Γ(x + 1) = √(2π(x + θ))·(x/e)^x with θ near 1/6."""
    cdef floats n = r + y, theta = every(1. / 6) + r / (every(4.8) + r * (30 + 72 * r))
    return r * square_root((n + every(1. / 6)) / n / (n * (r + theta)))


cdef inline floats tail_from(float y, floats f, floats m, floats c, floats* score) noexcept nogil:
    """Return P(Y ≥ y) given f(y), by the continued fraction of the incomplete beta function, for y ≥ 1.

    Below the mean it converges slowly, so there that of the other tail is taken.
    """
    cdef floats count = every(y), r = 1 / c, x = c * m / (1 + c * m), edge = (count + 1) / (count + r + 2)
    cdef floats a = if_less(x, edge, count, r), b = if_less(x, edge, r, count), fraction = every(1), k
    cdef floats z = if_less(x, edge, x, 1 / (1 + c * m))
    cdef int j
    for j in range(min(4 + <int>sqrt(y), MOST_FRACTIONS), 0, -1):
        k = every(j)
        fraction = 1 + k * (b - k) * z / ((a + 2 * k - 1) * (a + 2 * k) * fraction)
        fraction = 1 - (a + k - 1) * z * (a + b + k - 1) / ((a + 2 * k - 2) * (a + 2 * k - 1) * fraction)
    fraction = greatest(fraction, every(1e-7))
    cdef floats tail = if_less(x, edge, f / fraction, greatest(1 - f * count * c / fraction, f))
    score[0] = count * if_less(x, edge, fraction, f / tail)
    return least(tail, every(1))


cdef inline void observe(const Prediction* p, float y, bint at_least, Outcome* outcome) noexcept nogil:
    cdef floats usual, odd, usual_step, odd_step, usual_growth, odd_growth, top, smaller
    cdef float factorial = 1
    cdef int j
    outcome.exponent, outcome.at_least = every(0), at_least
    if y == 0:
        outcome.factor = p.off + p.on * p.zero
        outcome.usual = (1 - p.odd) * p.usual_f0 / p.f0
        return
    if y <= LARGEST_BY_PRODUCT:
        usual, usual_step = p.usual_f0, p.usual_m / (1 + p.c * p.usual_m)
        odd, odd_step = p.odd_f0, p.odd_m / (1 + p.odd_c * p.odd_m)
        usual_growth, odd_growth = p.c * usual_step, p.odd_c * odd_step
        for j in range(<int>y):
            usual, odd, factorial = usual * usual_step, odd * odd_step, factorial * (j + 1)
            usual_step, odd_step = usual_step + usual_growth, odd_step + odd_growth
        # Where f(0) has underflowed, the product would only be a multiple of its floor.
        usual = if_less(p.usual_f0, every(2e-30), every(0), usual * every(1 / factorial))
        odd = greatest(if_less(p.odd_f0, every(2e-30), every(0), odd * every(1 / factorial)), every(1e-25))
    else:
        usual = large_exponent(every(y), p.usual_m, 1 / p.c)
        odd = large_exponent(every(y), p.odd_m, 1 / p.odd_c)
        top = greatest(usual, odd)
        outcome.exponent = top - every(HALF_LOG_2PI + 0.5 * log(y + 1. / 6))
        usual = decay(top - usual) * large_factor(every(y), 1 / p.c)
        odd = decay(top - odd) * large_factor(every(y), 1 / p.odd_c)
    if at_least:
        top, outcome.exponent = decay(greatest(-outcome.exponent, every(0))), every(0)
        usual = tail_from(y, usual * top, p.usual_m, p.c, &outcome.usual_score)
        odd = greatest(tail_from(y, odd * top, p.odd_m, p.odd_c, &outcome.odd_score), every(1e-25))
    usual *= 1 - p.odd
    odd = usual + p.odd * odd
    outcome.factor = greatest(p.on * p.weight * odd, every(1e-36))
    outcome.usual = least(usual / odd, every(1))
    if at_least:  # a spike that is always cut off could be of any size, so it explains less the larger it is
        smaller = least(p.usual_m / p.odd_m, every(1))
        outcome.factor *= outcome.usual + (1 - outcome.usual) * square_root(square_root(smaller))


cdef inline floats expected_count(const Prediction* p, const Outcome* outcome, float y) noexcept nogil:
    """The count itself, or its mean given that it is at least y."""
    if not outcome.at_least:
        return every(y)
    cdef floats odd = p.odd_m + outcome.odd_score * (1 + p.odd_c * p.odd_m)
    return odd + outcome.usual * (p.usual_m + outcome.usual_score * (1 + p.c * p.usual_m) - odd)
