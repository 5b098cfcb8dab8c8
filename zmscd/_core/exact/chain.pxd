# A process on a grid: the finite Markov chain that the filter runs on.
# If the series can switch off, node 0 is z = 0 and stands for "off", here as in forecasts and saved states.
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from zmscd._core.aligned cimport CacheLine
from zmscd._core.codes cimport MU
from zmscd._core.exact.series cimport Series
from zmscd._core.exact.transitions cimport prepare_step, stationary_weights
from zmscd._core.math.grid cimport BLOCK, ROW, Grid, Layout, lay_out
from zmscd._core.math.simd cimport LANES, splat, vec, vload, vstore
from zmscd._core.processes.interface cimport Row, Step
from zmscd._core.processes.table cimport transition_of

cdef struct Chain:
    Grid grid
    Step step
    Row row
    int off, size
    double leave, resume  # the chances of switching off and on again
    CacheLine boundary
    double z[ROW]
    double log_z[ROW]
    double stationary[ROW]  # on the grid alone
    double scratch[ROW]
    double* T  # size by size; a row is built when mass first reaches it
    char built[ROW]
    int first_row[ROW]  # for each block of columns, the rows that have anything in it
    int last_row[ROW]


cdef inline void place_nodes(Chain* chain, const Layout* layout, int margin, bint off) noexcept nogil:
    lay_out(&chain.grid, layout, margin, off)
    chain.off, chain.size = off, chain.grid.size + off
    chain.z[0], chain.log_z[0] = 0, -700
    memcpy(chain.z + off, chain.grid.z, chain.grid.size * sizeof(double))
    memcpy(chain.log_z + off, chain.grid.log_z, chain.grid.size * sizeof(double))


cdef inline void set_process(
    Chain* chain, int process, const double* theta, const double* switch,
) noexcept nogil:
    """Rows of T that were built before stay as they are, until `forget_rows`."""
    chain.leave, chain.resume = switch[0], switch[1]
    chain.row = transition_of(process).row
    stationary_weights(&chain.step, process, theta, &chain.grid, chain.stationary)
    prepare_step(&chain.step, process, theta, &chain.grid)


cdef inline double matrix_cost(const Chain* chain) noexcept nogil:
    """The work of building T, in deposited cells. Limits on work use it so that results ignore the clock."""
    return chain.size * chain.size * (0.1 if chain.grid.layout.sampled else 1)


cdef inline void forget_rows(Chain* chain) noexcept nogil:
    cdef int block
    memset(chain.built, 0, chain.size)
    for block in range(chain.size // BLOCK):
        chain.first_row[block], chain.last_row[block] = chain.size, 0


cdef inline void mix_with_off(const Chain* chain, double off, const double* on, double* out) noexcept nogil:
    cdef int j
    for j in range(chain.grid.size):
        out[j + chain.off] = (1 - off) * on[j]
    if chain.off:
        out[0] = off


cdef inline void row_from(Chain* chain, double z, double* row) noexcept nogil:
    if chain.off and z == 0:
        mix_with_off(chain, 1 - chain.resume, chain.stationary, row)
    else:
        chain.row(&chain.step, z if z > 1e-200 else 1e-200, chain.scratch)
        mix_with_off(chain, chain.leave, chain.scratch, row)


cdef inline void need_columns(Chain* chain, int first, int last) noexcept nogil:
    """Let the next rows be right in these columns only. A deposit reaches four nodes to each side."""
    first, last = first - chain.off - 5, last - chain.off + 4
    chain.grid.needed_low = chain.grid.z[first] if first > 0 else 0
    chain.grid.needed_high = chain.grid.z[last] if last < chain.grid.size - 1 else INFINITY


cdef inline void build_row(Chain* chain, int i) noexcept nogil:
    cdef double* row = chain.T + i * chain.size
    cdef int first = 0, last = chain.size, block
    row_from(chain, chain.z[i], row)
    chain.built[i] = True
    while first < last and row[first] == 0:
        first += 1
    while first < last and row[last - 1] == 0:
        last -= 1
    for block in range(first // BLOCK, (last + BLOCK - 1) // BLOCK):
        chain.first_row[block] = min(chain.first_row[block], i & ~3)
        chain.last_row[block] = max(chain.last_row[block], (i | 3) + 1)


cdef inline void first_weights(
    Chain* chain, const Series* series, const double* theta, double* weights,
) noexcept nogil:
    """The weights at the series' first step."""
    cdef double row[ROW]
    cdef double off
    cdef int64_t i
    cdef int j
    if series.n_before == 0:
        off = chain.leave / (chain.leave + chain.resume) if chain.off else 0
        mix_with_off(chain, off, chain.stationary, weights)
        return
    memset(weights, 0, chain.size * sizeof(double))
    for i in range(series.n_before):
        row_from(chain, series.u_before[i] / theta[<int>MU], row)
        for j in range(chain.size):
            weights[j] += series.w_before[i] * row[j]


cdef inline void predict(
    Chain* chain, const double* alpha, int first, int last, double* weights,
) noexcept nogil:
    """weights = alpha·T, where alpha is 0 outside [first, last), both multiples of 4."""
    cdef int i, j, block, size = chain.size
    cdef const double* T
    cdef vec a0, a1, a2, a3, b0, b1, b2, b3
    for i in range(first, last, 4):
        if not chain.built[i]:
            for j in range(i, i + 4):
                build_row(chain, j)
    for j from 0 <= j < size by 2 * LANES:
        block = j // BLOCK
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0)
        for i in range(max(first, chain.first_row[block]), min(last, chain.last_row[block]), 4):
            T = chain.T + i * size + j
            a0 += alpha[i] * vload(T)
            b0 += alpha[i] * vload(T + LANES)
            a1 += alpha[i + 1] * vload(T + size)
            b1 += alpha[i + 1] * vload(T + size + LANES)
            a2 += alpha[i + 2] * vload(T + 2 * size)
            b2 += alpha[i + 2] * vload(T + 2 * size + LANES)
            a3 += alpha[i + 3] * vload(T + 3 * size)
            b3 += alpha[i + 3] * vload(T + 3 * size + LANES)
        vstore(weights + j, (a0 + a1) + (a2 + a3))
        vstore(weights + j + LANES, (b0 + b1) + (b2 + b3))
