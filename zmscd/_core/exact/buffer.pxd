# A growing array, for results whose size a kernel learns only as it goes.
from libc.stdint cimport int64_t
from libc.stdlib cimport realloc

cdef struct Buffer:
    double* values
    int64_t size, room


cdef inline double* claim(Buffer* buffer, int64_t size) noexcept nogil:
    """Return room for `size` more numbers, or NULL if memory has run out."""
    cdef int64_t room = buffer.size + size + buffer.size // 2 + 1024
    cdef double* grown
    if buffer.size + size >= buffer.room:
        grown = <double*>realloc(buffer.values, room * sizeof(double))
        if grown == NULL:
            return NULL
        buffer.values, buffer.room = grown, room
    buffer.size += size
    return buffer.values + buffer.size - size
