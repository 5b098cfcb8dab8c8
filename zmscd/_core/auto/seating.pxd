# Series take their seats in a track at their first step, and leave them after their last.
from libc.math cimport isnan, sqrtf
from libc.stdint cimport INT64_MAX, int64_t

from zmscd._core.auto.far cimport SCORED_EVERY, count_down
from zmscd._core.auto.floats cimport every, floats
from zmscd._core.auto.peaks cimport note_judge
from zmscd._core.auto.rows cimport (
    N_CLASSES, N_COUNTS, N_FILTER_ROWS, N_LEADING_ZEROS, N_PARAMETERS, RECENT_COUNT, USUAL_ROOT,
)
from zmscd._core.auto.seats cimport SEAT_LANES, SEATS, Seats, in_seats, read_seat, seat_at
from zmscd._core.auto.track cimport Effect, Links, Model, Seat, Track, read_rows, write_rows


cdef inline int n_vectors(const Model* model) noexcept nogil:
    """That `lay_out` needs."""
    return 7 * model.n_effects + 4 * model.n_covariates


cdef inline void lay_out(Track* track, const Model* model, floats* vectors) noexcept nogil:
    track.x, track.novel = vectors, vectors + model.n_covariates
    track.prior_variances = track.novel + model.n_covariates
    track.learnt = <Effect*>(track.prior_variances + model.n_effects)
    track.stale = track.learnt + model.n_effects + model.n_covariates
    track.effect_links = <floats*>(track.stale + model.n_effects)


cdef inline void set_row(Seat* seat, int row, float value) noexcept nogil:
    cdef int lane
    for lane in range(SEAT_LANES):
        seat.state[row * N_CLASSES + lane] = value


cdef inline void prepare_search(Seat* seat, const Model* model, int64_t stagger, double usual) noexcept nogil:
    """The search weighs steps against the whole series, so that early ones do not count for too much."""
    set_row(seat, USUAL_ROOT, usual)
    set_row(seat, RECENT_COUNT, usual * usual - 1)
    seat.until_renewal = (seat.end - seat.first + stagger) % model.reach
    seat.until_scored = stagger % SCORED_EVERY


cdef inline double mean_root(const double* counts, int64_t length) noexcept nogil:
    cdef double total = 0
    cdef int64_t t, n = 0
    for t in range(length):
        if not isnan(counts[t]):
            total, n = total + sqrtf(counts[t] + 1), n + 1
    return total / n if n else 1


cdef inline void skip_to_launch(Seat* seat, const Model* model) noexcept nogil:
    """Unless they are recorded, the steps before the first positive count only need their zeros counted."""
    cdef float n_zeros = seat.state[<int>N_LEADING_ZEROS * N_CLASSES]
    if model.record or seat.state[<int>N_COUNTS * N_CLASSES] > 0:
        return
    while seat.first < seat.end - 1 and not model.counts[seat.shift + seat.first] > 0:
        n_zeros += model.counts[seat.shift + seat.first] == 0
        seat.first += 1
        if model.far:
            count_down(seat, model)
    set_row(seat, N_LEADING_ZEROS, n_zeros)


cdef inline void take_seat(Track* track, int k, const Model* model) noexcept nogil:
    cdef Seat* seat = &track.seats[k]
    cdef Seats own = seat_at(k)
    cdef floats* links = <floats*>&track.links
    cdef int j
    read_rows(<floats*>&track.theta, k, seat.parameters, N_PARAMETERS)
    read_rows(<floats*>&track.now, k, seat.state, N_FILTER_ROWS)
    read_rows(
        <floats*>track.learnt, k, seat.state + <int>N_FILTER_ROWS * N_CLASSES,
        2 * (model.n_effects + model.n_covariates),
    )
    for j in range(model.n_effects):
        read_seat(&track.prior_variances[j], k, seat.prior + (N_FILTER_ROWS + 2 * j + 1) * N_CLASSES)
    if model.record:
        for j in range(<int>(sizeof(Links) // sizeof(floats))):
            links[j] = in_seats(own, every(0), links[j])
        for j in range(2 * model.n_effects):
            track.effect_links[j] = in_seats(own, every(0), track.effect_links[j])
    track.largest, track.peak_factor = in_seats(own, every(-1), track.largest), every(1)
    if model.n_axes:
        note_judge(track, k)
    track.taken |= own
    track.fresh |= own
    if not seat.state[<int>N_COUNTS * N_CLASSES] > 0:
        track.waiting |= own


cdef inline void leave_seat(Track* track, int k, const Model* model) noexcept nogil:
    cdef float* state = track.seats[k].state
    cdef int n_learnt = 2 * (model.n_effects + model.n_covariates)
    if model.in_place:
        write_rows(state, <floats*>&track.now, k, N_FILTER_ROWS)
        write_rows(state + <int>N_FILTER_ROWS * N_CLASSES, <floats*>track.learnt, k, n_learnt)
    track.taken &= ~seat_at(k)
    track.waiting &= ~seat_at(k)


cdef inline void open_track(Track* track, int n_seats) noexcept nogil:
    """Its first `n_seats` have their series, whose times overlap."""
    cdef int k
    track.t, track.taken, track.waiting = INT64_MAX, 0, 0
    for k in range(SEATS):
        if k >= n_seats:
            track.seats[k].first = track.seats[k].end = INT64_MAX
        track.t = min(track.t, track.seats[k].first)
    track.next_change = track.t


cdef inline void change_seats(Track* track, const Model* model) noexcept nogil:
    cdef const Seat* seat
    cdef int64_t any_shift = 0
    cdef int k
    track.next_change = INT64_MAX
    for k in range(SEATS):
        seat = &track.seats[k]
        if seat.first == track.t:
            take_seat(track, k, model)
        elif seat.end == track.t:
            leave_seat(track, k, model)
        if seat.end > track.t:
            track.next_change = min(track.next_change, seat.first if seat.first > track.t else seat.end)
        if track.taken & seat_at(k):
            any_shift = seat.shift
    for k in range(SEATS):
        track.shifts[k] = track.seats[k].shift if track.taken & seat_at(k) else any_shift
