"""Look at each count before the classes do: is it wild, and was the series closed?"""

from libc.math cimport NAN, isnan
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

import numpy as np

from zmscd._core.auto.closures cimport (
    Kind, Silences, Tally, belief_in_closure, chance_of_closure, see_occasion, see_unexplained,
)
from zmscd._core.auto.rows cimport JUMP, LESSER_JUMP, N_MEMORY, WILD
from zmscd._core.auto.wild cimport (
    Sizes, accept_count, accept_covariates, confirms_jump, disowns_first, is_too_large, leaps,
    note_wild, pardon_wild,
)

cdef extern from "auto/inline.h":
    pass

cdef double HIGHEST_RATE = 1e36  # that a float holds with room to spare
cdef float LIKELY = 0.5, SURE = 0.8  # beliefs in a closure: that hides a zero, and that hides earlier ones

cdef struct Scalars:
    Sizes sizes
    Silences silences
    float n_steps  # that had a count

cdef struct Occasion:
    int place, kind
    float belief

cdef struct Design:
    int n_cycles, n_covariates, n_occasions
    const Kind* kinds  # of each cycle, and then that of the covariates
    const float* extremes  # each covariate's least and greatest value, where those recur
    const float* widest

cdef struct Series:
    Scalars* scalars
    float* ranges
    Tally* tallies
    float* runs  # the covariates' two each, and then the cycles'
    double* counts
    uint8_t* marks
    float* open
    const double* exposure
    const float* covariates
    const int32_t* occasions


cdef inline int find_occasions(const Series* s, const Design* d, int64_t t, Occasion* found) noexcept nogil:
    cdef int j, n = 0
    cdef float x
    for j in range(d.n_cycles):
        if s.occasions[t * d.n_cycles + j] >= 0:
            found[n].place, found[n].kind = 2 * d.n_covariates + s.occasions[t * d.n_cycles + j], j
            n += 1
    for j in range(d.n_covariates):
        x = s.covariates[t * d.n_covariates + j]
        if not d.extremes[2 * j] < x < d.extremes[2 * j + 1]:
            found[n].place, found[n].kind = 2 * j + (x > d.extremes[2 * j]), d.n_cycles
            n += 1
    return n


cdef inline float belief_in(const Series* s, const Design* d, const Occasion* each) noexcept nogil:
    return belief_in_closure(
        s.runs[each.place], &d.kinds[each.kind], &s.tallies[each.kind], &s.scalars.silences
    )


cdef inline void screen_size(Series* s, int64_t t, bint hindsight) noexcept nogil:
    cdef Sizes* sizes = &s.scalars.sizes
    cdef double y = s.counts[t], exposure = s.exposure[t] if s.exposure else 1
    cdef float rate = min(y / exposure, HIGHEST_RATE) if s.exposure else y
    if confirms_jump(sizes, y, exposure):
        if 0 < sizes.wild_age <= t:
            s.marks[t - <int64_t>sizes.wild_age] = 0
        s.marks[t] = JUMP
        pardon_wild(sizes)
    elif is_too_large(sizes, y, exposure):
        note_wild(sizes, y, 0)
        s.marks[t], s.counts[t], sizes.suspect = WILD, NAN, rate
        return
    elif disowns_first(sizes, y, exposure):
        note_wild(sizes, sizes.largest * exposure, sizes.first_age)
        s.marks[t], sizes.n_positive, sizes.largest, sizes.mean = JUMP, 0, 0, 0
        if hindsight and 0 < sizes.first_age <= t:
            s.marks[t] = 0
            t -= <int64_t>sizes.first_age
            s.marks[t], s.counts[t] = WILD, NAN
    elif leaps(sizes, rate, rate / y):
        s.marks[t] = LESSER_JUMP
    if not sizes.n_positive:
        sizes.first_age = 0
    accept_count(sizes, rate)


cdef inline int screen_step(
    Series* s, const Design* d, int64_t t, Occasion* found, bint hindsight,
) noexcept nogil:
    """Return the occasion on which the series is now sure to be closed, if the count was 0 on one; or -1."""
    cdef Scalars* own = s.scalars
    cdef int j, n = find_occasions(s, d, t, found), sure = -1
    cdef float closed = 0
    cdef Occasion* each
    own.sizes.wild_age += 1
    own.sizes.first_age += 1
    own.silences.steps += 1
    for j in range(n):
        each = &found[j]
        each.belief = belief_in(s, d, each)
        if each.belief:
            closed = max(closed, chance_of_closure(each.belief, s.runs[each.place], &s.tallies[each.kind]))
    s.open[t] = 1 - closed
    if s.exposure and s.exposure[t] == 0:
        s.open[t], s.counts[t] = 0, NAN
    if isnan(s.counts[t]):
        return -1
    if d.n_covariates and not accept_covariates(
        &own.sizes, s.ranges, s.covariates + t * d.n_covariates, d.widest, d.n_covariates, not own.n_steps
    ):
        s.counts[t] = NAN
        return -1
    own.n_steps += 1
    if s.counts[t] > 0:
        screen_size(s, t, hindsight)
    if isnan(s.counts[t]) or not own.sizes.n_positive:
        return -1
    cdef float zero = s.counts[t] == 0
    cdef bint explained = closed > LIKELY and zero
    for j in range(n):
        each = &found[j]
        if not explained or each.belief:  # a closed Sunday says nothing of its date
            see_occasion(
                &s.runs[each.place], &d.kinds[each.kind], &s.tallies[each.kind], &own.silences,
                each.belief, zero,
            )
            if s.runs[each.place] > 1 and hindsight and belief_in(s, d, each) > SURE:
                sure = each.place
    if explained:
        s.counts[t] = NAN
    else:
        see_unexplained(&own.silences, s.counts[t], zero)
    return sure


cdef inline void hide_earlier_zeros(
    Series* s, const Design* d, int64_t length, const int32_t* sure, Occasion* found, uint8_t* closed,
) noexcept nogil:
    """Go back through each run that proved a closure, to the zeros that came before it was believed."""
    cdef int64_t t
    cdef int j
    memset(closed, 0, d.n_occasions)
    for t in range(length - 1, -1, -1):
        if sure[t] >= 0:
            closed[sure[t]] = True
        for j in range(find_occasions(s, d, t, found)):
            if s.counts[t] > 0:
                closed[found[j].place] = False
            elif closed[found[j].place]:
                s.counts[t] = NAN


def run(
    double[::1] counts, const int64_t[::1] offsets, const double[::1] exposure,
    const float[:, ::1] covariates, const float[:, ::1] extremes, const float[::1] widest,
    const int64_t[::1] first_rows, const int32_t[:, ::1] occasions, const float[:, ::1] kinds,
    float[:, ::1] memory, int n_occasions, bint hindsight,
):
    """Make missing, in place, the counts that the classes are not to see, and move `memory` on.

    Return each step's `Mark`, and the chance beforehand that the series is open. With `hindsight`, what a
    later count shows also applies to earlier ones.
    """
    cdef Design d = Design(
        occasions.shape[1], covariates.shape[1], n_occasions, <Kind*>&kinds[0, 0], NULL, NULL
    )
    cdef Py_ssize_t first_tally = N_MEMORY + 2 * d.n_covariates
    cdef Py_ssize_t first_run = first_tally + 4 * kinds.shape[0], i
    if memory.shape[0] != len(offsets) - 1 or memory.shape[1] < first_run + n_occasions:
        raise ValueError("the memory and the steps do not match")
    if d.n_covariates:
        d.extremes, d.widest = &extremes[0, 0], &widest[0]
    cdef uint8_t[::1] marks = np.zeros(len(counts), dtype=np.uint8)
    cdef float[::1] open_chances = np.empty(len(counts), dtype=np.float32)
    cdef int32_t[::1] sure = np.empty(np.diff(offsets).max(initial=1), dtype=np.int32)
    cdef uint8_t[::1] closed = np.empty(n_occasions + 1, dtype=np.uint8)
    cdef uint8_t[::1] found = np.empty((d.n_cycles + d.n_covariates + 1) * sizeof(Occasion), dtype=np.uint8)
    cdef Series s
    cdef int64_t start, length, t
    cdef int last_sure
    with nogil:
        for i in range(memory.shape[0]):
            start, length, last_sure = offsets[i], offsets[i + 1] - offsets[i], -1
            if not length:
                continue
            s.scalars, s.ranges = <Scalars*>&memory[i, 0], &memory[i, 0] + <int>N_MEMORY
            s.tallies, s.runs = <Tally*>(&memory[i, 0] + first_tally), &memory[i, 0] + first_run
            s.counts, s.marks, s.open = &counts[start], &marks[start], &open_chances[start]
            s.exposure = NULL
            if exposure is not None:
                s.exposure = &exposure[start]
            s.covariates = &covariates[start, 0] if d.n_covariates else NULL
            s.occasions = &occasions[first_rows[i], 0] if d.n_cycles else NULL
            for t in range(length):
                sure[t] = screen_step(&s, &d, t, <Occasion*>&found[0], hindsight)
                last_sure = max(last_sure, sure[t])
            if last_sure >= 0:
                hide_earlier_zeros(&s, &d, length, &sure[0], <Occasion*>&found[0], &closed[0])
    return np.asarray(marks), np.asarray(open_chances)
