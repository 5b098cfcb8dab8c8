"""Filter many series, each under one or more banks of eight classes."""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from zmscd._core.aligned cimport allocate
from zmscd._core.auto.counts cimport set_rates
from zmscd._core.auto.far cimport open_far, score_far
from zmscd._core.auto.floats cimport FLOAT_LANES, floats, flush_subnormals, restore_subnormals
from zmscd._core.auto.peaks cimport Peaks, are_sound, watch_peaks
from zmscd._core.auto.rows cimport (
    N_CLASSES, N_FILTER_ROWS, N_PARAMETERS, N_RECORDS, PRIOR_MEAN, PRIOR_VARIANCE,
)
from zmscd._core.auto.stages cimport (
    begin_step, close_track, end_step, finish_prediction, has_count, open_track, see_count, weigh_count,
)
from zmscd._core.auto.track cimport Model, Track

cdef extern from "auto/inline.h":
    pass

cdef enum:
    TRACKS = 8
    PARTS = N_CLASSES // FLOAT_LANES
    SCRATCH = 6  # vectors for each effect of a track: two links, two of the far forecast, and two of x


cdef void run_together(Track* all_tracks, int n, const Model* model, const int* stop) noexcept nogil:
    """The PARTS tracks of a bank are neighbours, and stay so as others end."""
    cdef Track* tracks[<int>TRACKS]
    cdef int64_t t = 0
    cdef int i
    for i in range(n):
        tracks[i] = &all_tracks[i]
    while n and not stop[0]:
        for i in range(n - 1, -1, -1):
            if tracks[i].length == t:
                close_track(tracks[i])
                n -= 1
                tracks[i] = tracks[n]
        for i in range(n):
            begin_step(tracks[i], model, t)
        for i from 0 <= i < (n if model.n_axes else 0) by PARTS:
            if tracks[i].launched:
                watch_peaks(&tracks[i], model, t, has_count(tracks[i]) and not tracks[i].at_least)
        for i in range(n):
            set_rates(&tracks[i].prediction)
        for i in range(n):
            finish_prediction(tracks[i], model, t)
        if model.far:
            for i in range(n):
                score_far(tracks[i], model, t)
        for i in range(n):
            see_count(tracks[i], model)
        for i in range(n):
            weigh_count(tracks[i], model, t)
        for i in range(n):
            end_step(tracks[i], model, t)
        t += 1


def run(
    const float[:, :, ::1] parameters, const float[:, :, ::1] priors, float[:, :, :, ::1] states, steps,
    int n_slots, int n_harmonics, int reach, float keep, float far, float[:, :, ::1] record,
    float[:, :, :, ::1] trace, const int[::1] stop,
):
    """Move `states` (series, bank, row, class) on over the steps. A `record` needs a single bank.

    So does a `trace` (step, before or after the count, row, class), which needs a record too, and so
    does the steps' `memory` of peaks.

    `parameters` and `priors` have either the banks that all series share, or one bank for each series.
    """
    cdef const double[::1] counts = steps.counts, log_exposure = steps.log_exposure
    cdef const int64_t[::1] starts = steps.starts, lengths = steps.lengths, first_rows = steps.first_rows
    cdef const int64_t[::1] staggers = steps.staggers
    cdef const float[:, ::1] covariates = steps.covariates, terms = steps.terms, course = steps.course
    cdef const float[:, :, ::1] far_course = steps.far_course
    cdef const int32_t[:, ::1] slots = steps.slots
    cdef const int32_t[:, :, ::1] days = steps.days
    cdef const uint8_t[::1] marks = steps.marks, censored = steps.censored
    cdef const float[::1] open_chances = steps.open, signs = steps.signs, dated = steps.dated
    cdef const float[:, ::1] axes = steps.axes
    cdef float[:, ::1] memory = steps.memory
    cdef Py_ssize_t first_peak = steps.first_peak
    cdef Model model = Model(
        slots.shape[1], n_slots, terms.shape[1], covariates.shape[1], n_harmonics, reach, keep, far,
        steps.usual_variance, memory is not None, NULL, NULL, 0, NULL,
    )
    if model.n_covariates:
        model.signs = &signs[0]
    if memory is not None and axes.shape[0]:
        model.dated, model.n_axes, model.axes = &dated[0], axes.shape[0], &axes[0, 0]
    cdef Py_ssize_t n_effects = n_slots + model.n_terms + model.n_covariates, n_banks = states.shape[1]
    cdef Py_ssize_t n_rows = N_FILTER_ROWS + 2 * n_effects + 2 * model.n_covariates, i, bank, start, own
    cdef bint paired = parameters.shape[0] != n_banks
    if (
        states.shape[0] != len(starts) or states.shape[2] < n_rows
        or (priors.shape[0], priors.shape[1]) != (parameters.shape[0], n_rows)
        or parameters.shape[1] != N_PARAMETERS
        or (paired and (n_banks, parameters.shape[0]) != (1, len(starts)))
        or (record is not None and (n_banks, record.shape[0], record.shape[1]) != (1, len(counts), N_RECORDS))
        or (memory is not None and (n_banks, memory.shape[0]) != (1, len(starts)))
        or (model.n_axes and 4 * (memory.shape[1] - first_peak) < <Py_ssize_t>sizeof(Peaks))
    ):
        raise ValueError("the classes, states and steps do not match")
    for i in range(len(starts) if model.n_axes else 0):
        if not are_sound(<Peaks*>&memory[i, first_peak], model.n_axes):
            raise ValueError("the peaks of a series are damaged")
    cdef list owner = []
    cdef floats* scratch = <floats*>allocate(owner, TRACKS * SCRATCH * n_effects * sizeof(floats))
    cdef Track[TRACKS] tracks
    cdef Track* track
    cdef int n = 0, lane
    cdef unsigned rounding
    with nogil:
        rounding = flush_subnormals()
        for i in range(states.shape[0]):
            start = starts[i]
            if not lengths[i]:
                continue
            for bank in range(n_banks):
                own = i if paired else bank
                for lane from 0 <= lane < N_CLASSES by FLOAT_LANES:
                    track = &tracks[n]
                    track.state, track.prior = &states[i, bank, 0, lane], &priors[own, 0, lane]
                    track.length = lengths[i]
                    track.counts, track.marks = &counts[start], &marks[start]
                    track.open = &open_chances[start]
                    track.censored = NULL
                    if censored is not None:
                        track.censored = &censored[start]
                    track.prior_mean = memory[i, <int>PRIOR_MEAN] if model.remembers else 0
                    track.prior_variance = memory[i, <int>PRIOR_VARIANCE] if model.remembers else 0
                    if model.n_axes:
                        track.peaks, track.days = &memory[i, first_peak], &days[first_rows[i], 0, 0]
                    track.offsets = NULL
                    if log_exposure is not None:
                        track.offsets = &log_exposure[start]
                    track.covariates = &covariates[start, 0] if model.n_covariates else NULL
                    track.slots = &slots[first_rows[i], 0] if model.n_cycles else NULL
                    track.terms = &terms[first_rows[i], 0] if model.n_terms else NULL
                    track.record = NULL if record is None else &record[start, 0, lane]
                    track.trace = NULL if trace is None else &trace[start, 0, 0, lane]
                    track.course = track.far_course = NULL
                    if course is not None:
                        track.course = &course[first_rows[i], 0]
                    if far_course is not None:
                        track.far_course = &far_course[first_rows[i], 0, 0]
                    track.links.effects = scratch + n * SCRATCH * n_effects
                    track.links.last_x = track.links.effects + n_effects
                    track.far.effects = track.links.effects + 2 * n_effects
                    track.x = <float*>(track.links.effects + 4 * n_effects)
                    track.novel = track.links.effects + 5 * n_effects
                    if track.record:
                        memset(track.links.effects, 0, 2 * n_effects * sizeof(floats))
                    open_track(track, &parameters[own, 0, lane])
                    if far:
                        open_far(track, &model, staggers[i])
                    n += 1
                    if n == TRACKS:
                        run_together(tracks, n, &model, &stop[0])
                        n = 0
        run_together(tracks, n, &model, &stop[0])
        restore_subnormals(rounding)
