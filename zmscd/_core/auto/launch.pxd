# A series before its first positive count, at it, and at a jump that is a new start.
from libc.math cimport fmin, log
from libc.string cimport memset

from zmscd._core.auto.counts cimport Count, Prediction, observe
from zmscd._core.auto.effects cimport centre_of, covariate, sum_effects
from zmscd._core.auto.floats cimport (
    decay, every, exponential, floats, greatest, if_less, log_one_plus, logarithm,
)
from zmscd._core.auto.intensity cimport NO_CEILING, Effects, Intensity, condition, find_gain, move, start
from zmscd._core.auto.parameters cimport Parameters
from zmscd._core.auto.rows cimport JUMP, LESSER_JUMP
from zmscd._core.auto.seats cimport SEATS, Seats, in_seats, lane_of, seat_at, undo_outside
from zmscd._core.auto.track cimport Filter, Model, Seat, Track, predict_count
from zmscd._core.auto.zeros cimport Zeros, learn_zeros, set_on

cdef extern from *:
    const float CEILING_FACTOR "3.f"  # no mean is above so many times 1 more than the largest count
    const float ON_AFTER_A_ZERO "0.1f", MOST_AFTER_ZEROS "4.f"  # the chance, and the intensity
    const float ON_FROM_THE_START "0.8f"  # the prior chance that zeros before the first sale were real
    const float FIRST_VARIANCE "1.f"  # of the level around the first count
    const float FIRST_ABOVE "0.7f"  # a positive count is above the level, by this power of 1 + its spread
    # A sale that ends more zeros than the class can explain is the only one with at most this chance, and
    # with half of it after so many zeros.
    const float ONE_OFF "0.1f", ONE_OFF_ZEROS "8.f"
    const float FOLLOWED "2.f"  # the factor within which a mean has followed a jump
    const float REFUTING "3.f"  # standard deviations by which a first count shows that the groups were wrong
    const int MOST_REPLAYED "40"  # zeros before it; earlier ones would say no more

cdef struct Held:  # what a seat's start changes in the whole vector
    Filter now
    Prediction prediction
    Effects effects
    floats covariate_effect, noise_premium


cdef inline floats ceiling_after(floats y, floats offset) noexcept nogil:
    return logarithm(every(CEILING_FACTOR) * (y + 1)) - offset


cdef inline floats prior_level(const Track* track, const Seat* seat) noexcept nogil:
    """The log of the intensity at which each class has the mean count that the series' groups say."""
    return logarithm(every(seat.prior_mean) / (1 - track.theta.omega))


cdef inline void start_as_neighbours(Track* track, const Seat* seat, float n_zeros) noexcept nogil:
    """It may go on sale now, with the chance that it has so far, or have been on sale through its zeros.

    For a gamma intensity, n zeros have the chance (1 + n·m·v)^(−1/v), and divide m by 1 + n·m·v.
    """
    cdef Zeros* z = &track.now.z
    cdef floats v = every(seat.prior_variance), m = exponential(track.effects.mean + track.offset)
    cdef floats fall = log_one_plus(every(n_zeros * seat.prior_mean) * m * v)
    cdef floats odds = decay(fall / v) * every(ON_FROM_THE_START / (1 - ON_FROM_THE_START))
    cdef floats all_along = z.off * odds / (1 + odds), left = z.on + all_along * decay(fall)
    z.on, z.off = z.on + all_along, z.off - all_along
    start(&track.now.x, &track.theta, prior_level(track, seat) + logarithm(left / z.on), v)


cdef inline void predict_launch(Track* track, int k) noexcept nogil:
    """A series without counts is like the panel's others. One with nothing but zeros is most likely off."""
    cdef Filter* s = &track.now
    cdef const Seat* seat = &track.seats[k]
    cdef float n_zeros = lane_of(&s.n_leading_zeros, k, 0), offset = lane_of(&track.offset, k, 0)
    start(&s.x, &track.theta, track.theta.start_level, track.theta.start_variance)
    set_on(&s.z, ON_AFTER_A_ZERO / n_zeros if n_zeros else 1)
    if seat.prior_mean:
        start_as_neighbours(track, seat, n_zeros)
    if n_zeros:
        s.x.ceiling = every(log(MOST_AFTER_ZEROS) - offset)
    predict_count(s, &track.theta, track.effects, track.offset, &track.prediction)


cdef inline void launch(Track* track, int k, const Model* model) noexcept nogil:
    """Start where the groups say, or else at the first positive count's size, and weigh the zeros before it.

    They came either from that level, or from an item that was not yet on sale. They came from no wave, which
    would explain them for nothing, since the first count is not scored.
    """
    cdef Filter* s = &track.now
    cdef Prediction* p = &track.prediction
    cdef const Parameters* theta = &track.theta
    cdef floats spread = theta.dispersion + theta.odd * theta.widening + theta.swing_variance, from_f
    cdef const Seat* seat = &track.seats[k]
    cdef Count zero = Count(every(0), every(1), 0, 0)
    cdef float y = lane_of(&track.count.y, k, 0), offset = lane_of(&track.offset, k, 0)
    cdef float n_zeros = fmin(lane_of(&s.n_leading_zeros, k, 0), MOST_REPLAYED)
    cdef floats* centre
    cdef int j
    cdef floats first = every(log(y) - offset) - every(FIRST_ABOVE) * log_one_plus(spread)
    cdef floats variance = every(FIRST_VARIANCE), said, miss, doubt
    if seat.prior_mean:
        said = prior_level(track, seat) + track.effects.mean
        miss = logarithm(every(y) / (1 + exponential(said + track.offset)))
        doubt = every(REFUTING * REFUTING) * (every(seat.prior_variance + 1 / y) + spread)
        first = if_less(miss * miss, doubt, said, first)
        variance = if_less(miss * miss, doubt, every(seat.prior_variance), variance)
    start(&s.x, theta, first, variance)
    set_on(&s.z, ON_FROM_THE_START)
    for j in range(model.n_covariates):
        centre = centre_of(track, model, j)
        centre[0] = in_seats(seat_at(k), covariate(track, model, j), centre[0])
    sum_effects(track, model)
    for _ in range(<int>n_zeros):
        s.x.WW = every(0)
        predict_count(s, theta, Effects(every(0), every(0), every(0), every(1)), track.offset, p)
        observe(p, &zero, &track.outcome)
        s.score = s.score * every(model.keep) + logarithm(track.outcome.factor)
        from_f = learn_zeros(&s.z, theta, p, &track.outcome, zero.y)
        find_gain(&s.x, p, &track.outcome, &zero, from_f, &track.gain)
        condition(&s.x, theta, &track.gain)
        move(&s.x, theta)
    s.x.L, s.x.WW, s.x.heat = s.x.L - track.effects.mean, theta.wave_variance, every(0)
    cdef floats one_off = s.z.off * every(ONE_OFF * n_zeros / (n_zeros + ONE_OFF_ZEROS))
    track.one_off = in_seats(seat_at(k), one_off, track.one_off)
    set_on(&s.z, 1)
    s.z.seen = s.z.expected = s.z.variance = s.z.deflated = s.z.n_zeros = every(0)
    predict_count(s, theta, track.effects, track.offset, p)
    s.x.ceiling = ceiling_after(track.count.y, track.offset)


cdef inline void start_again(Track* track, int k) noexcept nogil:
    """After a jump the old level says nothing. A class that has followed it, or foreseen it, goes on."""
    cdef Filter* s = &track.now
    cdef floats y = track.count.y, m = track.prediction.m, missed = greatest(y / m, m / y)
    cdef floats level = logarithm(y) - track.offset - track.effects.mean
    cdef Intensity fresh
    cdef floats* rows = <floats*>&s.x
    cdef size_t i
    memset(&fresh, 0, sizeof(fresh))
    start(&fresh, &track.theta, level, every(FIRST_VARIANCE))
    for i in range(sizeof(fresh) // sizeof(floats)):
        rows[i] = if_less(every(FOLLOWED), missed, (<floats*>&fresh)[i], rows[i])
    s.x.ceiling, track.largest = every(NO_CEILING), in_seats(seat_at(k), y, track.largest)
    predict_count(s, &track.theta, track.effects, track.offset, &track.prediction)
    s.x.ceiling, s.bias.counts, s.bias.means = ceiling_after(y, track.offset), every(0), every(0)
    track.seats[k].until_renewal = 0


cdef inline void hold(const Track* track, Held* held) noexcept nogil:
    held.now, held.prediction, held.effects = track.now, track.prediction, track.effects
    held.covariate_effect, held.noise_premium = track.covariate_effect, track.noise_premium


cdef inline void keep_only(Track* track, Seats seats, const Held* held) noexcept nogil:
    undo_outside(seats, &track.now, &held.now, sizeof(Filter))
    undo_outside(seats, &track.prediction, &held.prediction, sizeof(Prediction))
    undo_outside(seats, &track.effects, &held.effects, sizeof(Effects))
    track.covariate_effect = in_seats(seats, track.covariate_effect, held.covariate_effect)
    track.noise_premium = in_seats(seats, track.noise_premium, held.noise_premium)


cdef inline void predict_launches(Track* track, const Model* model) noexcept nogil:
    cdef Held held
    cdef int k
    for k in range(SEATS):
        if track.waiting & seat_at(k) and (model.record or not lane_of(&track.count.y, k, 0)):
            hold(track, &held)
            predict_launch(track, k)
            keep_only(track, seat_at(k), &held)


cdef inline void start_series(Track* track, const Model* model) noexcept nogil:
    """Launch those that wait and have a positive count, and start those again that have jumped."""
    cdef Held held
    cdef Seats own
    cdef bint jumps
    cdef int k, mark
    for k in range(SEATS):
        own, mark = seat_at(k), model.marks[track.shifts[k] + track.t]
        jumps = mark == JUMP or (mark == LESSER_JUMP and model.remembers)
        if not (track.waiting & own or jumps and track.taken & own):
            continue
        hold(track, &held)
        if track.waiting & own:
            if lane_of(&track.count.y, k, 0):
                launch(track, k, model)
                track.waiting &= ~own
                track.launching |= own
                track.counted |= own
            elif track.observed & own:
                track.now.n_leading_zeros += 1
        else:
            start_again(track, k)
            track.following &= ~own
        keep_only(track, own, &held)
