# One step of a track. It has stages, so that the caller can run each stage of several tracks in turn: a
# track's own arithmetic is one long chain, which the processor cannot overlap.
from libc.math cimport isnan
from libc.stdint cimport int64_t

from zmscd._core.auto.bias cimport learn_bias
from zmscd._core.auto.counts cimport expected_count, modify_zeros, observe
from zmscd._core.auto.effects cimport condition_effects, sum_effects
from zmscd._core.auto.floats cimport every, first_lane, floats, greatest, square_root
from zmscd._core.auto.intensity cimport (
    Intensity, condition, find_gain, follow_panel, move, predict, see_panel, unless_widest, widen_level,
)
from zmscd._core.auto.launch cimport ceiling_after, launch, predict_launch, start_again
from zmscd._core.auto.narrow cimport learn_spread
from zmscd._core.auto.record cimport write_record, write_trace
from zmscd._core.auto.rows cimport (
    AGE, FORESEEN, JUMP, LESSER_JUMP, N_FILTER_ROWS, N_PARAMETERS, N_SHARED, REACHES_TRUSTED, SURPRISE,
    UNFORESEEN,
)
from zmscd._core.auto.track cimport (
    Filter, Model, Track, log_probability, read_rows, weight_of_step, write_rows,
)
from zmscd._core.auto.zeros cimport learn_zeros, predict_zeros, switch

cdef extern from *:
    const float RECENT_WEIGHT "0.5f"  # of the newest count


cdef inline void open_track(Track* track, const float* parameters) noexcept nogil:
    read_rows(<floats*>&track.theta, parameters, N_PARAMETERS)
    read_rows(<floats*>&track.now, track.state, N_FILTER_ROWS)
    track.launched, track.largest = first_lane(track.now.n_counts) > 0, -1
    track.links.L = track.links.D = track.links.F = track.links.W = track.links.last = every(0)


cdef inline void close_track(Track* track) noexcept nogil:
    write_rows(track.state, <floats*>&track.now, N_FILTER_ROWS)


cdef inline void take_shared_step(Track* track, const Model* model, int64_t t) noexcept nogil:
    """A series with a later count than the panel's last takes the shared intensity for a random walk."""
    cdef const float* shared = track.course + N_SHARED * t
    cdef Intensity* x = &track.now.x
    cdef floats sharing = track.theta.sharing
    track.follows_panel = shared[<int>AGE] <= first_lane(track.now.n_unseen)
    if track.follows_panel:
        follow_panel(x, &track.theta, shared[<int>FORESEEN], shared[<int>UNFORESEEN])
    else:
        widen_level(x, unless_widest(x, sharing * sharing * every(model.usual_variance)))


cdef inline void begin_step(Track* track, const Model* model, int64_t t) noexcept nogil:
    track.y, track.offset = track.counts[t], track.offsets[t] if track.offsets else 0
    track.follows_panel, track.peak_factor = False, every(1)
    track.at_least = track.censored and track.censored[t]
    sum_effects(track, model, t)
    if track.course and track.launched:
        take_shared_step(track, model, t)
    predict(&track.now.x, &track.theta, track.effects, track.offset, &track.prediction)
    predict_zeros(&track.now.z, &track.theta, &track.prediction)


cdef inline void finish_prediction(Track* track, const Model* model, int64_t t) noexcept nogil:
    if track.launched:
        modify_zeros(&track.prediction)
    else:
        predict_launch(track)
    if track.record:
        write_record(track, model, t)
    if not track.launched:
        if track.y > 0:
            launch(track, model, t)
        elif track.y == 0:
            track.now.n_leading_zeros += 1
    elif track.marks[t] == JUMP or (track.marks[t] == LESSER_JUMP and model.remembers):
        start_again(track)
    write_trace(track, t, False)


cdef inline bint has_count(const Track* track) noexcept nogil:
    return track.launched and not isnan(track.y)


cdef inline void see_count(Track* track, const Model* model) noexcept nogil:
    cdef floats y
    if has_count(track):
        observe(&track.prediction, track.y, track.at_least, &track.outcome)
        if not model.far:
            y = expected_count(&track.prediction, &track.outcome, track.y)
            learn_bias(&track.now.bias, &track.prediction, y)
            if track.y > 0:
                learn_spread(&track.now.spread, &track.prediction, y, track.at_least)
        track.from_f = learn_zeros(&track.now.z, &track.theta, &track.prediction, &track.outcome, track.y)


cdef inline void weigh_count(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef Filter* s = &track.now
    cdef const float* shared
    track.gain.shift = track.gain.information = every(0)
    if has_count(track):
        find_gain(&s.x, &track.prediction, &track.outcome, track.y, track.from_f, &track.gain)
        if first_lane(s.n_counts) > 0:  # the first count has set the level
            s.score *= every(model.keep)
            s.score += every((1 - model.far) * weight_of_step(s)) * log_probability(&track.outcome)
    if track.follows_panel:
        shared = track.course + N_SHARED * t
        if not isnan(shared[<int>SURPRISE]):
            see_panel(&s.x, &track.theta, shared[<int>SURPRISE], shared[<int>UNFORESEEN], &track.gain)


cdef inline void end_step(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef Filter* s = &track.now
    if has_count(track):
        s.n_counts, s.n_unseen = s.n_counts + 1, every(0)
        s.recent_count += every(RECENT_WEIGHT) * (every(track.y) - s.recent_count)
        if not model.far:
            s.usual_root += (square_root(every(track.y + 1)) - s.usual_root) / s.n_counts
        if track.y > track.largest or track.offsets:
            s.x.ceiling, track.largest = greatest(s.x.ceiling, ceiling_after(track.y, track.offset)), track.y
        condition_effects(track, model, t)
        condition(&s.x, &track.theta, &track.gain)
        if first_lane(s.n_counts) == 1:
            s.z.on, s.z.off = 1 - track.one_off, track.one_off
    elif track.launched:
        s.n_unseen += 1
    write_trace(track, t, True)
    if first_lane(s.n_unseen) > <int>REACHES_TRUSTED * model.reach:
        s.x.D = s.x.LD = s.x.DD = s.x.DF = s.x.DW = track.links.D = every(0)
        move(&s.x, &track.theta)
    elif track.launched:
        move(&s.x, &track.theta)
        switch(&s.z, &track.theta, s.n_counts, model.reach)
