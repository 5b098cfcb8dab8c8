"""Filter many series, each under one or more banks of eight classes."""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

import numpy as np

from zmscd._core.aligned cimport allocate
from zmscd._core.auto.far cimport SCORED_EVERY, score_far
from zmscd._core.auto.floats cimport floats, flush_subnormals, restore_subnormals
from zmscd._core.auto.peaks cimport Peaks, are_sound, watch_peaks
from zmscd._core.auto.rows cimport (
    N_CLASSES, N_FILTER_ROWS, N_PARAMETERS, N_RECORDS, PRIOR_MEAN, PRIOR_VARIANCE,
)
from zmscd._core.auto.seating cimport (
    change_seats, lay_out, mean_root, n_vectors, open_track, prepare_search, skip_to_launch,
)
from zmscd._core.auto.seats cimport SEAT_LANES, SEATS
from zmscd._core.auto.stages cimport (
    begin_step, end_step, finish_prediction, learn_count, see_count, weigh_count,
)
from zmscd._core.auto.track cimport Model, Seat, Track

cdef extern from "auto/inline.h":
    pass

cdef enum:
    TRACKS = 5 - SEATS  # that take turns. More gain nothing, and fill the first cache.
    PARTS = N_CLASSES // SEAT_LANES

cdef struct Team:
    Track[<int>TRACKS] tracks
    int n_tracks, n_seats  # that are full, and that the next track has filled


cdef void run_team(Team* team, const Model* model, const int* stop) noexcept nogil:
    """The PARTS tracks of a bank are neighbours, and stay so as others end."""
    cdef Track* tracks[<int>TRACKS]
    cdef int i, n = team.n_tracks
    for i in range(n):
        tracks[i] = &team.tracks[i]
    team.n_tracks = 0
    while n and not stop[0]:
        for i in range(n - 1, -1, -1):
            if tracks[i].t == tracks[i].next_change:
                change_seats(tracks[i], model)
                if not tracks[i].taken:
                    n -= 1
                    tracks[i] = tracks[n]
        for i in range(n):
            begin_step(tracks[i], model)
        for i from 0 <= i < (n if model.n_axes else 0) by PARTS:
            watch_peaks(&tracks[i], model)
        for i in range(n):
            finish_prediction(tracks[i], model)
        if model.far:
            for i in range(n):
                score_far(tracks[i], model)
        for i in range(n):
            see_count(tracks[i], model)
        for i in range(n):
            weigh_count(tracks[i], model)
        for i in range(n):
            learn_count(tracks[i], model)
        for i in range(n):
            end_step(tracks[i], model)


cdef void enrol(Team* team, const Seat* seat, const Model* model, const int* stop) noexcept nogil:
    """Give the series the next seat, beside one whose time overlaps its own. A full team runs."""
    cdef Seat* seats = team.tracks[team.n_tracks].seats
    if team.n_seats and not (seats[0].first < seat.end and seat.first < seats[0].end):
        close_track(team, model, stop)
    team.tracks[team.n_tracks].seats[team.n_seats] = seat[0]
    team.n_seats += 1
    if team.n_seats == SEATS:
        close_track(team, model, stop)


cdef void close_track(Team* team, const Model* model, const int* stop) noexcept nogil:
    open_track(&team.tracks[team.n_tracks], team.n_seats)
    team.n_tracks, team.n_seats = team.n_tracks + 1, 0
    if team.n_tracks == TRACKS:
        run_team(team, model, stop)


cdef seating_order(steps, int reach, bint far):
    """Neighbours have about the same times, so few seats stay free, and score far forecasts together."""
    keys = [steps.lengths, steps.first_rows]
    if far:
        keys[:0] = (steps.lengths + steps.staggers) % reach, steps.staggers % <int>SCORED_EVERY
    return np.lexsort(keys)


def run(
    const float[:, :, ::1] parameters, const float[:, :, ::1] priors, const float[:, :, :, ::1] states, steps,
    int n_slots, int n_harmonics, int reach, float keep, float far, float[:, :, ::1] record,
    float[:, :, :, ::1] trace, bint in_place, const int[::1] stop,
):
    """Move `states` (series, bank, row, class) on over the steps. A `record` needs a single bank.

    So does a `trace` (step, before or after the count, row, class), which needs a record too, and so
    does the steps' `memory` of peaks. Only with a record may the states stay as they are, not `in_place`.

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
    cdef Model model
    memset(&model, 0, sizeof(model))
    model.n_cycles, model.n_slots, model.n_terms = slots.shape[1], n_slots, terms.shape[1]
    model.n_covariates, model.n_harmonics = covariates.shape[1], n_harmonics
    model.n_effects = n_slots + model.n_terms + model.n_covariates
    model.reach, model.keep, model.far = reach, keep, far
    model.usual_variance, model.remembers = steps.usual_variance, memory is not None
    model.in_place = in_place or record is None
    model.n_axes = axes.shape[0] if model.remembers else 0
    cdef Py_ssize_t n_banks = states.shape[1], i, bank, own, place
    cdef Py_ssize_t n_rows = N_FILTER_ROWS + 2 * (model.n_effects + model.n_covariates)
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
    if not counts.shape[0]:
        return
    model.counts, model.marks, model.open = &counts[0], &marks[0], &open_chances[0]
    if model.n_cycles:
        model.slots = &slots[0, 0]
    if model.n_terms:
        model.terms = &terms[0, 0]
    if model.n_covariates:
        model.covariates, model.signs = &covariates[0, 0], &signs[0]
    if model.n_axes:
        model.dated, model.axes, model.days = &dated[0], &axes[0, 0], &days[0, 0, 0]
    if censored is not None:
        model.censored = &censored[0]
    if log_exposure is not None:
        model.offsets = &log_exposure[0]
    if course is not None:
        model.course = &course[0, 0]
    if far_course is not None:
        model.far_course = &far_course[0, 0, 0]
    if record is not None:
        model.record = &record[0, 0, 0]
    if trace is not None:
        model.trace = &trace[0, 0, 0, 0]
    cdef list owner = []
    cdef size_t size = sizeof(Team) + TRACKS * n_vectors(&model) * sizeof(floats)
    cdef Team* team = <Team*>memset(allocate(owner, size), 0, size)
    for i in range(TRACKS):
        lay_out(&team.tracks[i], &model, <floats*>(team + 1) + i * n_vectors(&model))
    cdef const Py_ssize_t[::1] order = seating_order(steps, reach, far > 0)
    cdef Seat seat
    cdef double usual = 0
    cdef int lane
    cdef unsigned rounding
    with nogil:
        rounding = flush_subnormals()
        memset(&seat, 0, sizeof(seat))
        for place in range(states.shape[0]):
            i = order[place]
            if not lengths[i]:
                continue
            if far:
                usual = mean_root(&counts[starts[i]], lengths[i])
            if model.remembers:
                seat.prior_mean = memory[i, <int>PRIOR_MEAN]
                seat.prior_variance = memory[i, <int>PRIOR_VARIANCE]
            if model.n_axes:
                seat.peaks = &memory[i, first_peak]
            seat.end, seat.shift = first_rows[i] + lengths[i], starts[i] - first_rows[i]
            for bank in range(n_banks):
                own = i if paired else bank
                for lane from 0 <= lane < N_CLASSES by SEAT_LANES:
                    seat.first, seat.first_class = first_rows[i], lane
                    seat.state = <float*>&states[i, bank, 0, lane]
                    seat.prior, seat.parameters = &priors[own, 0, lane], &parameters[own, 0, lane]
                    if far:
                        prepare_search(&seat, &model, staggers[i], usual)
                    skip_to_launch(&seat, &model)
                    enrol(team, &seat, &model, &stop[0])
        if team.n_seats:
            close_track(team, &model, &stop[0])
        run_team(team, &model, &stop[0])
        restore_subnormals(rounding)
