# Write down what a track knows of a step before it sees the count.
from libc.stdint cimport int64_t

from zmscd._core.auto cimport rows
from zmscd._core.auto.bias cimport unbiasing
from zmscd._core.auto.counts cimport Prediction, modify_zeros, set_rates
from zmscd._core.auto.effects cimport novel_part, variance_of
from zmscd._core.auto.floats cimport any_above, every, exponential, floats, greatest, least, logarithm
from zmscd._core.auto.intensity cimport NO_CEILING, Intensity
from zmscd._core.auto.narrow cimport narrowing
from zmscd._core.auto.parameters cimport Parameters
from zmscd._core.auto.rows cimport N_CLASSES, N_RECORDS, N_TRACED
from zmscd._core.auto.track cimport Filter, Links, Model, Track, write_rows
from zmscd._core.auto.zeros cimport chance_to_leave

cdef extern from *:
    # The most that waves add to a forecast's v. With more, nearly all counts would be 0.
    const float WIDEST_WAVE "2.f"


cdef inline void link_effect(Track* track, int j, floats x, floats last_x, floats* record) noexcept nogil:
    cdef floats k = x * variance_of(track, j)
    record[<int>rows.LINK] += x * track.links.effects[j]
    record[<int>rows.LAST_LINK] += last_x * k
    track.links.effects[j] += track.prediction.m * k


cdef inline void link_steps(Track* track, const Model* model, int64_t t, floats* record) noexcept nogil:
    """Record this step's covariances with the earlier ones, and carry its own on as `move` would."""
    cdef const Intensity* x = &track.now.x
    cdef const Parameters* theta = &track.theta
    cdef Links* links = &track.links
    cdef floats L = x.LL + x.LF, D = x.LD + x.DF, F = x.LF + x.FF, W = x.LW + x.FW, m = track.prediction.m
    cdef int j, slot, again
    record[<int>rows.LINK], record[<int>rows.LAST_LINK] = links.L + links.F, links.last
    for j in range(model.n_cycles):
        slot = track.slots[t * model.n_cycles + j]
        again = t and slot == track.slots[(t - 1) * model.n_cycles + j]
        link_effect(track, slot, every(1), every(again), record)
    for j in range(model.n_terms + model.n_covariates):
        link_effect(track, model.n_slots + j, novel_part(track, model, j), links.last_x[j], record)
        links.last_x[j] = novel_part(track, model, j)
    links.last = L + D + theta.persistence * F + W
    links.D, links.W = links.D + m * D, links.W + m * W
    links.L, links.F = links.L + m * L + links.D, (links.F + m * F) * theta.persistence + links.W
    links.D, links.W = links.D * theta.damping, links.W * theta.momentum


cdef inline floats narrow_waves(const Intensity* x, const Parameters* theta, Prediction* p) noexcept nogil:
    """Return the share of v that is left."""
    cdef floats cut = greatest(2 * x.LF + x.FF - theta.swing_variance - every(WIDEST_WAVE), every(0))
    cdef floats before = p.v
    p.v = least(p.v, greatest(p.v - cut, every(WIDEST_WAVE)))
    cut = (before - p.v) / (1 + before)
    p.c, p.odd_c = p.c - cut * (1 + p.c), p.odd_c - cut * (1 + p.c)
    if any_above(cut, 0):
        set_rates(p)
        modify_zeros(p)
    return p.v / before


cdef inline void hold_mean(Prediction* p, floats most, floats log_ceiling) noexcept nogil:
    """Keep at `most` this share of m. The ceiling also holds for a mean that deflation has lifted."""
    cdef floats share = least(exponential(least(log_ceiling, every(NO_CEILING))) / (p.weight * p.m), most)
    p.m, p.usual_m, p.odd_m = p.m * share, p.usual_m * share, p.odd_m * share
    if any_above(1 - share, 0):
        set_rates(p)
        modify_zeros(p)


cdef inline void write_record(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef const Filter* s = &track.now
    cdef Prediction p = track.prediction
    cdef floats[<int>N_RECORDS] record
    cdef floats is_open = every(track.open[t]), peak = logarithm(track.peak_factor)
    link_steps(track, model, t, record)
    cdef floats left = narrow_waves(&s.x, &track.theta, &p)
    hold_mean(&p, unbiasing(&s.bias, s.n_unseen, s.x.FF), s.x.ceiling + every(track.offset))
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
    write_rows(track.record + t * N_RECORDS * N_CLASSES, record, N_RECORDS)


cdef inline void write_trace(Track* track, int64_t t, bint after_count) noexcept nogil:
    if track.trace:
        write_rows(track.trace + (2 * t + after_count) * N_TRACED * N_CLASSES, <floats*>&track.now, N_TRACED)
