# The table of total.pxd in single precision, over the nodes that matter. It settles nearly all quantiles, in
# half the time. A vector holds FLOAT_LANES nodes, and has a run of memory with an entry for each sum.
from libc.math cimport fabs
from libc.string cimport memcpy, memset

from zmscd._core.auto.floats cimport FLOAT_LANES, every, floats, flush_subnormals, restore_subnormals
from zmscd._core.forecast.chain cimport (
    Chain, intensities, move_weights, omega_at, same_counts_each_step, transition,
)
from zmscd._core.forecast.total_work cimport MAX_RANGE, Work, tabulate
from zmscd._core.math.simd cimport LANES, splat, vload, vmax

cdef enum:
    SUMS = 8  # at a time; a table's size is a multiple of it
    MOST_VECTORS = 64
    RUN = MAX_RANGE + SUMS  # the entries of a vector of nodes, after SUMS zeros

cdef struct Window:
    int first, n, vectors  # the nodes that are followed
    floats* now
    floats* after
    floats* pmf
    floats* matrix  # by vector of targets, then source
    int places[MOST_VECTORS * 8]  # of each node's first number in `now` and `after`
    int lengths[MOST_VECTORS]  # of each vector's pmf
    int sources[MOST_VECTORS][2]  # the range of nodes from which a vector is reached


cdef inline bint open_window(
    Window* window, const Chain* chain, Work* work, double negligible
) noexcept nogil:
    """Leave out end nodes that hold less than `negligible` at any step. `work.mass` gets each node's most."""
    cdef int j, first = 0, last = chain.n, n = chain.n
    cdef double* peak = work.mass
    cdef double lost = 0
    memcpy(work.next_mass, chain.start, n * sizeof(double))
    for j in range(n):
        peak[j] = fabs(chain.start[j])
    for _ in range(0 if chain.copula else chain.horizon - 1):  # a copula's weights are the same at every step
        move_weights(chain.matrix, n, work.next_mass, work.mean)
        for j in range(n):
            work.next_mass[j], peak[j] = work.mean[j], max(peak[j], fabs(work.mean[j]))
    while last > first + 1 and lost + min(peak[first], peak[last - 1]) < negligible:
        lost += min(peak[first], peak[last - 1])
        if peak[first] < peak[last - 1]:
            first += 1
        else:
            last -= 1
    window.first, window.n, window.vectors = first, last - first, (last - first - 1) // FLOAT_LANES + 1
    window.now, window.after = <floats*>work.now + <int>SUMS, <floats*>work.after + <int>SUMS
    window.pmf = <floats*>work.pmf
    window.matrix = window.pmf + window.vectors * MAX_RANGE
    return window.vectors <= MOST_VECTORS


cdef inline void load_matrix(Window* window, const double* matrix, int n) noexcept nogil:
    cdef const double* row
    cdef float* out
    cdef bint reached
    cdef int v, i, j, lanes, first, last
    for v in range(window.vectors):
        lanes, first, last = min(window.n - v * FLOAT_LANES, <int>FLOAT_LANES), window.n, 0
        out = <float*>(window.matrix + v * window.n)
        memset(out, 0, window.n * sizeof(floats))
        for i in range(window.n):
            row, reached = matrix + (window.first + i) * n + window.first + v * FLOAT_LANES, False
            for j in range(lanes):
                out[i * FLOAT_LANES + j] = row[j]
                reached |= fabs(row[j]) > 1e-9
            if reached:
                first, last = min(first, i), i + 1
        window.sources[v][0], window.sources[v][1] = first, last


cdef inline void load_pmfs(
    Window* window, const Chain* chain, Work* work, int t, int size, double least, const double* inverse,
) noexcept nogil:
    cdef double lam[8]
    cdef double mass[8]
    cdef double pmf[MAX_RANGE * 8]
    cdef int lengths[8]
    cdef float* out
    cdef int v, j, k, part, node, longest
    intensities(chain, t, work.lam)
    for v in range(window.vectors):
        out, longest = <float*>(window.pmf + v * MAX_RANGE), 0
        for j in range(8):
            node = v * FLOAT_LANES + j
            lam[j] = work.lam[window.first + node] if node < window.n and j < FLOAT_LANES else 0
            mass[j] = work.mass[window.first + node] if lam[j] else 0
        for part from 0 <= part < FLOAT_LANES by LANES:
            lengths[part] = tabulate(
                chain, lam + part, omega_at(chain, t), size,
                splat(least) / vmax(vload(mass + part), splat(least)),
                inverse, pmf + part * size,
            )
            longest = max(longest, lengths[part])
        for part from 0 <= part < FLOAT_LANES by LANES:
            for k in range(lengths[part], longest):
                memset(pmf + part * size + k * LANES, 0, LANES * sizeof(double))
            for k in range(longest):
                for j in range(min(<int>LANES, <int>FLOAT_LANES)):
                    out[k * FLOAT_LANES + part + j] = pmf[part * size + k * LANES + j]
        window.lengths[v] = longest


cdef inline void move_sums(const Window* window, Py_ssize_t end) noexcept nogil:
    """Take a step of the chain, from `now` to `after`."""
    cdef floats sums[SUMS]
    cdef floats weights
    cdef const float* source
    cdef Py_ssize_t v, k, i, c
    for v in range(window.vectors):
        for k from 0 <= k < end by SUMS:
            for c in range(SUMS):
                sums[c] = every(0)
            for i in range(window.sources[v][0], window.sources[v][1]):
                source = <const float*>(window.now + k) + window.places[i]
                weights = window.matrix[v * window.n + i]
                for c in range(SUMS):
                    sums[c] += source[c * FLOAT_LANES] * weights
            for c in range(SUMS):
                window.after[v * RUN + k + c] = sums[c]


cdef inline int add_counts(const Window* window, int end, int size, double negligible) noexcept nogil:
    """Add a step's count to the sums, from `after` to `now`, and return where they now end."""
    cdef floats sums[SUMS]
    cdef floats chance, total
    cdef const floats* source
    cdef Py_ssize_t v, k, i, c, reach = 0, last = 0
    cdef float mass
    for v in range(window.vectors):
        memset(window.after + v * RUN + end, 0, SUMS * sizeof(floats))
        reach = min(max(reach, end + window.lengths[v] - 1), size)
    for k from 0 <= k < reach by SUMS:
        total = every(0)
        for v in range(window.vectors):
            for c in range(SUMS):
                sums[c] = every(0)
            for i in range(max(k - end + 1, 0), min(window.lengths[v], k + SUMS)):
                source, chance = window.after + v * RUN + k - i, window.pmf[v * MAX_RANGE + i]
                for c in range(SUMS):
                    sums[c] += chance * source[c]
            for c in range(SUMS):
                window.now[v * RUN + k + c] = sums[c]
                total += sums[c]
        mass = 0
        for c in range(FLOAT_LANES if k >= end else 0):
            mass += fabs((<const float*>&total)[c])
        if k < end or mass > negligible:
            last = k
    return last + SUMS


cdef inline bint add_rough_table(
    const Chain* chain, Work* work, int size, double negligible, double* table,
) noexcept nogil:
    """Add P(sum = k) for k < size, losing about `negligible` at each step. Fail on too many nodes."""
    cdef double inverse[MAX_RANGE]
    cdef Window window
    cdef int t, v, j, k, end = SUMS
    cdef unsigned mode
    if not open_window(&window, chain, work, 0.5 * negligible):
        return False
    for k in range(1, size):
        inverse[k] = 1. / k
    for v in range(window.vectors):
        memset(window.after + v * RUN - <int>SUMS, 0, 2 * SUMS * sizeof(floats))
    for j in range(window.n):
        window.places[j] = j // FLOAT_LANES * FLOAT_LANES * RUN + j % FLOAT_LANES
        (<float*>window.after)[window.places[j]] = chain.start[window.first + j]
    mode = flush_subnormals()
    for t in range(chain.horizon):
        if work.stop[0]:
            break
        if t == 1 or t and chain.copula and chain.copula.r[t - 1] != chain.copula.r[t - 2]:
            load_matrix(&window, transition(chain, t - 1), chain.n)
        if t:
            move_sums(&window, end)
        if t == 0 or not same_counts_each_step(chain):
            load_pmfs(&window, chain, work, t, size, 0.2 * negligible / window.n, inverse)
        end = add_counts(&window, end, size, 0.05 * negligible)
    restore_subnormals(mode)
    for v in range(window.vectors):
        for k in range(end):
            for j in range(FLOAT_LANES):
                table[k] += (<const float*>(window.now + v * RUN + k))[j]
    return True
