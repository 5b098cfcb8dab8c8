# What a series' zeros have shown under each class: excess zeros, too few, or that it is off.
from zmscd._core.auto.counts cimport Outcome, Prediction
from zmscd._core.auto.floats cimport every, floats, greatest, if_less, least
from zmscd._core.auto.parameters cimport Parameters
from zmscd._core.auto.seats cimport Seats, in_seats, seats_where_less

cdef extern from *:
    const float BY_CHANCE "4.f"  # a shortfall of zeros is half believed at 2 standard deviations
    const float NEVER_ZERO "50.f"  # with no zero at all, deflation is 1/2 once its fourth root was expected
    const float LEAST_DEFLATION "1e-3f"  # so that a zero stays possible
    const float EXCESS_REACH "10.f"  # excess zeros count in full up to so many times their own intensity
    const float TENURE "10.f"  # each count without any zero so far weighs as so many against leaving

cdef struct Zeros:
    floats on, off  # chances; a float cannot hold a small one as 1 less the other
    floats spell  # how long the series has been off, if it is
    floats excess, excess_intensity  # the faded number of excess zeros, and the sum of their m
    floats ordinary  # that of the counts that came from f
    floats seen, expected, variance  # the faded number of zeros, and its moments under f
    floats deflated  # the share of the chance of a zero that deflation takes away
    floats n_zeros  # since the first positive count; the same in every lane of a seat


cdef inline void set_on(Zeros* z, float chance) noexcept nogil:
    z.on, z.off = every(chance), every(1 - chance)


cdef inline Seats without_zeros(const Zeros* z) noexcept nogil:
    return seats_where_less(z.n_zeros, every(1))


cdef inline void predict_zeros(const Zeros* z, const Parameters* theta, Prediction* p) noexcept nogil:
    """ω is the mean of a beta distribution. Zeros of a quiet season do not count at an epidemic's height."""
    cdef floats excess = least(z.excess * p.m, every(EXCESS_REACH) * z.excess_intensity)
    p.on, p.off, p.deflation = z.on, z.off, 1 - z.deflated
    cdef floats n_counts = (theta.omega_weight + z.excess + z.ordinary) * p.m  # times m, as `excess` is
    p.omega = (theta.omega * theta.omega_weight * p.m + excess) / n_counts


cdef inline floats deflation(const Zeros* z, const Parameters* theta) noexcept nogil:
    """The zeros seen over those expected, where the shortfall is more than chance.

    A series that has had no zero at all soon stops being expected to have one.
    """
    cdef floats shortfall = greatest(z.expected - z.seen, every(0)), square = shortfall * shortfall, most
    cdef floats ratio = 1 - shortfall * square / (
        (square + every(BY_CHANCE) * z.variance + every(1e-9)) * (z.expected + theta.deflation_weight)
    )
    if without_zeros(z):
        most = every(NEVER_ZERO) / (every(NEVER_ZERO) + square * square)
        ratio = in_seats(without_zeros(z), least(ratio, most), ratio)
    return greatest(ratio, every(LEAST_DEFLATION))


cdef inline floats learn_zeros(
    Zeros* z, const Parameters* theta, const Prediction* p, const Outcome* outcome, floats y,
) noexcept nogil:
    """Take in whether the count is 0, and return the chance that it came from f."""
    cdef floats keep = 1 - theta.forgetting, none = every(0), one = every(1), inverse = 1 / outcome.factor
    cdef floats from_f = if_less(none, y, one, p.on * least(p.zero, p.weight * p.f0) * inverse)
    z.on, z.off = if_less(none, y, one, p.on * p.zero * inverse), if_less(none, y, none, p.off * inverse)
    cdef floats excess = greatest(z.on - from_f, none)
    z.excess, z.excess_intensity = (z.excess + excess) * keep, (z.excess_intensity + excess * p.m) * keep
    z.ordinary, z.seen = (z.ordinary + from_f) * keep, if_less(none, y, z.seen, z.seen + z.on) * keep
    z.n_zeros = if_less(none, y, z.n_zeros, z.n_zeros + 1)
    # A record without any zero is not forgotten, and speaks against ω too.
    cdef floats expected = if_less(z.n_zeros, one, p.undeflated_zero, z.on * p.f0)
    keep = if_less(z.n_zeros, one, one, keep)
    z.expected = (z.expected + expected) * keep
    z.variance = (z.variance + expected * (1 - p.f0)) * keep * keep
    z.deflated = 1 - deflation(z, theta)
    return from_f


cdef inline floats chance_to_leave(const Zeros* z, const Parameters* theta, floats n_counts) noexcept nogil:
    """A series with too few zeros, or none at all, is less likely to stop."""
    cdef floats leave = theta.leave * (1 - z.deflated)
    if without_zeros(z):
        leave = in_seats(without_zeros(z), leave / (1 + every(TENURE) * theta.leave * n_counts), leave)
    return leave


cdef inline void switch(Zeros* z, const Parameters* theta, floats n_counts, float reach) noexcept nogil:
    """The longer a series has been off, the less likely it is to come back: a quarter as likely after half a
    reach, beyond what its failures to come back have shown.
    """
    cdef floats age = 1 + z.spell * every(2 / reach)
    cdef floats resume = theta.resume / ((1 + theta.resume * z.spell) * age * age)
    cdef floats stays = z.off * (1 - resume), leaves = z.on * chance_to_leave(z, theta, n_counts)
    z.spell = (z.spell + 1) * stays / (stays + leaves + every(1e-30))
    z.on, z.off = (z.on - leaves) + z.off * resume, stays + leaves
