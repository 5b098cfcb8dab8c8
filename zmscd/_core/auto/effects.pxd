# The seasons and covariates of a track. Each effect is the log of a mean factor, with a variance of its own.
from libc.stdint cimport int64_t

from zmscd._core.auto.floats cimport every, floats, greatest, least, log_one_plus, read_floats, write_floats
from zmscd._core.auto.intensity cimport Effects, Gain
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


cdef inline void add_effect(
    const Track* track, int j, float x, floats* effect, floats* variance,
) noexcept nogil:
    effect[0] += every(x) * read_floats(effect_of(track, j))
    variance[0] += every(x) * every(x) * variance_of(track, j)


cdef inline void sum_effects(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef floats effect = every(0), variance = every(0), seasonal
    cdef float x, widest = WIDEST if track.launched else WIDEST_BEFORE_LAUNCH
    cdef int j
    for j in range(model.n_cycles):
        add_effect(track, track.slots[t * model.n_cycles + j], 1, &effect, &variance)
    for j in range(model.n_terms):
        track.x[j] = track.terms[t * model.n_terms + j]
        add_effect(track, model.n_slots + j, track.x[j], &effect, &variance)
    seasonal = effect
    for j in range(model.n_covariates):
        x = track.covariates[t * model.n_covariates + j] - centre_of(track, model, j)[0]
        track.x[model.n_terms + j] = x = min(max(x, -widest), widest)
        add_effect(track, model.n_slots + model.n_terms + j, x, &effect, &variance)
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


cdef inline void condition_effect(const Track* track, int j, float x, floats renewal) noexcept nogil:
    """As `condition`, less half of the variance that is lost, since the effect is the log of a mean.

    The variance then returns to its prior by the share `renewal`, as the effect may change.
    """
    cdef float* row = effect_of(track, j)
    cdef const Gain* gain = &track.gain
    cdef floats variance = variance_of(track, j), k = every(x) * variance, learnt = k * gain.information
    cdef floats prior = read_floats(track.prior + (row - track.state) + N_CLASSES)
    write_floats(row, read_floats(row) + k * (gain.shift - every(0.5 * x) * learnt))
    write_floats(row + N_CLASSES, greatest(variance - k * learnt + renewal * (prior - variance), every(0)))


cdef inline void condition_effects(Track* track, const Model* model, int64_t t) noexcept nogil:
    cdef floats moved, renewal
    cdef float* centre
    cdef int j, effect
    for j in range(model.n_cycles):
        condition_effect(track, track.slots[t * model.n_cycles + j], 1, track.theta.renewal)
    for j in range(model.n_terms + model.n_covariates):
        renewal = every(HARMONIC_RENEWAL * (j < model.n_harmonics))
        condition_effect(track, model.n_slots + j, track.x[j], renewal)
    # A covariate is measured from its mean so far. The level takes up the move, so no forecast changes.
    for j in range(model.n_covariates):
        centre, effect = centre_of(track, model, j), model.n_slots + model.n_terms + j
        if model.signs[j]:
            moved = every(model.signs[j])
            moved *= greatest(moved * read_floats(effect_of(track, effect)), every(0))
            write_floats(effect_of(track, effect), moved)
        moved = every(track.covariates[t * model.n_covariates + j]) - read_floats(centre)
        moved /= track.now.n_counts
        write_floats(centre, read_floats(centre) + moved)
        moved = least(greatest(moved, every(-WIDEST)), every(WIDEST))
        track.now.x.L += moved * read_floats(effect_of(track, effect))
        if model.far:
            track.far.stale.x.L += moved * track.far.effects[2 * effect]
