# One step of a track. It has stages, so that the caller can run each stage of several tracks in turn: a
# track's own arithmetic is one long chain, which the processor cannot overlap.
from libc.math cimport isnan

from zmscd._core.auto.bias cimport learn_bias
from zmscd._core.auto.counts cimport expected_count, modify_zeros, observe, set_count
from zmscd._core.auto.effects cimport condition_effects, sum_effects
from zmscd._core.auto.floats cimport every, floats, greatest, square_root
from zmscd._core.auto.intensity cimport (
    Intensity, condition, find_gain, follow_panel, move, predict, see_panel, unless_widest, widen_level,
)
from zmscd._core.auto.launch cimport ceiling_after, predict_launches, start_series
from zmscd._core.auto.narrow cimport learn_spread
from zmscd._core.auto.record cimport write_record, write_trace
from zmscd._core.auto.rows cimport AGE, FORESEEN, N_SHARED, REACHES_TRUSTED, SURPRISE, UNFORESEEN
from zmscd._core.auto.seats cimport (
    ALL_SEATS, SEATS, Seats, in_seats, is_partial, seat_at, seats_where_less, undo_outside,
)
from zmscd._core.auto.track cimport Filter, Model, Track, log_probability, rounded_at_step, weight_of_step
from zmscd._core.auto.zeros cimport learn_zeros, predict_zeros, switch

cdef extern from *:
    const float RECENT_WEIGHT "0.5f"  # of the newest count


cdef inline void begin_for(Track* track, Seats seats) noexcept nogil:
    if is_partial(seats):
        track.before = track.now


cdef inline void end_for(Track* track, Seats seats) noexcept nogil:
    undo_outside(seats, &track.now, &track.before, sizeof(Filter))


cdef inline void read_step(Track* track, const Model* model) noexcept nogil:
    cdef floats y = rounded_at_step(track, model.counts)
    cdef int k, marks = 0
    set_count(&track.count, y)
    track.observed = seats_where_less(every(-1), y)
    track.counted, track.launching = track.observed & ~track.waiting, 0
    for k in range(SEATS):
        marks |= model.marks[track.shifts[k] + track.t]
    track.marked = marks
    if model.offsets:
        track.offset = rounded_at_step(track, model.offsets)
    if model.censored:
        track.count.at_least = 0
        for k in range(SEATS):
            track.count.at_least |= seat_at(k) * model.censored[track.shifts[k] + track.t]
        track.count.at_least &= seats_where_less(every(0), y)


cdef inline void take_shared_step(Track* track, const Model* model) noexcept nogil:
    """A series with a later count than the panel's last takes the shared intensity for a random walk."""
    cdef const float* shared = model.course + N_SHARED * track.t
    cdef Intensity* x = &track.now.x
    cdef floats sharing = track.theta.sharing, walk
    cdef Seats ahead = seats_where_less(track.now.n_unseen, every(shared[<int>AGE]))
    track.following = ALL_SEATS & ~(ahead | track.waiting)
    follow_panel(
        x, in_seats(track.following, sharing, every(0)), every(shared[<int>FORESEEN]),
        every(shared[<int>UNFORESEEN]),
    )
    if ahead:
        walk = unless_widest(x, sharing * sharing * every(model.usual_variance))
        widen_level(x, in_seats(ahead, walk, every(0)))


cdef inline void begin_step(Track* track, const Model* model) noexcept nogil:
    read_step(track, model)
    sum_effects(track, model)
    if model.course:
        take_shared_step(track, model)
    predict(&track.now.x, &track.theta, track.effects, track.offset, &track.prediction)
    predict_zeros(&track.now.z, &track.theta, &track.prediction)


cdef inline void finish_prediction(Track* track, const Model* model) noexcept nogil:
    modify_zeros(&track.prediction)
    if track.waiting:
        predict_launches(track, model)
    if model.record:
        write_record(track, model)
        track.peak_factor = every(1)
    if track.waiting or track.marked:
        start_series(track, model)
    if model.trace:
        write_trace(track, model, False)


cdef inline void see_count(Track* track, const Model* model) noexcept nogil:
    cdef Filter* s = &track.now
    cdef floats y
    if track.counted:
        begin_for(track, track.counted)
        observe(&track.prediction, &track.count, &track.outcome)
        if not model.far:
            y = expected_count(&track.prediction, &track.outcome, &track.count)
            learn_bias(&s.bias, &track.prediction, y)
            learn_spread(&s.spread, &track.prediction, y, &track.count)
        track.from_f = learn_zeros(&s.z, &track.theta, &track.prediction, &track.outcome, track.count.y)


cdef inline void weigh_count(Track* track, const Model* model) noexcept nogil:
    cdef Filter* s = &track.now
    cdef const float* shared
    cdef floats score
    if track.counted:
        find_gain(&s.x, &track.prediction, &track.outcome, &track.count, track.from_f, &track.gain)
        score = every(1 - model.far) * weight_of_step(s) * log_probability(&track.outcome)
        # The first count has set the level.
        s.score = in_seats(track.launching, s.score, s.score * every(model.keep) + score)
        end_for(track, track.counted)
    if model.course:
        shared = model.course + N_SHARED * track.t
        if not isnan(shared[<int>SURPRISE]):
            see_panel(
                &s.x, in_seats(track.following, track.theta.sharing, every(0)), shared[<int>SURPRISE],
                shared[<int>UNFORESEEN], &track.gain,
            )


cdef inline void raise_ceiling(Track* track, const Model* model) noexcept nogil:
    cdef Intensity* x = &track.now.x
    cdef floats y = track.count.y
    cdef Seats higher = ALL_SEATS if model.offsets else seats_where_less(track.largest, y)
    if higher:
        track.largest = greatest(track.largest, y)
        x.ceiling = in_seats(higher, greatest(x.ceiling, ceiling_after(y, track.offset)), x.ceiling)


cdef inline void learn_count(Track* track, const Model* model) noexcept nogil:
    cdef Filter* s = &track.now
    cdef floats y = track.count.y
    if track.counted != ALL_SEATS:
        s.n_unseen = in_seats(track.waiting, s.n_unseen, s.n_unseen + 1)
    if track.counted:
        begin_for(track, track.counted)
        s.n_counts, s.n_unseen = s.n_counts + 1, every(0)
        s.recent_count += every(RECENT_WEIGHT) * (y - s.recent_count)
        if not model.far:
            s.usual_root += (square_root(y + 1) - s.usual_root) / s.n_counts
        raise_ceiling(track, model)
        condition_effects(track, model)
        condition(&s.x, &track.theta, &track.gain)
        if track.launching:
            s.z.on = in_seats(track.launching, 1 - track.one_off, s.z.on)
            s.z.off = in_seats(track.launching, track.one_off, s.z.off)
        end_for(track, track.counted)
    if model.trace:
        write_trace(track, model, True)


cdef inline void drop_slope(Track* track, Seats seats) noexcept nogil:
    cdef Intensity* x = &track.now.x
    cdef floats none = every(0)
    x.D, x.LD, x.DD = in_seats(seats, none, x.D), in_seats(seats, none, x.LD), in_seats(seats, none, x.DD)
    x.DF, x.DW = in_seats(seats, none, x.DF), in_seats(seats, none, x.DW)
    track.links.D = in_seats(seats, none, track.links.D)


cdef inline void end_step(Track* track, const Model* model) noexcept nogil:
    cdef Filter* s = &track.now
    cdef Seats launched = ALL_SEATS & ~track.waiting, lost = 0
    if track.counted != ALL_SEATS:
        lost = seats_where_less(every(<int>REACHES_TRUSTED * model.reach), s.n_unseen)
        if lost:
            drop_slope(track, lost)
    if launched:
        begin_for(track, launched)
        move(&s.x, &track.theta)
        end_for(track, launched)
    if launched & ~lost:
        begin_for(track, launched & ~lost)
        switch(&s.z, &track.theta, s.n_counts, model.reach)
        end_for(track, launched & ~lost)
    track.t, track.fresh = track.t + 1, 0
