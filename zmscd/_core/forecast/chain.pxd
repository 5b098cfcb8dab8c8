# The intensity over a horizon as a finite Markov chain: either a row of `Chains`, or the grid of a copula.
from libc.math cimport fabs

from zmscd._core.forecast.copula cimport Copula, copula_transition
from zmscd._core.math.simd cimport LANES, splat, vec, vload, vstore

cdef extern from *:
    enum: STRIP "(4 * LANES)"  # a chain's state has a multiple of this many numbers at each node

cdef struct Chain:
    int n, horizon, family
    double omega, a
    const double* start
    const double* nodes
    const double* matrix  # from, to
    const double* scale  # NULL for 1
    const double* omegas  # for each step; NULL if omega does not vary
    Copula* copula  # NULL for a row of Chains


cdef inline bint can_be_off(const Chain* chain) noexcept nogil:
    return chain.copula == NULL and chain.nodes[0] == 0


cdef inline double omega_at(const Chain* chain, int t) noexcept nogil:
    return chain.omegas[t] if chain.omegas else chain.omega


cdef inline bint same_counts_each_step(const Chain* chain) noexcept nogil:
    return chain.copula == NULL and chain.scale == NULL and chain.omegas == NULL


cdef inline void intensities(const Chain* chain, int t, double* lam) noexcept nogil:
    """Write the intensity at each node at step t, and zeros up to a whole vector."""
    cdef const double* nodes = chain.nodes
    cdef double scale = chain.scale[t] if chain.scale else 1
    cdef int j
    if chain.copula:
        nodes = chain.copula.nodes + <Py_ssize_t>t * chain.copula.width
    vstore(lam + (chain.n - 1) // LANES * LANES, splat(0))
    for j in range(chain.n):
        lam[j] = nodes[j] * scale


cdef inline const double* transition(const Chain* chain, int t) noexcept nogil:
    """The matrix from step t to the next."""
    return copula_transition(chain.copula, t) if chain.copula else chain.matrix


cdef inline void move_weights(const double* matrix, int n, const double* now, double* after) noexcept nogil:
    cdef Py_ssize_t i, j = 0
    cdef vec one, two
    cdef double total
    if n < 2 * LANES:
        for j in range(n):
            total = 0
            for i in range(n):
                total += now[i] * matrix[i * n + j]
            after[j] = total
        return
    while j < n:
        j = min(j, n - 2 * LANES)  # the last columns overlap those before them
        one = two = splat(0)
        for i in range(n):
            if fabs(now[i]) > 1e-200:
                one += now[i] * vload(matrix + i * n + j)
                two += now[i] * vload(matrix + i * n + j + LANES)
        vstore(after + j, one)
        vstore(after + j + LANES, two)
        j += 2 * LANES


cdef inline int gather_row(
    const double* matrix, int n, int j, int width, const double* now, const double* mass, const int* ends,
    double negligible, int* sources, double* row,
) noexcept nogil:
    """Write the numbers that arrive at node j, and return how many; any further ones would be 0.

    Node i has the probability mass[i], and ends[i] numbers in a row of `width`. Negligible flows are
    left out. `sources` is room for n + 1 places.
    """
    cdef Py_ssize_t i, k = 0, count = 0, kept
    cdef const double* source
    cdef double share
    cdef vec one, two, three, four
    for i in range(n):
        sources[count] = i
        count += (fabs(matrix[i * n + j] * mass[i]) > negligible) & (ends[i] > 0)
    while count:
        one = two = three = four = splat(0)
        kept = 0
        for i in range(count):
            share, source = matrix[sources[i] * n + j], now + sources[i] * width + k
            one += share * vload(source)
            two += share * vload(source + LANES)
            three += share * vload(source + 2 * LANES)
            four += share * vload(source + 3 * LANES)
            sources[kept] = sources[i]
            kept += ends[sources[i]] > k + STRIP
        vstore(row + k, one)
        vstore(row + k + LANES, two)
        vstore(row + k + 2 * LANES, three)
        vstore(row + k + 3 * LANES, four)
        k, count = k + STRIP, kept
    return k
