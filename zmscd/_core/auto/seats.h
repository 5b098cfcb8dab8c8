/* A vector of floats has SEATS seats, each for one series under SEAT_LANES classes. */
#ifndef ZMSCD_SEATS_H
#define ZMSCD_SEATS_H

#include <string.h>

#include "auto/floats.h"

#define SEATS (FLOAT_LANES > 8 ? 2 : 1)
#define SEAT_LANES (FLOAT_LANES / SEATS)

typedef unsigned Seats; /* a set of them */

#if FLOAT_LANES > 8
#define ALL_SEATS 0xffffu /* a bit for each lane */
FLOAT_INLINE Seats seat_at(int k) { return 0xffu << 8 * k; }
FLOAT_INLINE Seats seats_where_less(floats a, floats b) { return lanes_where_less(a, b); }
FLOAT_INLINE floats in_seats(Seats seats, floats yes, floats no) { return _mm512_mask_blend_ps(seats, no, yes); }
FLOAT_INLINE floats by_seat(const float *x) { return in_seats(seat_at(1), every(x[1]), every(x[0])); }

FLOAT_INLINE floats look_up(const float *table, floats index) {
    return _mm512_permutexvar_ps(_mm512_cvttps_epi32(index), _mm512_loadu_ps(table));
}

FLOAT_INLINE Seats seats_with_positive(floats x) {
    Seats lanes = seats_where_less(every(0), x);
    return (lanes & seat_at(0) ? seat_at(0) : 0) | (lanes & seat_at(1) ? seat_at(1) : 0);
}
#else
#define ALL_SEATS 1u
FLOAT_INLINE Seats seat_at(int k) { return 1; }
FLOAT_INLINE Seats seats_where_less(floats a, floats b) { return a[0] < b[0]; }
FLOAT_INLINE floats in_seats(Seats seats, floats yes, floats no) { return seats ? yes : no; }
FLOAT_INLINE floats by_seat(const float *x) { return every(x[0]); }
FLOAT_INLINE Seats seats_with_positive(floats x) { return any_positive(x); }
FLOAT_INLINE floats look_up(const float *table, floats index) { return every(table[(int)index[0]]); }
#endif

/* Of a set that is not empty. */
FLOAT_INLINE int is_partial(Seats seats) { return SEATS > 1 && seats != ALL_SEATS; }

/* Take back what has changed outside these seats, in a struct of vectors. */
FLOAT_INLINE void undo_outside(Seats seats, void *now, const void *before, size_t size) {
    for (size_t i = 0; i < size / sizeof(floats) && is_partial(seats); i++)
        ((floats *)now)[i] = in_seats(seats, ((floats *)now)[i], ((const floats *)before)[i]);
}

FLOAT_INLINE float lane_of(const floats *x, int k, int lane) { return ((const float *)x)[k * SEAT_LANES + lane]; }

FLOAT_INLINE void read_seat(floats *to, int k, const float *from) {
    memcpy((float *)to + k * SEAT_LANES, from, SEAT_LANES * sizeof(float));
}

FLOAT_INLINE void write_seat(float *to, const floats *from, int k) {
    memcpy(to, (const float *)from + k * SEAT_LANES, SEAT_LANES * sizeof(float));
}

#endif
