# The seasons and covariates of a track. Each effect is the log of a mean factor, with a variance of its own.
from zmscd._core.auto.floats cimport every, floats, greatest, least, log_one_plus
from zmscd._core.auto.intensity cimport Effects, Gain, Intensity
from zmscd._core.auto.seats cimport in_seats
from zmscd._core.auto.track cimport Effect, Model, Track, at_step

cdef extern from *:
    # How many standard deviations a covariate may lie from its centre. Before the launch the centre is the
    # panel's, which may be far from the series' own.
    const float WIDEST "30.f", WIDEST_BEFORE_LAUNCH "3.f"
    const float MOST_NOISE "2.f"  # that covariates add to the dispersion
    # A slow season is hard to tell from the level, which the filter overlooks. So it never becomes certain.
    const float HARMONIC_RENEWAL "0.003f"


cdef inline floats* centre_of(const Track* track, const Model* model, int j) noexcept nogil:
    return <floats*>(track.learnt + model.n_effects) + j


cdef inline floats* taken_up(const Track* track, const Model* model, int j) noexcept nogil:
    return centre_of(track, model, model.n_covariates + j)


cdef inline float term(const Track* track, const Model* model, int j) noexcept nogil:
    return model.terms[track.t * model.n_terms + j]


cdef inline floats covariate(const Track* track, const Model* model, int j) noexcept nogil:
    return at_step(track, model.covariates + j, model.n_covariates)


cdef inline floats value_of(const Track* track, const Model* model, int j) noexcept nogil:
    """Of a term or a covariate: what multiplies its coefficient."""
    return every(term(track, model, j)) if j < model.n_terms else track.x[j - model.n_terms]


cdef inline floats novel_part(const Track* track, const Model* model, int j) noexcept nogil:
    """And what multiplies the error of its coefficient."""
    return every(term(track, model, j)) if j < model.n_terms else track.novel[j - model.n_terms]


cdef inline void add_effect(const Effect* learnt, floats x, floats novel, Effect* total) noexcept nogil:
    total.mean += x * learnt.mean
    total.variance += novel * novel * learnt.variance


cdef inline void sum_effects(Track* track, const Model* model) noexcept nogil:
    cdef Effect total = Effect(every(0), every(0))
    cdef const Effect* slopes = track.learnt + model.n_slots
    cdef floats x, widest
    cdef int j
    for j in range(model.n_cycles):
        add_effect(&track.learnt[model.slots[track.t * model.n_cycles + j]], every(1), every(1), &total)
    for j in range(model.n_terms):
        x = every(term(track, model, j))
        add_effect(&slopes[j], x, x, &total)
    cdef floats seasonal = total.mean, boost, noise = every(0), rise = greatest(seasonal, every(0))
    if model.n_covariates:
        widest = in_seats(track.waiting, every(WIDEST_BEFORE_LAUNCH), every(WIDEST))
        for j in range(model.n_covariates):
            x = covariate(track, model, j) - centre_of(track, model, j)[0]
            track.x[j] = x = least(greatest(x, -widest), widest)
            track.novel[j] = x - taken_up(track, model, j)[0]
            add_effect(&slopes[model.n_terms + j], x, track.novel[j], &total)
        # One promotion works better than another, which makes its count less certain, and larger on average.
        boost = greatest(total.mean - seasonal, every(0))
        noise = (track.theta.effect_noise * boost + track.theta.small_effect_noise) * boost
        noise = least(noise, every(MOST_NOISE))
        track.noise_premium = every(0.5) * log_one_plus(noise)
        total.mean += track.noise_premium
        track.covariate_effect = total.mean - seasonal
    track.effects = Effects(total.mean, total.variance, noise, 1 + rise * (1 + rise))


cdef inline floats condition_effect(
    const Track* track, int j, floats x, const floats* renewal, float sign,
) noexcept nogil:
    """As `condition`, less half of the variance that is lost, since the effect is the log of a mean.

    The variance then returns to its prior by any share `renewal`, as the effect may change. Return its move.
    """
    cdef Effect before = track.learnt[j]
    cdef const Gain* gain = &track.gain
    cdef floats k = x * before.variance, learnt = k * gain.information
    cdef floats mean = before.mean + k * (gain.shift - every(0.5) * x * learnt)
    cdef floats variance = before.variance - k * learnt
    if renewal:
        variance += renewal[0] * (track.prior_variances[j] - before.variance)
    if sign:
        mean = every(sign) * greatest(every(sign) * mean, every(0))
    track.learnt[j].mean = in_seats(track.counted, mean, before.mean)
    track.learnt[j].variance = in_seats(track.counted, greatest(variance, every(0)), before.variance)
    return mean - before.mean


cdef inline void condition_covariate(Track* track, const Model* model, int j, floats gain) noexcept nogil:
    """The level follows a covariate that stays high as it follows a count, by its `gain`.

    Only the rest then says anything of the coefficient, and the level gives back what a larger one explains.
    """
    cdef int effect = model.n_slots + model.n_terms + j
    cdef floats* taken = taken_up(track, model, j)
    cdef floats* centre = centre_of(track, model, j)
    track.now.x.L -= taken[0] * condition_effect(track, effect, track.novel[j], NULL, model.signs[j])
    # A covariate is measured from its mean so far. The level takes up the move, so no forecast changes.
    cdef floats moved = (covariate(track, model, j) - centre[0]) / track.now.n_counts
    centre[0] = in_seats(track.counted, centre[0] + moved, centre[0])
    moved = in_seats(track.counted, least(greatest(moved, every(-WIDEST)), every(WIDEST)), every(0))
    taken[0] = in_seats(track.counted, taken[0] + gain * track.novel[j] - moved, taken[0])
    track.now.x.L += moved * track.learnt[effect].mean
    if model.far:
        track.far.x.L += moved * track.stale[effect].mean


cdef inline void condition_effects(Track* track, const Model* model) noexcept nogil:
    """It precedes `condition`."""
    cdef const Intensity* x = &track.now.x
    cdef floats gain, renewal = every(HARMONIC_RENEWAL)
    cdef int j
    for j in range(model.n_cycles):
        condition_effect(track, model.slots[track.t * model.n_cycles + j], every(1), &track.theta.renewal, 0)
    for j in range(model.n_harmonics):
        condition_effect(track, model.n_slots + j, every(term(track, model, j)), &renewal, 0)
    for j in range(model.n_harmonics, model.n_terms):
        condition_effect(track, model.n_slots + j, every(term(track, model, j)), NULL, 0)
    if model.n_covariates:
        gain = (x.LL + x.LF + track.theta.persistence * (x.LF + x.FF)) * track.gain.information
        gain = least(greatest(gain, every(0)), every(1))
        for j in range(model.n_covariates):
            condition_covariate(track, model, j, gain)
