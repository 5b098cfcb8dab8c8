# A track is a vector of filters: in each of its seats, one series under SEAT_LANES classes.
#
# Its time t is the row of the tables that series share, so all its seats have the same seasons.
from libc.stdint cimport int32_t, int64_t, uint8_t

from zmscd._core.auto.bias cimport Bias
from zmscd._core.auto.counts cimport Count, Outcome, Prediction, modify_zeros
from zmscd._core.auto.floats cimport every, floats, greatest, logarithm, square_root
from zmscd._core.auto.intensity cimport Effects, Gain, Intensity, predict
from zmscd._core.auto.narrow cimport Spread
from zmscd._core.auto.parameters cimport Parameters
from zmscd._core.auto.rows cimport N_CLASSES
from zmscd._core.auto.seats cimport SEATS, Seats, by_seat, read_seat, write_seat
from zmscd._core.auto.zeros cimport Zeros, predict_zeros
from zmscd._core.math.simd cimport prefetch

cdef extern from *:
    const float WORST_SCORE "-50.f"  # of one count, so that a wild one cannot decide a series' class
    const int STEPS_AHEAD "8"  # at which counts are fetched; the tracks push them out of the first cache

cdef struct Model:
    # Effects are the seasons' slots, then the terms that all series share, then the covariates.
    int n_cycles, n_slots, n_terms, n_covariates, n_effects
    int n_harmonics  # the first of the terms
    int reach  # how many steps ahead a far forecast looks
    float keep  # the share of the score that is left after a count
    float far  # the far forecast's share of the score; only the search has one
    float usual_variance  # of a step of the shared intensity
    bint in_place  # whether the states are moved on
    bint remembers  # whether the series have their memory, as they do outside the search
    const float* signs  # that each covariate's coefficient must have, or 0
    const float* dated  # 1 for the terms that belong to single dates, and else 0
    int n_axes  # on which peaks may lie
    const float* axes
    # These have a row for each t.
    const int32_t* slots
    const float* terms
    const int32_t* days  # the first and the last of each step, on each axis
    const float* course  # of the shared intensity, or NULL
    const float* far_course
    # These have an entry for each count.
    const double* counts
    const uint8_t* marks
    const uint8_t* censored  # or NULL
    const float* open
    const double* offsets  # the log exposure, or NULL
    const float* covariates
    float* record  # or NULL
    float* trace  # or NULL

cdef struct Filter:  # in the order of `State`
    Intensity x
    Zeros z
    floats score  # the faded log-likelihood
    # These are the same in every lane of a seat.
    floats n_counts  # since the first that was positive
    floats n_leading_zeros
    floats n_unseen  # steps since the last count
    floats usual_root  # the mean of √(count + 1), which one wild count hardly moves
    floats recent_count  # a mean of the last few
    Spread spread  # these differ by lane again
    Bias bias

cdef struct Effect:
    floats mean, variance

cdef struct Far:
    # A copy of the filter that sees no counts, and makes the far forecast.
    Intensity x
    Zeros z
    floats n_counts
    floats weight  # of the copy's scores

cdef struct Links:
    # Covariances with the recorded steps' log intensities, weighted by their m.
    floats L, D, F, W
    floats last  # that of L + F with the last step's alone

cdef struct Seat:
    int64_t first, end  # the times of the series' steps
    int64_t shift  # from a time to the entry of its count
    int first_class
    float* state
    const float* prior  # a state before its first count
    const float* parameters
    float* peaks  # or NULL
    float prior_mean, prior_variance  # as in `Memory`
    int until_renewal, until_scored  # steps, for the far forecast
    const float* far_shared  # the step of the shared intensity, as it was forecast when the copy was made

cdef struct Track:
    Parameters theta
    Filter now
    Prediction prediction
    Count count
    Outcome outcome
    Gain gain
    Effects effects
    floats offset  # the log exposure
    floats largest  # count since the seat was taken
    floats from_f  # the chance that the count is no excess zero
    floats covariate_effect, noise_premium  # the second is part of the first
    floats peak_factor  # by which the series' own peak multiplies m
    floats one_off  # the chance that the series is off again after its first positive count
    Far far
    Links links
    Filter before  # what `now` was, while a stage runs that is only for some seats
    Effect* learnt  # followed by each covariate's centre, and what the level has taken up of each
    Effect* stale  # those of the far forecast
    floats* prior_variances
    floats* effect_links  # followed by the last step's `novel_part` of each term and covariate
    floats* x  # this step's centred covariates
    floats* novel  # those, less what the level has taken up of them
    Seat[<int>SEATS] seats
    int64_t t, next_change  # the present time, and the next at which a series comes or goes
    int64_t[<int>SEATS] shifts  # a free seat reads the counts of a taken one, and so asks for no other stage
    Seats taken, fresh  # by a series; and of those, at their first step
    Seats waiting, launching  # for the first positive count; and at it
    Seats observed, counted  # that have a count; and of those, that do not wait
    Seats following  # that take the step of the shared intensity
    bint marked  # whether any count has a `Mark`
    unsigned judges  # a bit for each lane whose errors are searched for peaks


cdef inline void read_rows(floats* target, int k, const float* source, int n_rows) noexcept nogil:
    cdef int i
    for i in range(n_rows):
        read_seat(target + i, k, source + i * N_CLASSES)


cdef inline void write_rows(float* target, const floats* source, int k, int n_rows) noexcept nogil:
    cdef int i
    for i in range(n_rows):
        write_seat(target + i * N_CLASSES, source + i, k)


cdef inline floats at_step(const Track* track, const float* column, int stride) noexcept nogil:
    """Return each seat's entry of a table with a row for each count."""
    cdef float[<int>SEATS] values
    cdef int k
    for k in range(SEATS):
        values[k] = column[(track.shifts[k] + track.t) * stride]
    return by_seat(values)


cdef inline floats rounded_at_step(const Track* track, const double* column) noexcept nogil:
    cdef float[<int>SEATS] values
    cdef int k
    for k in range(SEATS):
        values[k] = column[track.shifts[k] + track.t]
        prefetch(column + track.shifts[k] + track.t + STEPS_AHEAD, 1)
    return by_seat(values)


cdef inline void predict_count(
    const Filter* s, const Parameters* theta, Effects effects, floats offset, Prediction* p,
) noexcept nogil:
    predict(&s.x, theta, effects, offset, p)
    predict_zeros(&s.z, theta, p)
    modify_zeros(p)


cdef inline floats weight_of_step(const Filter* s) noexcept nogil:
    """Busy steps cost more, so they count more. The weight is known beforehand, so the score stays proper."""
    return square_root(s.recent_count + 1) / s.usual_root


cdef inline floats log_probability(const Outcome* outcome) noexcept nogil:
    return greatest(logarithm(outcome.factor) + outcome.exponent, every(WORST_SCORE))
