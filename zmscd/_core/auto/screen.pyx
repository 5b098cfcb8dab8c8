"""Look at each count before the classes do: is it wild, and was the series closed?

A vector has a series in each lane, all at the same row t of the occasions. The few counts that may be wild
are taken out of it, and judged one by one.
"""

from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

import numpy as np

from zmscd._core.aligned cimport allocate
from zmscd._core.auto.closures cimport (
    Kind, Silences, Tally, belief_in_closure, chance_of_closure, is_less, see_occasion, see_unexplained,
    where,
)
from zmscd._core.auto.floats cimport (
    FLOAT_LANES, any_positive, every, floats, flush_subnormals, greatest, if_less, restore_subnormals,
)
from zmscd._core.auto.rows cimport (
    FIRST_AGE, LARGEST, MEAN_SIZE, N_LEAPS, N_MEMORY, N_POSITIVE, N_SCREENED, STRAYS_IN_A_ROW, SUSPECT,
    UNEXPLAINED_ZEROS, WILD_AGE,
)
from zmscd._core.auto.wild cimport LEAP, Sizes, accept_covariates, rate_of, screen_size

cdef float LIKELY = 0.5, SURE = 0.8  # beliefs in a closure: that hides a zero, and that hides earlier ones

cdef enum:
    BLOCK = 32  # steps that are turned into vectors at once

cdef struct Step:
    floats present  # whether the series has this step
    floats y, rate, exposure  # y is NaN without a count

cdef struct Occasion:
    floats present, belief
    int place, kind

cdef struct Design:
    int n_cycles, n_covariates, n_occasions
    bint hindsight
    const Kind* kinds  # of each cycle, and then that of the covariates
    const float* extremes  # each covariate's least and greatest value, where those recur
    const float* widest
    const int32_t* occasions
    # These have an entry for each count.
    double* counts
    uint8_t* marks
    float* open
    int32_t* sure  # 1 more than the occasion on which this zero has made a closure sure
    const double* exposure  # or NULL
    const float* covariates

cdef struct Lanes:
    int n
    int64_t[<int>FLOAT_LANES] first, end, shift  # each series' rows, and the way from a row to its count
    bint[<int>FLOAT_LANES] has_closure
    floats* memory  # of which the next three are parts
    Silences* silences
    Tally* tallies
    floats* runs  # the covariates' two each, and then the cycles'
    floats* covariates  # of this step
    Occasion* found
    float* single  # one lane's memory, up to its tallies


cdef inline float* lane_at(const floats* x, int lane) noexcept nogil:
    return <float*>x + lane


cdef inline void read_lane(float* target, const floats* rows, int lane, int n_rows) noexcept nogil:
    cdef int j
    for j in range(n_rows):
        target[j] = lane_at(rows + j, lane)[0]


cdef inline void write_lane(floats* rows, int lane, const float* source, int n_rows) noexcept nogil:
    cdef int j
    for j in range(n_rows):
        lane_at(rows + j, lane)[0] = source[j]


cdef inline void read_block(
    const Lanes* s, const Design* d, int64_t first, int n, Step* steps,
) noexcept nogil:
    cdef int64_t t, entry
    cdef Step* step
    cdef int lane
    for t in range(n):
        steps[t].present, steps[t].y = every(0), every(NAN)
    for lane in range(s.n):
        for t in range(max(first, s.first[lane]), min(first + n, s.end[lane])):
            step, entry = &steps[t - first], s.shift[lane] + t
            lane_at(&step.present, lane)[0], d.open[entry] = 1, 1
            if d.exposure:
                if d.exposure[entry] == 0:
                    d.open[entry], d.counts[entry] = 0, NAN
                lane_at(&step.rate, lane)[0] = rate_of(d.counts[entry], d.exposure[entry])
                lane_at(&step.exposure, lane)[0] = d.exposure[entry]
            lane_at(&step.y, lane)[0] = d.counts[entry]
    for t in range(0 if d.exposure else n):
        steps[t].rate, steps[t].exposure = steps[t].y, every(1)


cdef inline int find_occasions(Lanes* s, const Design* d, int64_t t, floats present) noexcept nogil:
    cdef floats[2] at_extreme
    cdef Occasion* found = s.found
    cdef const float* values
    cdef floats x
    cdef int j, side, lane
    for j in range(d.n_cycles):
        if d.occasions[t * d.n_cycles + j] >= 0:
            found.present, found.kind = present, j
            found.place = 2 * d.n_covariates + d.occasions[t * d.n_cycles + j]
            found += 1
    for lane in range(s.n if d.n_covariates else 0):
        if s.first[lane] <= t < s.end[lane]:
            values = d.covariates + (s.shift[lane] + t) * d.n_covariates
            write_lane(s.covariates, lane, values, d.n_covariates)
    for j in range(d.n_covariates):
        x = s.covariates[j]
        at_extreme[0] = if_less(every(d.extremes[2 * j]), x, every(0), present)
        at_extreme[1] = if_less(x, every(d.extremes[2 * j + 1]), every(0), present - at_extreme[0])
        for side in range(2):
            if any_positive(at_extreme[side]):
                found.present, found.place, found.kind = at_extreme[side], 2 * j + side, d.n_cycles
                found += 1
    return found - s.found


cdef inline floats belief_in(const Lanes* s, const Design* d, const Occasion* each) noexcept nogil:
    return belief_in_closure(s.runs[each.place], &d.kinds[each.kind], &s.tallies[each.kind], s.silences)


cdef inline floats foresee(Lanes* s, const Design* d, int64_t t, int n_found) noexcept nogil:
    """Return the chance that the series is closed."""
    cdef floats closed = every(0), chance
    cdef Occasion* each
    cdef int j, lane
    for j in range(n_found):
        each = &s.found[j]
        each.belief = each.present * belief_in(s, d, each)
        if any_positive(each.belief):
            chance = chance_of_closure(each.belief, s.runs[each.place], &s.tallies[each.kind])
            closed = greatest(closed, chance)
    for lane in range(s.n if any_positive(closed) else 0):
        if lane_at(&closed, lane)[0] > 0:
            d.open[s.shift[lane] + t] *= 1 - lane_at(&closed, lane)[0]
    return closed


cdef inline floats needs_judging(const Lanes* s, const Design* d, const Step* step) noexcept nogil:
    """Every test of wild.pxd passes the rest, so that they only add to the sizes."""
    cdef const floats* memory = s.memory
    cdef const floats* ranges = memory + <int>N_MEMORY
    cdef floats bound = every(LEAP) * (memory[<int>LARGEST] + every(LEAP) / step.exposure)
    cdef floats doubts = is_less(bound, step.rate) + is_less(memory[<int>N_POSITIVE], every(2))
    cdef int j
    doubts = where(step.y, doubts + memory[<int>SUSPECT] + memory[<int>N_LEAPS], every(0))
    if d.n_covariates:
        doubts += memory[<int>STRAYS_IN_A_ROW] + is_less(memory[<int>N_SCREENED], every(1))
    for j in range(d.n_covariates):
        doubts += is_less(s.covariates[j], ranges[2 * j]) + is_less(ranges[2 * j + 1], s.covariates[j])
    return where(step.y + 1, doubts, every(0))


cdef void judge(Lanes* s, const Design* d, int lane, int64_t t, Step* step) noexcept nogil:
    cdef int n_rows = N_MEMORY + 2 * d.n_covariates
    cdef int64_t entry = s.shift[lane] + t, start = s.shift[lane] + s.first[lane]
    cdef Sizes* sizes = <Sizes*>s.single
    read_lane(s.single, s.memory, lane, n_rows)
    if d.n_covariates and not accept_covariates(
        sizes, s.single + <int>N_MEMORY, d.covariates + entry * d.n_covariates, d.widest, d.n_covariates,
        not s.single[<int>N_SCREENED],
    ):
        d.counts[entry] = NAN
    else:
        s.single[<int>N_SCREENED] += 1
    if d.counts[entry] > 0:
        screen_size(
            sizes, d.counts + start, d.marks + start, entry - start, d.exposure[entry] if d.exposure else 1,
            d.hindsight,
        )
    write_lane(s.memory, lane, s.single, n_rows)
    lane_at(&step.y, lane)[0] = d.counts[entry]


cdef inline void screen_sizes(Lanes* s, const Design* d, int64_t t, Step* step) noexcept nogil:
    cdef floats* memory = s.memory
    cdef floats judged = needs_judging(s, d, step), y = where(judged, every(NAN), step.y)
    cdef floats n = memory[<int>N_POSITIVE] + 1, mean = memory[<int>MEAN_SIZE]
    cdef int lane
    memory[<int>N_SCREENED] += is_less(every(-1), y)
    memory[<int>N_POSITIVE] = where(y, n, memory[<int>N_POSITIVE])
    memory[<int>LARGEST] = where(y, greatest(memory[<int>LARGEST], step.rate), memory[<int>LARGEST])
    memory[<int>MEAN_SIZE] = where(y, mean + (step.rate - mean) / n, mean)
    for lane in range(s.n if any_positive(judged) else 0):
        if lane_at(&judged, lane)[0] > 0:
            judge(s, d, lane, t, step)


cdef inline void screen_step(Lanes* s, const Design* d, int64_t t, Step* step) noexcept nogil:
    cdef int j, lane, n_found = find_occasions(s, d, t, step.present)
    cdef floats closed = foresee(s, d, t, n_found), taken, sure
    cdef Occasion* each
    s.memory[<int>WILD_AGE] += step.present
    s.memory[<int>FIRST_AGE] += step.present
    s.silences.steps += step.present
    screen_sizes(s, d, t, step)
    cdef floats seen = where(s.memory[<int>N_POSITIVE], is_less(every(-1), step.y), every(0))
    cdef floats zero = where(step.y, every(0), seen), explained = zero * is_less(every(LIKELY), closed)
    for j in range(n_found):
        each = &s.found[j]
        # A closed Sunday says nothing of its date.
        taken = each.present * where(each.belief, seen, seen - explained)
        see_occasion(
            taken, &s.runs[each.place], &d.kinds[each.kind], &s.tallies[each.kind], s.silences, each.belief,
            zero,
        )
        if d.hindsight:
            sure = taken * is_less(every(1), s.runs[each.place]) * is_less(every(SURE), belief_in(s, d, each))
            for lane in range(s.n if any_positive(sure) else 0):
                if lane_at(&sure, lane)[0]:
                    d.sure[s.shift[lane] + t], s.has_closure[lane] = each.place + 1, True
    for lane in range(s.n if any_positive(explained) else 0):
        if lane_at(&explained, lane)[0]:
            d.counts[s.shift[lane] + t] = NAN
    see_unexplained(seen - explained, s.silences, step.y, zero)


cdef inline void hide_if_closed(double* count, uint8_t* closed) noexcept nogil:
    if count[0] > 0:
        closed[0] = False
    elif closed[0]:
        count[0] = NAN


cdef void hide_earlier_zeros(const Lanes* s, const Design* d, int lane, uint8_t* closed) noexcept nogil:
    """Go back through each run that proved a closure, to the zeros that came before it was believed."""
    cdef int64_t t, entry
    cdef int j, place
    cdef float x
    memset(closed, 0, d.n_occasions)
    for t in range(s.end[lane] - 1, s.first[lane] - 1, -1):
        entry = s.shift[lane] + t
        if d.sure[entry]:
            closed[d.sure[entry] - 1] = True
        for j in range(d.n_cycles):
            place = d.occasions[t * d.n_cycles + j]
            if place >= 0:
                hide_if_closed(&d.counts[entry], &closed[2 * d.n_covariates + place])
        for j in range(d.n_covariates):
            x = d.covariates[entry * d.n_covariates + j]
            if not d.extremes[2 * j] < x < d.extremes[2 * j + 1]:
                hide_if_closed(&d.counts[entry], &closed[2 * j + (x > d.extremes[2 * j])])


cdef void screen_lanes(Lanes* s, const Design* d, Step* steps, uint8_t* closed) noexcept nogil:
    """The series come in the order of their first rows."""
    cdef int64_t first = s.first[0], end = 0, t
    cdef int lane, n
    for lane in range(s.n):
        end, s.has_closure[lane] = max(end, s.end[lane]), False
    while first < end:
        n = min(end - first, <int64_t>BLOCK)
        read_block(s, d, first, n, steps)
        for t in range(n):
            screen_step(s, d, first + t, &steps[t])
        first += n
    for lane in range(s.n):
        if s.has_closure[lane]:
            hide_earlier_zeros(s, d, lane, closed)


cdef void* cleared(list owner, size_t size) except NULL:
    return memset(allocate(owner, size), 0, size)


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
    cdef Design d
    memset(&d, 0, sizeof(d))
    d.n_cycles, d.n_covariates, d.n_occasions = occasions.shape[1], covariates.shape[1], n_occasions
    cdef int first_tally = N_MEMORY + 2 * d.n_covariates, first_run = first_tally + 4 * kinds.shape[0]
    cdef int n_rows = first_run + n_occasions, lane
    if memory.shape[0] != len(offsets) - 1 or memory.shape[1] < n_rows:
        raise ValueError("the memory and the steps do not match")
    cdef uint8_t[::1] marks = np.zeros(len(counts), dtype=np.uint8)
    cdef float[::1] open_chances = np.empty(len(counts), dtype=np.float32)
    if not len(counts):
        return np.asarray(marks), np.asarray(open_chances)
    cdef int32_t[::1] sure = np.zeros(len(counts) if hindsight else 1, dtype=np.int32)
    d.hindsight, d.kinds = hindsight, <Kind*>&kinds[0, 0]
    d.counts, d.marks, d.open, d.sure = &counts[0], &marks[0], &open_chances[0], &sure[0]
    if d.n_cycles:
        d.occasions = &occasions[0, 0]
    if d.n_covariates:
        d.covariates, d.extremes, d.widest = &covariates[0, 0], &extremes[0, 0], &widest[0]
    if exposure is not None:
        d.exposure = &exposure[0]
    cdef list owner = []
    cdef Lanes s
    s.memory = <floats*>cleared(owner, (n_rows + d.n_covariates) * sizeof(floats))
    s.silences, s.tallies = <Silences*>(s.memory + <int>UNEXPLAINED_ZEROS), <Tally*>(s.memory + first_tally)
    s.runs, s.covariates = s.memory + first_run, s.memory + n_rows
    s.found = <Occasion*>cleared(owner, (d.n_cycles + 2 * d.n_covariates) * sizeof(Occasion))
    s.single = <float*>cleared(owner, first_tally * sizeof(float))
    cdef Step* steps = <Step*>cleared(owner, BLOCK * sizeof(Step))
    cdef uint8_t* closed = <uint8_t*>cleared(owner, n_occasions)
    with_steps = np.flatnonzero(np.diff(offsets))
    cdef const Py_ssize_t[::1] order = with_steps[np.argsort(np.asarray(first_rows)[with_steps])]
    cdef Py_ssize_t place, i
    cdef unsigned rounding
    with nogil:
        rounding = flush_subnormals()
        for place from 0 <= place < order.shape[0] by FLOAT_LANES:
            s.n = min(order.shape[0] - place, <Py_ssize_t>FLOAT_LANES)
            for lane in range(s.n):
                i = order[place + lane]
                s.first[lane], s.shift[lane] = first_rows[i], offsets[i] - first_rows[i]
                s.end[lane] = offsets[i + 1] - s.shift[lane]
                write_lane(s.memory, lane, &memory[i, 0], n_rows)
            screen_lanes(&s, &d, steps, closed)
            for lane in range(s.n):
                read_lane(&memory[order[place + lane], 0], s.memory, lane, n_rows)
        restore_subnormals(rounding)
    return np.asarray(marks), np.asarray(open_chances)
