# A growing array, for results whose size a kernel learns only as it goes.
from libc.stdint cimport int64_t
from libc.stdlib cimport realloc

cdef struct Pile:
    double* values
    int64_t size, room


cdef inline double* claim(Pile* pile, int64_t size) noexcept nogil:
    """Return room for `size` more numbers, or NULL if memory has run out."""
    cdef int64_t room = pile.size + size + pile.size // 2 + 1024
    cdef double* grown
    if pile.size + size >= pile.room:
        grown = <double*>realloc(pile.values, room * sizeof(double))
        if grown == NULL:
            return NULL
        pile.values, pile.room = grown, room
    pile.size += size
    return pile.values + pile.size - size
