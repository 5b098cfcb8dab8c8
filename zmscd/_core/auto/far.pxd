# The search's score of far forecasts, which come from a copy of the filter that is renewed once in a reach.
from libc.math cimport isnan, sqrt
from libc.stdint cimport int64_t

from zmscd._core.auto.counts cimport Outcome, Prediction, modify_zeros, observe, set_rates
from zmscd._core.auto.effects cimport effect_of, novel_part
from zmscd._core.auto.floats cimport (
    decay, every, exponential, first_lane, floats, greatest, least, logarithm, square_root,
)
from zmscd._core.auto.intensity cimport Effects, follow_panel, move, predict
from zmscd._core.auto.rows cimport FORESEEN, MOST_LOGNORMAL, UNFORESEEN
from zmscd._core.auto.track cimport Far, Model, Track, log_probability, read_rows, weight_of_step
from zmscd._core.auto.zeros cimport predict_zeros, switch

cdef enum:
    SCORED_EVERY = 2  # steps
    FEWEST_COUNTS = 3  # that a copy has seen


cdef inline void open_far(Track* track, const Model* model, int64_t stagger) noexcept nogil:
    """The search weighs steps against the whole series, so that early ones do not count for too much."""
    cdef double total = 0, n = 0
    cdef int64_t t
    for t in range(track.length):
        if not isnan(track.counts[t]):
            total, n = total + sqrt(track.counts[t] + 1), n + 1
    total = total / n if n else 1
    track.now.usual_root, track.now.recent_count = every(total), every(total * total - 1)
    track.far.until_renewal = (track.length + stagger) % model.reach
    track.far.until_scored = stagger % SCORED_EVERY


cdef inline Effects stale_effects(const Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef floats effect = track.noise_premium, variance = every(0), x
    cdef const floats* stale
    cdef int j
    for j in range(model.n_cycles):
        stale = track.far.effects + 2 * track.slots[t * model.n_cycles + j]
        effect, variance = effect + stale[0], variance + stale[1]
    for j in range(model.n_terms + model.n_covariates):
        stale, x = track.far.effects + 2 * (model.n_slots + j), novel_part(track, model, j)
        effect, variance = effect + every(track.x[j]) * stale[0], variance + x * x * stale[1]
    return Effects(effect, variance, track.effects.noise, track.effects.peak)


cdef inline floats score_at(Prediction p, floats factor, float y, bint at_least) noexcept nogil:
    cdef Outcome outcome
    p.usual_m, p.odd_m = factor * p.usual_m, factor * p.odd_m
    set_rates(&p)
    modify_zeros(&p)
    observe(&p, y, at_least, &outcome)
    return log_probability(&outcome)


cdef inline floats score_of_two_nodes(Prediction* p, float y, bint at_least) noexcept nogil:
    """Far ahead v is too large for a gamma intensity, so two nodes take half of it, as in lognormal.pxd."""
    cdef floats taken = every(0.5) * least(p.v, every(<int>MOST_LOGNORMAL)), left = 1 - taken / (1 + p.v)
    cdef floats ratio = exponential(2 * square_root(taken)), lower = 2 / (1 + ratio)
    p.c, p.odd_c = p.c * left - taken / (1 + p.v), p.odd_c * left - taken / (1 + p.v)
    cdef floats low = score_at(p[0], lower, y, at_least), high = score_at(p[0], lower * ratio, y, at_least)
    cdef floats top = greatest(low, high)
    return top + logarithm(every(0.5) + every(0.5) * decay(top - least(low, high)))


cdef inline void score_far(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef Far* far = &track.far
    cdef Prediction p
    cdef float n_counts = first_lane(track.now.n_counts)
    cdef int n_effects = model.n_slots + model.n_terms + model.n_covariates
    far.until_renewal, far.until_scored = far.until_renewal - 1, far.until_scored - 1
    if n_counts < FEWEST_COUNTS or far.until_renewal < 0:
        far.stale, far.weight = track.now, weight_of_step(&track.now)
        read_rows(far.effects, effect_of(track, 0), 2 * n_effects)
        far.shared = track.far_course + 2 * t * model.reach if track.far_course else NULL
    elif far.shared:
        far.shared += 2
        follow_panel(&far.stale.x, &track.theta, far.shared[<int>FORESEEN], far.shared[<int>UNFORESEEN])
    if far.until_renewal < 0:
        # An extra step, so that the scored steps do not keep to the same seasons.
        far.until_renewal = model.reach - 1
        far.until_scored += model.reach % SCORED_EVERY == 0
    if far.until_scored < 0:
        far.until_scored = SCORED_EVERY - 1
        if n_counts and not isnan(track.y):
            predict(&far.stale.x, &track.theta, stale_effects(track, model, t), track.offset, &p)
            predict_zeros(&far.stale.z, &track.theta, &p)
            track.now.score += every(SCORED_EVERY * model.far * far.weight) * score_of_two_nodes(
                &p, track.y, track.at_least
            )
    move(&far.stale.x, &track.theta)
    switch(&far.stale.z, &track.theta, far.stale.n_counts, model.reach)
