# A vector that straddles two cache lines costs two loads, so the kernels' arrays start on a line.
cdef extern from *:
    """
    #ifndef ZMSCD_CACHE_LINE
    #define ZMSCD_CACHE_LINE
    #ifdef __GNUC__
    typedef struct __attribute__((aligned(64))) { char unused[64]; } CacheLine;
    #else
    typedef struct { char unused[64]; } CacheLine;
    #endif
    #endif
    """
    ctypedef struct CacheLine:  # as a member of a struct: the next member starts a line
        pass


cdef inline void* allocate(list owner, size_t size) except NULL:
    """Return aligned memory that lasts as long as `owner`."""
    from numpy import empty
    cdef unsigned char[::1] memory = empty(size + 64, dtype="uint8")
    owner.append(memory)
    return <void*>(<size_t>&memory[63] & ~<size_t>63)
