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


cdef inline void store_strip(double* target, vec one, vec two, vec three, vec four) noexcept nogil:
    vstore(target, one)
    vstore(target + LANES, two)
    vstore(target + 2 * LANES, three)
    vstore(target + 3 * LANES, four)


cdef inline int gather_pair(
    const double* matrix, int n, int j, int width, const double* now, const double* mass, const int* ends,
    double negligible, double* row, double* next_row,
) noexcept nogil:
    """Write the numbers that arrive at nodes j and j + 1, and return how many; any further ones would be 0.

    Node i has the probability mass[i], and a row of `width` numbers that are 0 from ends[i] on. Flows from
    the outer nodes are left out where they are negligible. Two nodes at a time share the loads of the rows.
    """
    cdef Py_ssize_t i, k = 0, first = 0, last = n, other = j + 1 < n
    cdef const double* column = matrix + j
    cdef const double* source
    cdef vec x, a0, a1, a2, a3, b0, b1, b2, b3
    cdef double one, two
    while first < n and (
        (fabs(column[first * n]) + fabs(column[first * n + other])) * mass[first] < negligible
    ):
        first += 1
    i = n - 1
    while last > first and (fabs(column[i * n]) + fabs(column[i * n + other])) * mass[i] < negligible:
        last, i = i, i - 1
    while True:
        while first < last and ends[first] <= k:
            first += 1
        if first == last:
            return k
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0)
        for i in range(first, last):
            one, two, source = column[i * n], column[i * n + other], now + i * width + k
            x = vload(source)
            a0, b0 = a0 + one * x, b0 + two * x
            x = vload(source + LANES)
            a1, b1 = a1 + one * x, b1 + two * x
            x = vload(source + 2 * LANES)
            a2, b2 = a2 + one * x, b2 + two * x
            x = vload(source + 3 * LANES)
            a3, b3 = a3 + one * x, b3 + two * x
        store_strip(row + k, a0, a1, a2, a3)
        store_strip(next_row + k, b0, b1, b2, b3)
        k += STRIP
