# Write down what a track knows of a step before it sees the count.
from libc.stdint cimport int32_t, int64_t

from zmscd._core.auto cimport rows
from zmscd._core.auto.bias cimport unbiasing
from zmscd._core.auto.counts cimport Prediction, modify_zeros
from zmscd._core.auto.effects cimport novel_part
from zmscd._core.auto.floats cimport every, exponential, floats, greatest, least, logarithm
from zmscd._core.auto.intensity cimport NO_CEILING, Intensity
from zmscd._core.auto.narrow cimport narrowing
from zmscd._core.auto.parameters cimport Parameters
from zmscd._core.auto.rows cimport N_CLASSES, N_RECORDS, N_TRACED
from zmscd._core.auto.seats cimport SEATS, Seats, in_seats, seat_at, seats_with_positive, undo_outside
from zmscd._core.auto.track cimport Filter, Links, Model, Track, at_step, write_rows
from zmscd._core.auto.zeros cimport chance_to_leave

cdef extern from *:
    # The most that waves add to a forecast's v. With more, nearly all counts would be 0.
    const float WIDEST_WAVE "2.f"


cdef inline void link_effect(Track* track, int j, floats x, floats last_x, floats* record) noexcept nogil:
    cdef floats k = x * track.learnt[j].variance
    record[<int>rows.LINK] += x * track.effect_links[j]
    record[<int>rows.LAST_LINK] += last_x * k
    track.effect_links[j] += track.prediction.m * k


cdef inline void link_steps(Track* track, const Model* model, floats* record) noexcept nogil:
    """Record this step's covariances with the earlier ones, and carry its own on as `move` would."""
    cdef const Intensity* x = &track.now.x
    cdef const Parameters* theta = &track.theta
    cdef Links* links = &track.links
    cdef floats L = x.LL + x.LF, D = x.LD + x.DF, F = x.LF + x.FF, W = x.LW + x.FW, m = track.prediction.m
    cdef floats* last_x = track.effect_links + model.n_effects
    cdef const int32_t* slots
    cdef bint again
    cdef int j
    record[<int>rows.LINK], record[<int>rows.LAST_LINK] = links.L + links.F, links.last
    for j in range(model.n_cycles):
        slots = model.slots + track.t * model.n_cycles + j
        again = track.t and slots[0] == slots[-model.n_cycles]
        link_effect(track, slots[0], every(1), in_seats(track.fresh, every(0), every(again)), record)
    for j in range(model.n_terms + model.n_covariates):
        link_effect(track, model.n_slots + j, novel_part(track, model, j), last_x[j], record)
        last_x[j] = novel_part(track, model, j)
    links.last = L + D + theta.persistence * F + W
    links.D, links.W = links.D + m * D, links.W + m * W
    links.L, links.F = links.L + m * L + links.D, (links.F + m * F) * theta.persistence + links.W
    links.D, links.W = links.D * theta.damping, links.W * theta.momentum


cdef inline void revise_zeros(Prediction* p, Seats seats) noexcept nogil:
    cdef Prediction before
    if seats:
        before = p[0]
        modify_zeros(p)
        undo_outside(seats, p, &before, sizeof(Prediction))


cdef inline floats narrow_waves(const Intensity* x, const Parameters* theta, Prediction* p) noexcept nogil:
    """Return the share of v that is left."""
    cdef floats cut = greatest(2 * x.LF + x.FF - theta.swing_variance - every(WIDEST_WAVE), every(0))
    cdef floats before = p.v
    p.v = least(p.v, greatest(p.v - cut, every(WIDEST_WAVE)))
    cut = (before - p.v) / (1 + before)
    p.c, p.odd_c = p.c - cut * (1 + p.c), p.odd_c - cut * (1 + p.c)
    revise_zeros(p, seats_with_positive(cut))
    return p.v / before


cdef inline void hold_mean(Prediction* p, floats most, floats log_ceiling) noexcept nogil:
    """Keep at `most` this share of m. The ceiling also holds for a mean that deflation has lifted."""
    cdef floats ceiling = exponential(least(greatest(log_ceiling, every(-NO_CEILING)), every(NO_CEILING)))
    cdef floats share = least(ceiling / (p.weight * p.m), most)
    p.m, p.usual_m, p.odd_m = p.m * share, p.usual_m * share, p.odd_m * share
    revise_zeros(p, seats_with_positive(1 - share))


cdef inline void write_seats(
    const Track* track, float* table, int step_rows, const floats* source, int n_rows,
) noexcept nogil:
    cdef int64_t first_row
    cdef int k
    for k in range(SEATS):
        if track.taken & seat_at(k):
            first_row = (track.shifts[k] + track.t) * step_rows
            write_rows(table + first_row * N_CLASSES + track.seats[k].first_class, source, k, n_rows)


cdef inline void write_record(Track* track, const Model* model) noexcept nogil:
    cdef const Filter* s = &track.now
    cdef Prediction p = track.prediction
    cdef floats[<int>N_RECORDS] record
    cdef floats is_open = at_step(track, model.open, 1), peak = logarithm(track.peak_factor)
    link_steps(track, model, record)
    cdef floats left = narrow_waves(&s.x, &track.theta, &p)
    hold_mean(&p, unbiasing(&s.bias, s.n_unseen, s.x.FF), s.x.ceiling + track.offset)
    record[<int>rows.LINK] *= left
    record[<int>rows.LAST_LINK] *= left
    record[<int>rows.SCORE_SO_FAR], record[<int>rows.MEAN] = s.score, p.on * p.weight * p.m * is_open
    record[<int>rows.INTENSITY], record[<int>rows.TOTAL_DISPERSION] = p.m, p.c
    record[<int>rows.USUAL_INTENSITY], record[<int>rows.ODD_INTENSITY] = p.usual_m, p.odd_m
    record[<int>rows.ON], record[<int>rows.INFLATION] = p.on, p.omega
    record[<int>rows.DEFLATION], record[<int>rows.UNCERTAINTY] = p.deflation, p.v
    record[<int>rows.LEAVING] = chance_to_leave(&s.z, &track.theta, s.n_counts)
    record[<int>rows.SEASON] = track.effects.mean - track.covariate_effect + peak
    record[<int>rows.COVARIATES], record[<int>rows.PEAK] = track.covariate_effect, peak
    record[<int>rows.ODD_CHANCE], record[<int>rows.ODD_WIDENING] = p.odd, p.odd_c - p.c
    record[<int>rows.OPEN] = is_open
    record[<int>rows.NARROWING] = narrowing(&s.spread, s.n_counts - s.z.n_zeros)
    write_seats(track, model.record, N_RECORDS, record, N_RECORDS)


cdef inline void write_trace(Track* track, const Model* model, bint after_count) noexcept nogil:
    cdef float* target = model.trace + after_count * <int>N_TRACED * N_CLASSES
    write_seats(track, target, 2 * N_TRACED, <floats*>&track.now, N_TRACED)
