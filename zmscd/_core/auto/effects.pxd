# The seasons and covariates of a track. Each effect is the log of a mean factor, with a variance of its own.
from libc.stdint cimport int64_t

from zmscd._core.auto.floats cimport every, floats, greatest, least, log_one_plus, read_floats, write_floats
from zmscd._core.auto.intensity cimport Effects, Gain, Intensity
from zmscd._core.auto.rows cimport N_CLASSES, N_FILTER_ROWS
from zmscd._core.auto.track cimport Model, Track

cdef extern from *:
    # How many standard deviations a covariate may lie from its centre. Before the launch the centre is the
    # panel's, which may be far from the series' own.
    const float WIDEST "30.f", WIDEST_BEFORE_LAUNCH "3.f"
    const float MOST_NOISE "2.f"  # that covariates add to the dispersion
    # A slow season is hard to tell from the level, which the filter overlooks. So it never becomes certain.
    const float HARMONIC_RENEWAL "0.003f"


cdef inline float* effect_of(const Track* track, int j) noexcept nogil:
    """An effect's mean; its variance is the next row."""
    return track.state + (N_FILTER_ROWS + 2 * j) * N_CLASSES


cdef inline floats variance_of(const Track* track, int j) noexcept nogil:
    return read_floats(effect_of(track, j) + N_CLASSES)


cdef inline float* centre_of(const Track* track, const Model* model, int j) noexcept nogil:
    return effect_of(track, model.n_slots + model.n_terms + model.n_covariates) + j * N_CLASSES


cdef inline float* taken_up(const Track* track, const Model* model, int j) noexcept nogil:
    return centre_of(track, model, model.n_covariates + j)


cdef inline floats novel_part(const Track* track, const Model* model, int j) noexcept nogil:
    """Of a term or a covariate: what multiplies the error of its coefficient."""
    return every(track.x[j]) if j < model.n_terms else track.novel[j - model.n_terms]


cdef inline void add_effect(
    const Track* track, int j, float x, floats novel, floats* effect, floats* variance,
) noexcept nogil:
    effect[0] += every(x) * read_floats(effect_of(track, j))
    variance[0] += novel * novel * variance_of(track, j)


cdef inline void sum_effects(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef floats effect = every(0), variance = every(0), seasonal
    cdef float x, widest = WIDEST if track.launched else WIDEST_BEFORE_LAUNCH
    cdef int j
    for j in range(model.n_cycles):
        add_effect(track, track.slots[t * model.n_cycles + j], 1, every(1), &effect, &variance)
    for j in range(model.n_terms):
        track.x[j] = track.terms[t * model.n_terms + j]
        add_effect(track, model.n_slots + j, track.x[j], every(track.x[j]), &effect, &variance)
    seasonal = effect
    for j in range(model.n_covariates):
        x = track.covariates[t * model.n_covariates + j] - centre_of(track, model, j)[0]
        track.x[model.n_terms + j] = x = min(max(x, -widest), widest)
        track.novel[j] = every(x) - read_floats(taken_up(track, model, j))
        add_effect(track, model.n_slots + model.n_terms + j, x, track.novel[j], &effect, &variance)
    # One promotion works better than another, which makes its count less certain, and larger on average.
    cdef floats boost, noise = every(0), rise = greatest(seasonal, every(0))
    track.noise_premium = every(0)
    if model.n_covariates:
        boost = greatest(effect - seasonal, every(0))
        noise = (track.theta.effect_noise * boost + track.theta.small_effect_noise) * boost
        noise = least(noise, every(MOST_NOISE))
        track.noise_premium = every(0.5) * log_one_plus(noise)
        effect += track.noise_premium
    track.covariate_effect = effect - seasonal
    track.effects = Effects(effect, variance, noise, 1 + rise * (1 + rise))


cdef inline floats condition_effect(
    const Track* track, int j, floats x, floats renewal, float sign,
) noexcept nogil:
    """As `condition`, less half of the variance that is lost, since the effect is the log of a mean.

    The variance then returns to its prior by the share `renewal`, as the effect may change. Return its move.
    """
    cdef float* row = effect_of(track, j)
    cdef const Gain* gain = &track.gain
    cdef floats variance = variance_of(track, j), k = x * variance, learnt = k * gain.information
    cdef floats prior = read_floats(track.prior + (row - track.state) + N_CLASSES), before = read_floats(row)
    cdef floats after = before + k * (gain.shift - every(0.5) * x * learnt)
    if sign:
        after = every(sign) * greatest(every(sign) * after, every(0))
    write_floats(row, after)
    write_floats(row + N_CLASSES, greatest(variance - k * learnt + renewal * (prior - variance), every(0)))
    return after - before


cdef inline void condition_covariate(
    Track* track, const Model* model, int j, float value, floats level_gain,
) noexcept nogil:
    """The level follows a covariate that stays high as it follows a count, by its gain.

    Only the rest then says anything of the coefficient, and the level gives back what a larger one explains.
    """
    cdef int effect = model.n_slots + model.n_terms + j
    cdef floats taken = read_floats(taken_up(track, model, j))
    cdef floats centre = read_floats(centre_of(track, model, j))
    track.now.x.L -= taken * condition_effect(track, effect, track.novel[j], every(0), model.signs[j])
    # A covariate is measured from its mean so far. The level takes up the move, so no forecast changes.
    cdef floats moved = (every(value) - centre) / track.now.n_counts
    write_floats(centre_of(track, model, j), centre + moved)
    moved = least(greatest(moved, every(-WIDEST)), every(WIDEST))
    write_floats(taken_up(track, model, j), taken + level_gain * track.novel[j] - moved)
    track.now.x.L += moved * read_floats(effect_of(track, effect))
    if model.far:
        track.far.stale.x.L += moved * track.far.effects[2 * effect]


cdef inline void condition_effects(Track* track, const Model* model, int64_t t) noexcept nogil:
    """It precedes `condition`."""
    cdef const Intensity* x = &track.now.x
    cdef floats gain, renewal
    cdef int j
    for j in range(model.n_cycles):
        condition_effect(track, track.slots[t * model.n_cycles + j], every(1), track.theta.renewal, 0)
    for j in range(model.n_terms):
        renewal = every(HARMONIC_RENEWAL * (j < model.n_harmonics))
        condition_effect(track, model.n_slots + j, every(track.x[j]), renewal, 0)
    if model.n_covariates:
        gain = (x.LL + x.LF + track.theta.persistence * (x.LF + x.FF)) * track.gain.information
        gain = least(greatest(gain, every(0)), every(1))
        for j in range(model.n_covariates):
            condition_covariate(track, model, j, track.covariates[t * model.n_covariates + j], gain)
