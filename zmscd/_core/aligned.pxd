# A vector that straddles two cache lines costs two loads, so the kernels' arrays start on a line.
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize

cdef extern from *:
    """
    #ifndef ZMSCD_CACHE_LINE
    #define ZMSCD_CACHE_LINE
    typedef struct __attribute__((aligned(64))) { char unused[64]; } CacheLine;
    #endif
    """
    ctypedef struct CacheLine:  # as a member of a struct: the next member starts a line
        pass


cdef inline void* allocate(list owner, size_t size) except NULL:
    """Return aligned memory, not yet cleared, that lasts as long as `owner`."""
    owner.append(PyBytes_FromStringAndSize(NULL, size + 63))
    return <void*>(<size_t>PyBytes_AS_STRING(owner[len(owner) - 1]) + 63 & ~<size_t>63)
