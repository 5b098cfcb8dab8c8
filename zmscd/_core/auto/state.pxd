# The filter of one series under FLOAT_LANES classes, without its seasons and covariates.
# The log intensity is L + F + their effects. The level L is a random walk with a damped slope D, and the
# swing F is a stationary AR(1). LL, LD and so on are the covariances of their errors.
from zmscd._core.auto.counts cimport Outcome, Prediction, modify_zeros, set_rates
from zmscd._core.auto.floats cimport (
    every, exponential, first_lane, floats, greatest, if_less, least, log_one_plus,
)

cdef struct Traits:  # in the order of Trait
    floats dispersion, small_dispersion, drift, slope_variance, damping, swing_variance, persistence, renewal
    floats omega, omega_weight, deflation_weight, forgetting, leave, resume, odd, widening, surge
    floats fickleness, alertness, start_level, start_variance

cdef struct Filter:
    floats score  # the faded log-likelihood
    floats L, D, F, LL, LD, LF, DD, DF, FF
    floats on, off  # chances; a float cannot hold a small one as 1 less the other
    floats spell  # how long the series has been off, if it is
    floats excess, ordinary  # faded numbers of excess zeros, and of counts that came from f
    floats zeros, expected_zeros, zeros_variance  # the faded number of zeros, and its moments under f
    floats deflated  # the share of the chance of a zero that deflation takes away
    floats miss  # the faded relative error of the last few counts
    # These are the same in every lane.
    floats n_counts  # since the first that was positive
    floats n_leading_zeros
    floats n_zeros  # since the first positive count
    floats n_unseen  # steps since the last count
    floats ceiling  # of the log intensity at an exposure of 1

cdef struct Effects:
    # What the seasons and covariates add to a step's log intensity, and to its dispersion.
    floats mean, variance, noise
    floats peak  # roughly the factor by which the seasons raise the intensity, and at least 1

cdef struct Gain:
    # An error whose covariance with the log intensity is k moves by k·shift,
    # and loses the variance k²·information.
    floats shift, information
    floats score, level_move  # the level and the covariates' coefficients move by `own_move` of the score
    floats miss  # the count's relative error


cdef inline void set_on(Filter* s, float chance) noexcept nogil:
    s.on, s.off = every(chance), every(1 - chance)


cdef inline floats deflation(const Filter* s, const Traits* traits) noexcept nogil:
    """The zeros seen over those expected, where the shortfall is more than chance.

    A series that has had no zero at all soon stops being expected to have one.
    """
    cdef floats shortfall = greatest(s.expected_zeros - s.zeros, every(0)), square = shortfall * shortfall
    cdef floats ratio = 1 - shortfall * square / (
        (square + 4 * s.zeros_variance + every(1e-9)) * (s.expected_zeros + traits.deflation_weight)
    )
    if first_lane(s.n_zeros) == 0:
        ratio = least(ratio, 50 / (50 + square * square))
    return greatest(ratio, every(1e-3))


cdef inline void predict_intensity(
    const Filter* s, const Traits* traits, Effects effects, float offset, Prediction* p,
) noexcept nogil:
    p.unbounded = s.L + s.F + effects.mean
    cdef floats log_intensity = least(p.unbounded, s.ceiling) + every(offset)
    p.m = exponential(least(greatest(log_intensity, every(-12)), every(39)))
    p.v = least(greatest(s.LL + 2 * s.LF + s.FF + effects.variance, every(1e-7)), every(30))
    p.c = p.v + (traits.dispersion + effects.noise) * (1 + p.v) + traits.small_dispersion / (p.m + 1)
    p.odd, p.odd_c = traits.odd, p.c + traits.widening
    # A spike is no larger at a season's peak: an event that fills a street at night adds little at noon.
    cdef floats peak = if_less(every(0), traits.surge, effects.peak, every(1))
    cdef floats unit = p.m / (peak + traits.odd * traits.surge)
    p.usual_m, p.odd_m = unit * peak, unit * (peak + traits.surge)
    p.on, p.off, p.deflation = s.on, s.off, 1 - s.deflated
    p.omega = (traits.omega * traits.omega_weight + s.excess) / (traits.omega_weight + s.excess + s.ordinary)


cdef inline void predict(
    const Filter* s, const Traits* traits, Effects effects, float offset, Prediction* p,
) noexcept nogil:
    predict_intensity(s, traits, effects, offset, p)
    set_rates(p)
    modify_zeros(p)


cdef inline floats learn_zeros(
    Filter* s, const Traits* traits, const Prediction* p, const Outcome* outcome, float y,
) noexcept nogil:
    """Take in whether the count is 0, and return the chance that it came from f."""
    cdef floats keep = 1 - traits.forgetting, from_f = every(1), inverse
    if y == 0:
        inverse = 1 / outcome.factor
        from_f = p.on * least(p.zero, p.weight * p.f0) * inverse
        s.on, s.off = p.on * p.zero * inverse, p.off * inverse
        s.excess, s.zeros, s.n_zeros = s.excess + (s.on - from_f), s.zeros + s.on, s.n_zeros + 1
    else:
        set_on(s, 1)
    s.excess, s.ordinary, s.zeros = s.excess * keep, (s.ordinary + from_f) * keep, s.zeros * keep
    cdef floats expected = s.on * p.f0
    if first_lane(s.n_zeros) == 0:
        expected, keep = p.undeflated_zero, every(1)
    s.expected_zeros = (s.expected_zeros + expected) * keep
    s.zeros_variance = (s.zeros_variance + expected * (1 - p.f0)) * keep * keep
    s.deflated = 1 - deflation(s, traits)
    return from_f


cdef inline floats own_move(floats variance, floats score) noexcept nogil:
    """The move of the log of a gamma factor. Under Poisson counts its new mean is exact."""
    return log_one_plus(greatest(variance * score, every(-0.9999)))


cdef inline void find_gain(
    const Filter* s, const Prediction* p, const Outcome* outcome, float y, floats from_f, Gain* gain,
) noexcept nogil:
    """The level is updated as a gamma factor by itself. With only its share of the shift, which is concave in
    the count, it would sink below the mean, and so would the forecasts once the swing has faded.
    """
    cdef floats count = every(y) / greatest(p.weight, every(1)), inverse = 1 / (1 + p.c * p.usual_m)
    # A count above a mean that the ceiling has held down does not show that the state is too low.
    cdef floats trust = if_less(every(0), least(p.unbounded - s.ceiling, count - p.m), every(0), from_f)
    cdef floats usual = trust * outcome.usual, odd = (trust - usual) / (1 + p.odd_c * p.odd_m)
    gain.score = usual * inverse * (count - p.usual_m) + odd * (count - p.odd_m)
    gain.shift, gain.level_move = own_move(p.v, gain.score) / p.v, own_move(s.LL + s.LF, gain.score)
    # An odd step counts by the ratio of the two variances.
    trust = usual + odd * (1 + p.c * p.odd_m)
    gain.information = trust * every(0.5) * (count / (1 + p.c * count) + p.usual_m * inverse)
    gain.miss = from_f * (count - p.m) / (count + p.m + every(4))


cdef inline void learn(Filter* s, const Traits* traits, const Gain* gain) noexcept nogil:
    cdef floats level = s.LL + s.LF, slope = s.LD + s.DF, swing = s.LF + s.FF
    s.L, s.D = s.L + gain.level_move, s.D + slope * gain.shift
    s.F += (level + swing) * gain.shift - gain.level_move
    # All that is left of the slope adds at most 1 to the level, so that one spike cannot start a runaway.
    cdef floats steepest = 1 - traits.damping
    s.D = least(greatest(s.D, -(3 * steepest)), steepest)
    s.LL = greatest(s.LL - level * level * gain.information, every(0))
    s.DD = greatest(s.DD - slope * slope * gain.information, every(0))
    s.FF = greatest(s.FF - swing * swing * gain.information, every(0))
    s.LD -= level * slope * gain.information
    s.LF -= level * swing * gain.information
    s.DF -= slope * swing * gain.information
    # Two misses in a row on the same side suggest that the level has jumped.
    cdef floats run = greatest(gain.miss * s.miss, every(0))
    s.LL += traits.alertness * run * run
    s.miss += every(0.5) * (gain.miss - s.miss)


cdef inline floats swing_premium(const Filter* s, const Traits* traits) noexcept nogil:
    """What the swing's share of the variance adds to the log of the mean, beyond what it adds far ahead."""
    return s.LF + every(0.5) * (s.FF - traits.swing_variance)


cdef inline void move_intensity(Filter* s, const Traits* traits) noexcept nogil:
    cdef floats rho = traits.persistence, damping = traits.damping
    cdef floats log_swing = s.F - swing_premium(s, traits)
    s.L, s.D = s.L + s.D, s.D * damping
    s.LL += 2 * s.LD + s.DD + if_less(s.LL, every(3), traits.drift, every(0))
    s.LD, s.LF, s.DF = damping * (s.LD + s.DD), rho * (s.LF + s.DF), damping * rho * s.DF
    s.DD = traits.slope_variance + damping * damping * (s.DD - traits.slope_variance)
    s.FF = traits.swing_variance + rho * rho * (s.FF - traits.swing_variance)
    s.F = rho * log_swing + swing_premium(s, traits)


cdef inline floats chance_to_leave(const Filter* s, const Traits* traits) noexcept nogil:
    cdef floats leave = traits.leave * (1 - s.deflated)
    if first_lane(s.n_zeros) == 0:  # the longer it has been on without a zero, the less likely it is to stop
        leave /= 1 + 10 * traits.leave * s.n_counts
    return leave


cdef inline void switch(Filter* s, const Traits* traits, float reach) noexcept nogil:
    """The longer a series has been off, the less likely it is to come back."""
    cdef floats age = 1 + s.spell * every(2 / reach)
    cdef floats resume = traits.resume / ((1 + traits.resume * s.spell) * age * age)
    cdef floats stays = s.off * (1 - resume), leaves = s.on * chance_to_leave(s, traits)
    s.spell = (s.spell + 1) * stays / (stays + leaves + every(1e-30))
    s.on, s.off = (s.on - leaves) + s.off * resume, stays + leaves
