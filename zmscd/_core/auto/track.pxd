# One series under FLOAT_LANES classes, a step at a time. A step has stages, so that the caller can run
# each stage of several tracks in turn: a track's own arithmetic is one long chain, which the processor
# cannot overlap.
from libc.math cimport fmax, fmin, isnan, log
from libc.stdint cimport int32_t, int64_t

from zmscd._core.auto cimport rows
from zmscd._core.auto.counts cimport Outcome, Prediction, modify_zeros, observe
from zmscd._core.auto.floats cimport (
    every, exponential, first_lane, floats, greatest, least, log_one_plus, logarithm, read_floats,
    write_floats,
)
from zmscd._core.auto.rows cimport N_CLASSES, N_FILTER_ROWS, N_RECORDS, N_TRAITS
from zmscd._core.auto.state cimport (
    Effects, Filter, Gain, Traits, chance_to_leave, find_gain, learn, learn_zeros, move_intensity, own_move,
    predict, predict_intensity, set_on, switch,
)

cdef enum:
    MOST_REPLAYED = 40  # leading zeros
    REACHES_TRUSTED = 4  # further ahead than this, the slope and the switch stand still
    FAR_EVERY = 2  # steps between two scores of the far forecast

cdef struct Model:
    # Effects are the seasons' slots, then the terms that all series share, then the covariates.
    int n_cycles, n_slots, n_terms, n_covariates
    int n_waves  # the first of the terms
    int reach  # how many steps ahead a far forecast looks
    float keep  # the share of the score that is left after a count
    float far  # the far forecast's share of the score

cdef struct Track:
    Traits traits
    Filter now, stale  # `stale` is a copy that sees no counts; it makes the far forecast
    Prediction prediction
    Outcome outcome
    floats from_f  # the chance that the count is no excess zero
    Gain gain
    Effects effects  # at this step
    floats covariate_effect, noise_premium  # the second is part of the first
    floats link_L, link_D, link_F  # covariances with the recorded steps' log intensities
    floats one_off  # the chance that the series is off again after its first positive count
    float* state
    const float* prior  # a state before its first count
    float* record  # or NULL
    floats* links  # one for each effect, if there is a record
    floats* stale_effects  # the mean and variance of each
    float* x  # this step's terms and centred covariates
    const double* counts
    const double* offsets  # the log exposure, or NULL
    const float* covariates
    const int32_t* slots
    const float* terms
    int64_t length
    int until_renewal, until_far  # steps until `stale` is renewed, and until it is scored
    float y, offset
    float largest  # count since the track was opened
    bint launched


cdef inline void read_rows(floats* target, const float* source, int n_rows) noexcept nogil:
    cdef int i
    for i in range(n_rows):
        target[i] = read_floats(source + i * N_CLASSES)


cdef inline float* effect_of(const Track* track, int j) noexcept nogil:
    """An effect's mean; its variance is the next row."""
    return track.state + (N_FILTER_ROWS + 2 * j) * N_CLASSES


cdef inline floats prior_variance(const Track* track, const float* effect) noexcept nogil:
    return read_floats(track.prior + (effect - track.state) + N_CLASSES)


cdef inline float* centre_of(const Track* track, const Model* model, int j) noexcept nogil:
    return effect_of(track, model.n_slots + model.n_terms + model.n_covariates) + j * N_CLASSES


cdef inline void open_track(Track* track, const float* traits) noexcept nogil:
    read_rows(<floats*>&track.traits, traits, N_TRAITS)
    read_rows(<floats*>&track.now, track.state, N_FILTER_ROWS)
    track.stale, track.launched = track.now, first_lane(track.now.n_counts) > 0
    track.link_L = track.link_D = track.link_F = every(0)
    track.largest = -1


cdef inline void close_track(Track* track) noexcept nogil:
    cdef int i
    for i in range(<int>N_FILTER_ROWS):
        write_floats(track.state + i * N_CLASSES, (<floats*>&track.now)[i])


cdef inline void add_slope(
    Track* track, const Model* model, int j, float x, floats* effect, floats* variance,
) noexcept nogil:
    cdef const float* row = effect_of(track, model.n_slots + j)
    track.x[j] = x
    effect[0] += every(x) * read_floats(row)
    variance[0] += every(x) * every(x) * read_floats(row + N_CLASSES)


cdef inline void sum_effects(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef floats effect = every(0), variance = every(0), seasonal
    cdef const float* row
    # Before the launch, covariates are measured from the panel's means, which may be far from its own.
    cdef float x, widest = 30 if track.launched else 3
    cdef int j
    for j in range(model.n_cycles):
        row = effect_of(track, track.slots[t * model.n_cycles + j])
        effect, variance = effect + read_floats(row), variance + read_floats(row + N_CLASSES)
    for j in range(model.n_terms):
        add_slope(track, model, j, track.terms[t * model.n_terms + j], &effect, &variance)
    seasonal = effect
    for j in range(model.n_covariates):
        x = track.covariates[t * model.n_covariates + j] - centre_of(track, model, j)[0]
        add_slope(track, model, model.n_terms + j, min(max(x, -widest), widest), &effect, &variance)
    # One promotion works better than another, which makes its count less certain, and larger on average.
    cdef floats boost, noise = every(0), rise = greatest(seasonal, every(0))
    track.noise_premium = every(0)
    if model.n_covariates:
        boost = greatest(effect - seasonal, every(0))
        noise = least(track.traits.fickleness * boost * boost, every(2))
        track.noise_premium = every(0.5) * log_one_plus(noise)
        effect += track.noise_premium
    track.covariate_effect = effect - seasonal
    track.effects = Effects(effect, variance, noise, 1 + rise * (1 + rise))


cdef inline void predict_launch(Track* track) noexcept nogil:
    """A series without counts is like the panel's others. One with nothing but zeros is most likely off."""
    cdef Filter* s = &track.now
    cdef float n_zeros = first_lane(s.n_leading_zeros)
    s.L, s.LL, s.ceiling = track.traits.start_level, track.traits.start_variance, every(69)
    set_on(s, 0.1 / n_zeros if n_zeros else 1)
    if n_zeros:
        s.ceiling = every(log(4) - track.offset)
    s.DD, s.FF = track.traits.slope_variance, track.traits.swing_variance
    predict(s, &track.traits, track.effects, track.offset, &track.prediction)


cdef inline void launch(Track* track, const Model* model, int64_t t) noexcept nogil:
    """Start at the size of the first positive count, and weigh the zeros before it.

    They came either from that level, or from an item that was not yet on sale.
    """
    cdef Filter* s = &track.now
    cdef Prediction* p = &track.prediction
    cdef int j, n_zeros = <int>fmin(first_lane(s.n_leading_zeros), MOST_REPLAYED)
    cdef const Traits* traits = &track.traits
    # Where counts vary widely, one that is positive is likely to be above the level.
    cdef floats spread = traits.dispersion + traits.odd * traits.widening + traits.swing_variance
    s.L = every(log(track.y) - track.offset) - every(0.7) * log_one_plus(spread)
    s.LL, s.ceiling = every(1), every(69)
    set_on(s, 0.8)
    for j in range(model.n_covariates):
        write_floats(centre_of(track, model, j), every(track.covariates[t * model.n_covariates + j]))
    sum_effects(track, model, t)
    for _ in range(n_zeros):
        predict(s, traits, Effects(every(0), every(0), every(0), every(1)), track.offset, p)
        observe(p, 0, &track.outcome)
        s.score = s.score * every(model.keep) + logarithm(track.outcome.factor)
        find_gain(s, p, &track.outcome, 0, learn_zeros(s, traits, p, &track.outcome, 0), &track.gain)
        learn(s, traits, &track.gain)
        move_intensity(s, traits)
    # A first sale that ends more zeros than the class can explain may be a launch, or the only one.
    s.L, track.one_off = s.L - track.effects.mean, s.off * every(0.1 * n_zeros / (n_zeros + 8.))
    set_on(s, 1)
    s.zeros = s.expected_zeros = s.zeros_variance = s.deflated = s.n_zeros = every(0)
    predict(s, traits, track.effects, track.offset, p)
    s.ceiling, track.launched = every(log(3 * track.y + 3) - track.offset), True


cdef inline floats link_effect(Track* track, int j, float x, floats m) noexcept nogil:
    cdef floats link = track.links[j]
    track.links[j] = link + m * every(x) * read_floats(effect_of(track, j) + N_CLASSES)
    return link * every(x)


cdef inline void write_record(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef const Filter* s = &track.now
    cdef const Prediction* p = &track.prediction
    cdef floats link = track.link_L + track.link_F
    cdef floats[<int>N_RECORDS] record
    cdef int j
    for j in range(model.n_cycles):
        link += link_effect(track, track.slots[t * model.n_cycles + j], 1, p.m)
    for j in range(model.n_terms + model.n_covariates):
        link += link_effect(track, model.n_slots + j, track.x[j], p.m)
    track.link_D += p.m * (s.LD + s.DF)
    track.link_L += p.m * (s.LL + s.LF) + track.link_D
    track.link_D *= track.traits.damping
    track.link_F = (track.link_F + p.m * (s.LF + s.FF)) * track.traits.persistence
    record[<int>rows.SCORE_SO_FAR], record[<int>rows.MEAN] = s.score, p.on * p.weight * p.m
    record[<int>rows.INTENSITY], record[<int>rows.TOTAL_DISPERSION] = p.m, p.c
    record[<int>rows.USUAL_INTENSITY], record[<int>rows.ODD_INTENSITY] = p.usual_m, p.odd_m
    record[<int>rows.ON], record[<int>rows.INFLATION] = p.on, p.omega
    record[<int>rows.DEFLATION], record[<int>rows.LEAVING] = p.deflation, chance_to_leave(s, &track.traits)
    record[<int>rows.UNCERTAINTY], record[<int>rows.LINK] = p.v, link
    record[<int>rows.LEVEL] = logarithm(p.m) - track.effects.mean - every(track.offset)
    record[<int>rows.SEASON] = track.effects.mean - track.covariate_effect
    record[<int>rows.COVARIATES] = track.covariate_effect
    for j in range(<int>N_RECORDS):
        write_floats(track.record + (t * N_RECORDS + j) * N_CLASSES, record[j])


cdef inline void begin_step(Track* track, const Model* model, int64_t t) noexcept nogil:
    track.y, track.offset = track.counts[t], track.offsets[t] if track.offsets else 0
    sum_effects(track, model, t)
    predict_intensity(&track.now, &track.traits, track.effects, track.offset, &track.prediction)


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


cdef inline floats log_probability(const Outcome* outcome) noexcept nogil:
    """One wild count costs a class no more than this floor, so that it cannot decide a series' class."""
    return greatest(logarithm(outcome.factor) + outcome.exponent, every(-50))


cdef inline void score_far(Track* track, const Model* model, int64_t t) noexcept nogil:
    """Score the count under a copy of the filter that is renewed only every `reach` steps."""
    cdef Prediction prediction
    cdef Outcome outcome
    cdef Effects effects
    cdef floats effect = every(0), variance = every(0), x
    cdef float n_counts = first_lane(track.now.n_counts)
    cdef int j, n_slopes = model.n_terms + model.n_covariates
    cdef const floats* stale
    track.until_renewal -= 1
    track.until_far -= 1
    if n_counts < 3 or track.until_renewal < 0:
        track.stale = track.now
        read_rows(track.stale_effects, effect_of(track, 0), 2 * (model.n_slots + n_slopes))
    if track.until_renewal < 0:
        # An extra step, so that the scored steps do not keep to the same seasons.
        track.until_renewal = model.reach - 1
        track.until_far += model.reach % FAR_EVERY == 0
    if track.until_far < 0:
        track.until_far = FAR_EVERY - 1
        if n_counts and not isnan(track.y):
            for j in range(model.n_cycles):
                stale = track.stale_effects + 2 * track.slots[t * model.n_cycles + j]
                effect, variance = effect + stale[0], variance + stale[1]
            for j in range(n_slopes):
                stale, x = track.stale_effects + 2 * (model.n_slots + j), every(track.x[j])
                effect, variance = effect + x * stale[0], variance + x * x * stale[1]
            effects = Effects(effect + track.noise_premium, variance, track.effects.noise, track.effects.peak)
            predict(&track.stale, &track.traits, effects, track.offset, &prediction)
            observe(&prediction, track.y, &outcome)
            track.now.score += every(FAR_EVERY * model.far) * log_probability(&outcome)
    move_intensity(&track.stale, &track.traits)
    switch(&track.stale, &track.traits, model.reach)


cdef inline bint has_count(const Track* track) noexcept nogil:
    return track.launched and not isnan(track.y)


cdef inline void see_count(Track* track) noexcept nogil:
    if has_count(track):
        observe(&track.prediction, track.y, &track.outcome)
        track.from_f = learn_zeros(&track.now, &track.traits, &track.prediction, &track.outcome, track.y)


cdef inline void weigh_count(Track* track, const Model* model) noexcept nogil:
    cdef Filter* s = &track.now
    if not has_count(track):
        return
    find_gain(s, &track.prediction, &track.outcome, track.y, track.from_f, &track.gain)
    if first_lane(s.n_counts) > 0:  # the first count has set the level
        s.score = s.score * every(model.keep) + every(1 - model.far) * log_probability(&track.outcome)


cdef inline void learn_effects(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef Gain gain = track.gain
    cdef floats variance, k, moved, own, shift
    cdef float* row
    cdef int j, effect
    for j in range(model.n_cycles):
        row = effect_of(track, track.slots[t * model.n_cycles + j])
        k, variance = read_floats(row + N_CLASSES), prior_variance(track, row)
        write_floats(row, read_floats(row) + k * gain.shift)
        variance = k - k * k * gain.information + track.traits.renewal * (variance - k)
        write_floats(row + N_CLASSES, greatest(variance, every(0)))
    for j in range(model.n_terms + model.n_covariates):
        row = effect_of(track, model.n_slots + j)
        variance = read_floats(row + N_CLASSES)
        k = every(track.x[j]) * variance
        shift = gain.shift
        if j >= model.n_terms:  # as for the level, or the effect of a rare promotion would be too small
            own = greatest(k * every(track.x[j]), every(1e-7))
            shift = own_move(own, gain.score) / own
        write_floats(row, read_floats(row) + k * shift)
        # A slow wave is hard to tell from the level, which the filter overlooks. So it never becomes certain.
        if j < model.n_waves:
            variance += every(0.003) * (prior_variance(track, row) - variance)
        write_floats(row + N_CLASSES, greatest(variance - k * k * gain.information, every(0)))
    # A covariate is measured from its mean so far. The level takes up the move, so no forecast changes.
    for j in range(model.n_covariates):
        row = centre_of(track, model, j)
        moved = (every(track.covariates[t * model.n_covariates + j]) - read_floats(row)) / track.now.n_counts
        write_floats(row, read_floats(row) + moved)
        moved = least(greatest(moved, every(-30)), every(30))
        effect = model.n_slots + model.n_terms + j
        track.now.L += moved * read_floats(effect_of(track, effect))
        if model.far:
            track.stale.L += moved * track.stale_effects[2 * effect]


cdef inline void end_step(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef Filter* s = &track.now
    if not track.launched:
        return
    if isnan(track.y):
        s.n_unseen += 1
        if first_lane(s.n_unseen) > REACHES_TRUSTED * model.reach:
            s.D = s.LD = s.DD = s.DF = track.link_D = every(0)
            move_intensity(s, &track.traits)
            return
    else:
        s.n_counts, s.n_unseen = s.n_counts + 1, every(0)
        # No intensity is above 3 times the largest count, plus 3.
        if track.y > track.largest or track.offsets:
            s.ceiling = greatest(s.ceiling, logarithm(every(3 * track.y + 3)) - every(track.offset))
            track.largest = track.y
        learn(s, &track.traits, &track.gain)
        learn_effects(track, model, t)
        if first_lane(s.n_counts) == 1:
            s.on, s.off = 1 - track.one_off, track.one_off
    move_intensity(s, &track.traits)
    switch(s, &track.traits, model.reach)
