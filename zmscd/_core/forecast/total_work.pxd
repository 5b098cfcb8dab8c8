# What the tables of a total share: their memory, and the pmfs of one step's count at the nodes.
from zmscd._core.families cimport negative_binomial
from zmscd._core.families.dispatch cimport Dispersion, log_f_block, rough_dispersion, zero_rates
from zmscd._core.families.interface cimport Terms
from zmscd._core.families.modified cimport modify
from zmscd._core.families.table cimport is_negative_binomial
from zmscd._core.forecast.chain cimport Chain
from zmscd._core.math.simd cimport LANES, splat, vec, vexp, vkeep, vlargest, vless, vload, vselect, vstore

cdef enum:
    MAX_RANGE = 512

cdef struct Work:
    double* now  # a row of numbers for each node
    double* after
    double* pmf  # of one step's count, by vector of nodes, count and lane
    double* mass  # the probability in a node's row
    double* next_mass
    double* lam
    double* mean  # of one step's count, and its second moment
    double* square
    int* ends  # how many numbers a node's row has
    int* next_ends
    int* lengths  # of the pmf
    const int* stop


cdef inline Py_ssize_t work_size(Py_ssize_t nodes) noexcept nogil:
    return (3 * MAX_RANGE + 8) * (nodes + 16)


cdef inline Work lay_out_work(double* memory, Py_ssize_t nodes, const int* stop) noexcept nogil:
    cdef Py_ssize_t n = (nodes // 8 + 1) * 8
    cdef double* rest
    cdef int* places
    memory = <double*>((<size_t>memory + 63) // 64 * 64)
    rest = memory + 3 * MAX_RANGE * n
    places = <int*>(rest + 5 * n)
    return Work(
        memory, memory + MAX_RANGE * n, memory + 2 * MAX_RANGE * n,
        rest, rest + n, rest + 2 * n, rest + 3 * n,
        rest + 4 * n, places, places + n, places + 2 * n, stop,
    )


cdef inline int tabulate(
    const Chain* chain, const double* lam, double omega, int size, vec least, const double* inverse,
    double* pmf,
) noexcept nogil:
    """Write the pmfs of a vector of nodes until less than `least` is left of each; return their length."""
    cdef Dispersion dispersion = rough_dispersion(chain.a, chain.family)
    cdef bint recurrent = is_negative_binomial(chain.family)  # the fast path
    cdef vec mean = vload(lam), rate = mean, weight, zero, f, top, slope, before
    cdef double largest = vlargest(mean)
    cdef int k
    if chain.a != 0 or not recurrent:
        zero_rates(lam, LANES, chain.a, chain.family, pmf)
        rate = vload(pmf)
    modify(max(omega, -1e200), rate, &weight, &zero)
    weight = vkeep(vless(splat(0), mean), weight)
    vstore(pmf, vselect(vless(splat(0), mean), zero, splat(1)))
    negative_binomial.ratio_terms(mean, dispersion.d0 + dispersion.d1 * mean, &top, &slope)
    f = weight * vexp(-rate)
    for k in range(1, size):
        before = f
        if recurrent:
            f *= top * inverse[k]
            top += slope
        else:
            log_f_block(k, lam, LANES, chain.a, chain.family, Terms(&pmf[k * LANES], NULL, NULL))
            f = weight * vexp(vload(pmf + k * LANES))
        if k % 4 == 0:
            f = vkeep(vless(splat(1e-100), f) | vless(splat(k), mean), f)
            # What is left is about a geometric series.
            if k > largest and vlargest(f * before - least * (before - f)) <= 0:
                return k
        vstore(pmf + k * LANES, vkeep(vless(splat(1e-100), f), f))
    return size
