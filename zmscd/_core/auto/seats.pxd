# What one seat computes must not depend on the other, not even in its rounding. So a stage that only some
# seats need runs on the whole vector, and is then undone for the rest.
from zmscd._core.auto.floats cimport floats

cdef extern from "auto/seats.h" nogil:
    enum: SEATS, SEAT_LANES
    ctypedef unsigned Seats
    const Seats ALL_SEATS
    Seats seat_at(int k)
    Seats seats_where_less(floats a, floats b)  # for vectors with one value in each seat
    Seats seats_with_positive(floats x)  # in any lane
    floats in_seats(Seats seats, floats yes, floats no)
    floats by_seat(const float* values)
    floats look_up(const float* table, floats index)  # among 16 entries, by one index in each seat
    bint is_partial(Seats seats)
    void undo_outside(Seats seats, void* now, const void* before, size_t size)
    float lane_of(const floats* x, int k, int lane)
    void read_seat(floats* target, int k, const float* source)
    void write_seat(float* target, const floats* source, int k)
