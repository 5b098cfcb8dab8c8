# A track is one series under FLOAT_LANES classes: its filter, its steps, and the present step.
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t

from zmscd._core.auto.bias cimport Bias
from zmscd._core.auto.counts cimport Outcome, Prediction, modify_zeros, set_rates
from zmscd._core.auto.floats cimport every, first_lane, floats, greatest, logarithm, read_floats, write_floats
from zmscd._core.auto.intensity cimport Effects, Gain, Intensity, predict
from zmscd._core.auto.narrow cimport Spread
from zmscd._core.auto.parameters cimport Parameters
from zmscd._core.auto.rows cimport N_CLASSES
from zmscd._core.auto.zeros cimport Zeros, predict_zeros

cdef extern from *:
    const float WORST_SCORE "-50.f"  # of one count, so that a wild one cannot decide a series' class

cdef struct Model:
    # Effects are the seasons' slots, then the terms that all series share, then the covariates.
    int n_cycles, n_slots, n_terms, n_covariates
    int n_harmonics  # the first of the terms
    int reach  # how many steps ahead a far forecast looks
    float keep  # the share of the score that is left after a count
    float far  # the far forecast's share of the score; only the search has one
    float usual_variance  # of a step of the shared intensity
    bint remembers  # whether the series have their memory, as they do outside the search
    const float* signs  # that each covariate's coefficient must have, or 0
    const float* dated  # 1 for the terms that belong to single dates, and else 0
    int n_axes  # on which peaks may lie
    const float* axes

cdef struct Filter:  # in the order of `State`
    Intensity x
    Zeros z
    floats score  # the faded log-likelihood
    # These are the same in every lane.
    floats n_counts  # since the first that was positive
    floats n_leading_zeros
    floats n_unseen  # steps since the last count
    floats usual_root  # the mean of √(count + 1), which one wild count hardly moves
    floats recent_count  # a mean of the last few
    Spread spread  # these differ by lane again
    Bias bias

cdef struct Far:
    # A copy of the filter that sees no counts, and makes the far forecast.
    Filter stale
    floats* effects  # the mean and variance of each
    const float* shared  # the step of the shared intensity, as it was forecast when the copy was made
    int until_renewal, until_scored  # steps
    float weight  # of the copy's scores

cdef struct Links:
    # Covariances with the recorded steps' log intensities, weighted by their m.
    floats L, D, F, W
    floats* effects
    floats last  # that of L + F with the last step's alone
    floats* last_x

cdef struct Track:
    Parameters theta
    Filter now
    Far far
    Links links
    Prediction prediction
    Outcome outcome
    floats from_f  # the chance that the count is no excess zero
    Gain gain
    Effects effects
    floats covariate_effect, noise_premium  # the second is part of the first
    floats peak_factor  # by which the series' own peak multiplies m
    floats one_off  # the chance that the series is off again after its first positive count
    float* state
    const float* prior  # a state before its first count
    float* record  # or NULL
    float* trace  # or NULL
    float* x  # this step's terms and centred covariates
    floats* novel  # the covariates, less what the level has taken up of them
    const double* counts
    const uint8_t* marks
    const uint8_t* censored  # or NULL
    const float* open
    float* peaks  # or NULL
    const int32_t* days  # the first and the last of each step, on each axis
    const double* offsets  # the log exposure, or NULL
    const float* covariates
    const int32_t* slots
    const float* terms
    const float* course  # of the shared intensity, or NULL
    const float* far_course
    int64_t length
    float y, offset
    float prior_mean, prior_variance  # as in `Memory`
    float largest  # count since the track was opened
    bint at_least  # whether the count is only a lower bound
    bint launched, follows_panel


cdef inline void read_rows(floats* target, const float* source, int n_rows) noexcept nogil:
    cdef int i
    for i in range(n_rows):
        target[i] = read_floats(source + i * N_CLASSES)


cdef inline void write_rows(float* target, const floats* source, int n_rows) noexcept nogil:
    cdef int i
    for i in range(n_rows):
        write_floats(target + i * N_CLASSES, source[i])


cdef inline void predict_count(
    const Filter* s, const Parameters* theta, Effects effects, float offset, Prediction* p,
) noexcept nogil:
    predict(&s.x, theta, effects, offset, p)
    predict_zeros(&s.z, theta, p)
    set_rates(p)
    modify_zeros(p)


cdef inline float weight_of_step(const Filter* s) noexcept nogil:
    """Busy steps cost more, so they count more. The weight is known beforehand, so the score stays proper."""
    return sqrt(first_lane(s.recent_count) + 1) / first_lane(s.usual_root)


cdef inline floats log_probability(const Outcome* outcome) noexcept nogil:
    return greatest(logarithm(outcome.factor) + outcome.exponent, every(WORST_SCORE))
