# The search's score of far forecasts, which come from a copy of the filter that is renewed once in a reach.
from zmscd._core.auto.counts cimport Count, Outcome, Prediction, modify_zeros, observe
from zmscd._core.auto.effects cimport novel_part, value_of
from zmscd._core.auto.floats cimport decay, every, exponential, floats, greatest, least, square_root
from zmscd._core.auto.intensity cimport Effects, follow_panel, move, predict
from zmscd._core.auto.rows cimport FORESEEN, MOST_LOGNORMAL, UNFORESEEN
from zmscd._core.auto.seats cimport SEATS, Seats, by_seat, in_seats, seat_at, seats_where_less, undo_outside
from zmscd._core.auto.track cimport Effect, Far, Model, Seat, Track, log_probability, weight_of_step
from zmscd._core.auto.zeros cimport predict_zeros, switch

cdef enum:
    SCORED_EVERY = 2  # steps
    FEWEST_COUNTS = 3  # that a copy has seen


cdef inline bint count_down(Seat* seat, const Model* model) noexcept nogil:
    """Return whether this step is scored."""
    seat.until_renewal, seat.until_scored = seat.until_renewal - 1, seat.until_scored - 1
    if seat.until_renewal < 0:
        # An extra step, so that the scored steps do not keep to the same seasons.
        seat.until_renewal = model.reach - 1
        seat.until_scored += model.reach % SCORED_EVERY == 0
    cdef bint scored = seat.until_scored < 0
    seat.until_scored += <int>SCORED_EVERY * scored
    return scored


cdef inline void renew(Track* track, const Model* model, Seats seats) noexcept nogil:
    cdef Far before = track.far
    cdef int j
    track.far.x, track.far.z = track.now.x, track.now.z
    track.far.n_counts, track.far.weight = track.now.n_counts, weight_of_step(&track.now)
    undo_outside(seats, &track.far, &before, sizeof(Far))
    for j in range(model.n_effects):
        track.stale[j].mean = in_seats(seats, track.learnt[j].mean, track.stale[j].mean)
        track.stale[j].variance = in_seats(seats, track.learnt[j].variance, track.stale[j].variance)


cdef inline Effects stale_effects(const Track* track, const Model* model) noexcept nogil:
    cdef floats effect = track.noise_premium, variance = every(0), x
    cdef const Effect* stale
    cdef int j
    for j in range(model.n_cycles):
        stale = &track.stale[model.slots[track.t * model.n_cycles + j]]
        effect, variance = effect + stale.mean, variance + stale.variance
    for j in range(model.n_terms + model.n_covariates):
        stale, x = &track.stale[model.n_slots + j], novel_part(track, model, j)
        effect, variance = effect + value_of(track, model, j) * stale.mean, variance + x * x * stale.variance
    return Effects(effect, variance, track.effects.noise, track.effects.peak)


cdef inline void observe_at(Prediction p, floats factor, const Count* count, Outcome* outcome) noexcept nogil:
    p.usual_m, p.odd_m = factor * p.usual_m, factor * p.odd_m
    modify_zeros(&p)
    observe(&p, count, outcome)


cdef inline floats score_of_two_nodes(Prediction* p, const Count* count) noexcept nogil:
    """Far ahead v is too large for a gamma intensity, so two nodes take half of it, as in lognormal.pxd."""
    cdef floats taken = every(0.5) * least(p.v, every(<int>MOST_LOGNORMAL)), share = taken / (1 + p.v)
    cdef floats ratio = exponential(2 * square_root(taken)), lower = 2 / (1 + ratio), top = every(0)
    cdef Outcome low, high
    p.c, p.odd_c = p.c - share * (1 + p.c), p.odd_c - share * (1 + p.odd_c)
    observe_at(p[0], lower, count, &low)
    observe_at(p[0], lower * ratio, count, &high)
    if count.large:
        top = greatest(low.exponent, high.exponent)
        low.factor *= decay(top - low.exponent)
        high.factor *= decay(top - high.exponent)
    low.factor, low.exponent = every(0.5) * (low.factor + high.factor), top
    return log_probability(&low)


cdef inline void score_far(Track* track, const Model* model) noexcept nogil:
    cdef Far* far = &track.far
    cdef Prediction p
    cdef Seats renewed = 0, scored = 0, young = seats_where_less(track.now.n_counts, every(FEWEST_COUNTS))
    cdef float[<int>SEATS] foreseen, variance
    cdef floats score
    cdef Seat* seat
    cdef int k
    for k in range(SEATS):
        seat, foreseen[k], variance[k] = &track.seats[k], 0, 0
        if not track.taken & seat_at(k):
            continue
        if young & seat_at(k) or seat.until_renewal < 1:
            renewed |= seat_at(k)
            seat.far_shared = model.far_course + 2 * track.t * model.reach if model.far_course else NULL
        elif model.far_course:
            seat.far_shared += 2
            foreseen[k], variance[k] = seat.far_shared[<int>FORESEEN], seat.far_shared[<int>UNFORESEEN]
        scored |= seat_at(k) * count_down(seat, model)
    follow_panel(&far.x, track.theta.sharing, by_seat(foreseen), by_seat(variance))
    if renewed:
        renew(track, model, renewed)
    scored &= track.counted & ~track.launching
    if scored:
        predict(&far.x, &track.theta, stale_effects(track, model), track.offset, &p)
        predict_zeros(&far.z, &track.theta, &p)
        score = every(SCORED_EVERY * model.far) * far.weight * score_of_two_nodes(&p, &track.count)
        track.now.score = in_seats(scored, track.now.score + score, track.now.score)
    move(&far.x, &track.theta)
    switch(&far.z, &track.theta, far.n_counts, model.reach)
