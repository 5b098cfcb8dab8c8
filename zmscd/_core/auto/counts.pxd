# The distribution of a count under one class, and the probability of the count that came.
# f is negative binomial with the variance mean + c·mean². An odd step has its own mean and a larger c.
# Zeros are inflated by ω and then deflated by a factor of at most 1. Together that is the paper's zero
# modification with 1 − ω = `weight`, which exceeds 1 under deflation and cannot make P(0) negative.
from libc.math cimport sqrt

from zmscd._core.auto.floats cimport (
    decay, decay_and_loss, every, floats, greatest, if_less, least, log_near_one, log_one_plus, logarithm,
    square_root,
)
from zmscd._core.auto.seats cimport ALL_SEATS, SEATS, Seats, in_seats, lane_of, look_up, seats_where_less
from zmscd._core.math.special cimport HALF_LOG_2PI

cdef enum:
    LARGEST_BY_PRODUCT = 12
    MOST_FRACTIONS = 200
    FACTORS_AT_ONCE = 4  # a loop that ends after each count's own number of factors is often mispredicted

cdef extern from *:
    """
    static const float INVERSE_FACTORIALS[16] = {
        1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880, 1. / 3628800,
        1. / 39916800, 1. / 479001600,
    };
    """
    const float* INVERSE_FACTORIALS

cdef struct Count:
    floats y  # 0 if it is missing
    floats inverse_factorial
    Seats large, at_least  # where f(y) is no product, and where y is only a lower bound

cdef struct Prediction:
    floats m, v, c  # the intensity's mean, the variance of its log, and the dispersion
    floats unbounded  # the log intensity at an exposure of 1, had it no ceiling
    floats odd, odd_c  # the chance and the dispersion of an odd step
    floats usual_m, odd_m  # the mean of each kind of step
    floats on, off, omega, deflation
    floats usual_share, odd_share  # 1/(1 + c·m), the Poisson part of the variance
    floats usual_f0, odd_f0, f0  # f(0) for each kind of step, and their mixture
    floats undeflated_zero, zero, weight  # given that the series is on; P(k) = weight·f(k) for k >= 1

cdef struct Outcome:
    floats factor, exponent  # the count's probability is factor·exp(exponent)
    floats usual  # the chance that the step was not odd
    floats usual_score, odd_score  # of a lower bound: y·f(y)/P(Y ≥ y) for each kind of step


cdef inline void set_count(Count* count, floats y) noexcept nogil:
    count.y = y = greatest(y, every(0))
    count.large = seats_where_less(every(LARGEST_BY_PRODUCT), y)
    count.inverse_factorial = look_up(INVERSE_FACTORIALS, least(y, every(LARGEST_BY_PRODUCT)))


cdef inline void modify_zeros(Prediction* p) noexcept nogil:
    """Fill in the last three lines of a prediction. f(0) = (1 + c·m)^(−1/c)."""
    cdef floats usual = p.c * p.usual_m, odd = p.odd_c * p.odd_m, positive, odd_positive
    cdef floats usual_rate = log_one_plus(usual) * (1 / p.c), odd_rate = log_one_plus(odd) * (1 / p.odd_c)
    p.usual_share, p.odd_share = 1 / (1 + usual), 1 / (1 + odd)
    p.usual_f0, p.odd_f0 = decay_and_loss(usual_rate, &positive), decay_and_loss(odd_rate, &odd_positive)
    p.f0 = p.usual_f0 + p.odd * (p.odd_f0 - p.usual_f0)
    positive += p.odd * (odd_positive - positive)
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


cdef inline floats tail_from(const Count* bound, floats f, floats m, floats c, floats* score) noexcept nogil:
    """Return P(Y ≥ y) given f(y), by the continued fraction of the incomplete beta function, for y ≥ 1.

    Below the mean it converges slowly, so there that of the other tail is taken.
    """
    cdef floats count = bound.y, r = 1 / c, x = c * m / (1 + c * m), edge = (count + 1) / (count + r + 2)
    cdef floats a = if_less(x, edge, count, r), b = if_less(x, edge, r, count), fraction = every(1), k
    cdef floats z = if_less(x, edge, x, 1 / (1 + c * m))
    cdef floats depth = 4 + square_root(count)
    cdef float largest = 0
    cdef int j
    for j in range(SEATS):
        largest = max(largest, lane_of(&bound.y, j, 0))
    for j in range(<int>min(5 + sqrt(largest), <double>MOST_FRACTIONS), 0, -1):
        k = every(j)
        fraction = 1 + k * (b - k) * z / ((a + 2 * k - 1) * (a + 2 * k) * fraction)
        fraction = 1 - (a + k - 1) * z * (a + b + k - 1) / ((a + 2 * k - 2) * (a + 2 * k - 1) * fraction)
        fraction = if_less(depth, k, every(1), fraction)
    fraction = greatest(fraction, every(1e-7))
    cdef floats tail = if_less(x, edge, f / fraction, greatest(1 - f * count * c / fraction, f))
    score[0] = count * if_less(x, edge, fraction, f / tail)
    return least(tail, every(1))


cdef inline void by_product(const Prediction* p, const Count* count, floats* f) noexcept nogil:
    """Set f(y) of a usual and of an odd step, by f(j + 1) = f(j)·(1 + c·j)·m/((1 + c·m)·(j + 1))."""
    cdef floats usual = p.usual_f0, usual_step = p.usual_m * p.usual_share
    cdef floats odd = p.odd_f0, odd_step = p.odd_m * p.odd_share
    cdef floats usual_growth = p.c * usual_step, odd_growth = p.odd_c * odd_step, left = count.y
    cdef int j
    while True:
        for j in range(FACTORS_AT_ONCE):
            usual = if_less(left, every(j + 1), usual, usual * usual_step)
            odd = if_less(left, every(j + 1), odd, odd * odd_step)
            usual_step, odd_step = usual_step + usual_growth, odd_step + odd_growth
        left -= <int>FACTORS_AT_ONCE
        if not seats_where_less(every(0), left) & ~count.large:
            break
    # Where f(0) has underflowed, the product would only be a multiple of its floor.
    f[0] = if_less(p.usual_f0, every(2e-30), every(0), usual * count.inverse_factorial)
    f[1] = greatest(if_less(p.odd_f0, every(2e-30), every(0), odd * count.inverse_factorial), every(1e-25))


cdef inline floats by_stirling(const Prediction* p, const Count* count, floats* f) noexcept nogil:
    """Set the same for the large counts, but for a common factor, whose log is returned."""
    cdef floats y = count.y, usual = large_exponent(y, p.usual_m, 1 / p.c)
    cdef floats odd = large_exponent(y, p.odd_m, 1 / p.odd_c), top = greatest(usual, odd)
    f[0] = in_seats(count.large, decay(top - usual) * large_factor(y, 1 / p.c), f[0])
    f[1] = in_seats(count.large, decay(top - odd) * large_factor(y, 1 / p.odd_c), f[1])
    top -= every(HALF_LOG_2PI) + every(0.5) * logarithm(y + every(1. / 6))
    return in_seats(count.large, top, every(0))


cdef inline void observe(const Prediction* p, const Count* count, Outcome* outcome) noexcept nogil:
    cdef floats[2] f
    cdef floats common, tail, explained
    f[0] = f[1] = outcome.exponent = every(0)
    if count.large != ALL_SEATS:
        by_product(p, count, f)
    if count.large:
        outcome.exponent = by_stirling(p, count, f)
    if count.at_least:
        common = decay(greatest(-outcome.exponent, every(0)))
        outcome.exponent = in_seats(count.at_least, every(0), outcome.exponent)
        tail = tail_from(count, f[0] * common, p.usual_m, p.c, &outcome.usual_score)
        f[0] = in_seats(count.at_least, tail, f[0])
        tail = tail_from(count, f[1] * common, p.odd_m, p.odd_c, &outcome.odd_score)
        f[1] = in_seats(count.at_least, greatest(tail, every(1e-25)), f[1])
    cdef floats usual = f[0] * (1 - p.odd), either = usual + p.odd * f[1]
    cdef floats positive = greatest(p.on * p.weight * either, every(1e-36))
    outcome.factor = if_less(every(0), count.y, positive, p.off + p.on * p.zero)
    outcome.usual = least(usual / either, every(1))
    if count.at_least:  # a spike that is always cut off could be of any size, so a larger one explains less
        explained = square_root(square_root(least(p.usual_m / p.odd_m, every(1))))
        outcome.factor *= in_seats(count.at_least, outcome.usual + (1 - outcome.usual) * explained, every(1))


cdef inline floats expected_count(
    const Prediction* p, const Outcome* outcome, const Count* count,
) noexcept nogil:
    """The count itself, or its mean given that it is at least y."""
    if not count.at_least:
        return count.y
    cdef floats odd = p.odd_m + outcome.odd_score * (1 + p.odd_c * p.odd_m)
    cdef floats usual = p.usual_m + outcome.usual_score * (1 + p.c * p.usual_m)
    return in_seats(count.at_least, odd + outcome.usual * (usual - odd), count.y)
