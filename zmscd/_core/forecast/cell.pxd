# The distribution of one count: a mass at 0 and, for k >= 1, the sum over components of
# weight·f(k − shift | lam). Small counts are read from a table, which a walk over k extends on demand.
# f is negative binomial with the variance lam·(1 + d) and a d of each component's own, which has closed forms
# (the fast path), or else it is the cell's `general` family.
from libc.math cimport INFINITY, exp, fabs, sqrt
from libc.string cimport memset

from zmscd._core.families cimport negative_binomial
from zmscd._core.families.dispatch cimport f_moments, mixture_run, zero_rates
from zmscd._core.families.interface cimport CountMoments
from zmscd._core.families.modified cimport modify
from zmscd._core.families.table cimport is_negative_binomial
from zmscd._core.forecast.dynamics cimport Dynamics, Intensity
from zmscd._core.math.simd cimport (
    LANES, lanes_of, splat, store_sums, vabs, vec, vexp, vkeep, vlargest, vless, vload, vlog1p, vmax, vramp,
    vselect, vstore, vsum,
)

cdef enum:
    BLOCK = 16  # counts in one stretch of the walk
    TABLE_SIZE = 49152
    GENERAL_TABLE_SIZE = 4096
    CELL_ARRAYS = 6

cdef extern from *:
    const double NEGLIGIBLE "1e-25"

cdef struct Cell:
    int n  # components; a multiple of LANES wherever the walk is used
    double* weight
    double* lam
    double* d
    double* shift  # only read if `shifted`
    double* f  # weight·f(k) at the end of the table
    double* wake  # where f(0) underflows: the count at which the component joins the walk
    double next_wake
    double zero, mean, variance
    double* pmf
    double* cdf
    int filled, limit  # the table's length, and how far it may grow
    int few  # if not 0, only so many components have a weight
    double top  # the largest mean of a component
    bint spent  # the walk has left every component behind
    bint shifted
    bint summed  # a total: the table is given, and the components hold only what lies past it
    bint unmodified, truncated  # ω is 0, or −inf
    bint general  # then `d` holds the family's a, which is the same within a vector of components
    int family
    double a
    # What the components are a quadrature of, to integrate anew far in the tail. NULL for any others.
    const Intensity* intensity
    const Dynamics* dynamics
    double omega


cdef inline Py_ssize_t cell_size(Py_ssize_t capacity) noexcept nogil:
    return CELL_ARRAYS * capacity + 2 * TABLE_SIZE


cdef inline void lay_out_cell(Cell* cell, double* memory, Py_ssize_t capacity) noexcept nogil:
    cell.weight, cell.lam, cell.d = memory, memory + capacity, memory + 2 * capacity
    cell.shift, cell.f, cell.wake = memory + 3 * capacity, memory + 4 * capacity, memory + 5 * capacity
    cell.pmf = memory + CELL_ARRAYS * capacity
    cell.cdf = cell.pmf + TABLE_SIZE


cdef inline void clear(Cell* cell) noexcept nogil:
    cell.n = cell.filled = cell.limit = 0
    cell.zero, cell.few, cell.intensity = 0, 0, NULL
    cell.spent = cell.shifted = cell.summed = False
    cell.unmodified = cell.truncated = True


cdef inline double shift_of(const Cell* cell, int j) noexcept nogil:
    return cell.shift[j] if cell.shifted else 0


cdef inline void set_family(Cell* cell, double a, int family) noexcept nogil:
    cell.a, cell.family, cell.general = a, family, not is_negative_binomial(family)


cdef inline vec mean_of(const Cell* cell, int j, vec* variance) noexcept nogil:
    """The means and the variances of the components from j on."""
    cdef vec lam = vload(cell.lam + j)
    cdef CountMoments f
    if cell.general:
        f = f_moments(vmax(lam, splat(1e-100)), cell.d[j], cell.family)
        variance[0] = f.variance
        return f.mean
    variance[0] = lam * (1 + vload(cell.d + j))
    return lam + vload(cell.shift + j) if cell.shifted else lam


cdef inline void note_omega(Cell* cell, double omega, bint can_be_off) noexcept nogil:
    cell.unmodified &= omega == 0 and not can_be_off
    cell.truncated &= omega == -INFINITY and not can_be_off


cdef inline vec rates_at(Cell* cell, int j, double d0, double d1) noexcept nogil:
    """Return −log f(0) of the components from j on, and set their d = d0 + d1·lam unless d1 is negative."""
    cdef vec lam = vload(cell.lam + j), d = vload(cell.d + j) if d1 < 0 else d0 + d1 * lam
    vstore(cell.d + j, splat(cell.a) if cell.general else d)
    if cell.general:
        zero_rates(cell.lam + j, LANES, cell.a, cell.family, cell.f + j)
        return vkeep(vless(splat(0), lam), vload(cell.f + j))
    if d0 == 0 and d1 == 0:
        return lam
    d = vmax(d, splat(1e-30))
    return lam * vlog1p(d) / d


cdef inline void add_nodes(Cell* cell, int count, double omega, double d0, double d1) noexcept nogil:
    """Make components, with the d of `rates_at`, of the `count` weights and intensities after the last."""
    cdef int j, end = cell.n + count
    cdef vec rate, weight, factor, zero, zeros = splat(0)
    omega = max(omega, -1e200)
    while end % LANES:
        cell.weight[end] = cell.lam[end] = cell.d[end] = 0
        end += 1
    for j from cell.n <= j < end by LANES:
        weight, rate = vload(cell.weight + j), rates_at(cell, j, d0, d1)
        modify(omega, rate, &factor, &zero)
        zeros += weight * vselect(vless(splat(0), rate), zero, splat(1))
        weight = vkeep(vless(splat(0), rate), weight * factor)
        vstore(cell.weight + j, weight)
        vstore(cell.f + j, weight * vexp(-rate))
    cell.n, cell.zero = end, cell.zero + vsum(zeros)


cdef inline void add_components(Cell* cell, int count) noexcept nogil:
    """Take the first `count` weights, intensities, dispersions and shifts as they are."""
    cdef int j
    cell.n, cell.general = count, False
    while cell.n % LANES:
        cell.weight[cell.n] = cell.lam[cell.n] = cell.d[cell.n] = cell.shift[cell.n] = 0
        cell.n += 1
    for j from 0 <= j < cell.n by LANES:
        vstore(cell.f + j, vload(cell.weight + j) * vexp(-rates_at(cell, j, 0, -1)))


cdef inline void finish(Cell* cell) noexcept nogil:
    """Find the moments, and decide how far walking beats the tail formula."""
    cdef int j
    cdef vec lam, weight, gap, variance, first = splat(0), second = splat(0), mass = splat(0), top = splat(0)
    for j from 0 <= j < cell.n by LANES:
        lam, weight = mean_of(cell, j, &variance), vload(cell.weight + j)
        first += weight * lam
        mass += weight
        top = vmax(top, lam)
    cell.mean = max(vsum(first), 0)
    for j from 0 <= j < cell.n by LANES:
        gap = mean_of(cell, j, &variance) - cell.mean
        second += vload(cell.weight + j) * (variance + gap * gap)
    cell.variance = vsum(second)
    if fabs(1 - vsum(mass)) > 1e-14:
        cell.variance += (1 - vsum(mass)) * cell.mean * cell.mean
    cell.variance = max(cell.variance, 0)
    cell.zero = min(max(cell.zero, 0), 1)
    cell.top = vlargest(top)
    cell.next_wake = 0 if cell.top > 500 and not cell.general else INFINITY
    cell.limit = GENERAL_TABLE_SIZE if cell.general else TABLE_SIZE if cell.n > 8 else TABLE_SIZE // 8
    if not cell.mean + 2 * min(sqrt(cell.variance), 10 * cell.mean) < 0.6 * cell.limit:
        cell.limit = 0


cdef inline void wake_components(Cell* cell, double k) noexcept nogil:
    """Start f at k for the components that will soon matter, though their f(0) was too small to hold."""
    cdef int j
    cdef double log_value
    cell.next_wake = INFINITY
    for j in range(cell.n):
        if k == 0:
            cell.wake[j] = INFINITY
            if cell.lam[j] > 500 and fabs(cell.f[j]) < 1e-280 and fabs(cell.weight[j]) > NEGLIGIBLE:
                cell.f[j] = 0
                cell.wake[j] = shift_of(cell, j) + cell.lam[j] - 10 * sqrt(cell.lam[j] * (1 + cell.d[j]))
        elif cell.wake[j] < k + 8 * BLOCK and k > shift_of(cell, j):
            log_value = negative_binomial.log_f(k - shift_of(cell, j), cell.lam[j], cell.d[j])
            if log_value > -600:
                cell.f[j], cell.wake[j] = cell.weight[j] * exp(log_value), INFINITY
        if cell.wake[j] < cell.next_wake:
            cell.next_wake = cell.wake[j]


cdef inline bint walk_few(Cell* cell, double k, const double* inverse, double* pmf) noexcept nogil:
    """`walk_all` for one or two components."""
    cdef int i, last = cell.few - 1
    cdef double shrink = 1 / (1 + cell.d[0]), other_shrink = 1 / (1 + cell.d[last])
    cdef double f = cell.f[0], slope = cell.d[0] * shrink, top = cell.lam[0] * shrink + k * slope
    cdef double other = cell.f[1] if last else 0, other_slope = cell.d[last] * other_shrink
    cdef double other_top = cell.lam[last] * other_shrink + k * other_slope
    if f < NEGLIGIBLE and k > cell.lam[0]:
        f = 0
    if other < NEGLIGIBLE and k > cell.lam[last]:
        other = 0
    for i in range(BLOCK):
        pmf[i] = f + other
        f *= (top + i * slope) * inverse[i]
        other *= (other_top + i * other_slope) * inverse[i]
    cell.f[last] = other
    cell.f[0] = f
    return pmf[0] > 0


cdef inline void add_lanes(const vec* sums, double* pmf) noexcept nogil:
    cdef int i
    for i from 0 <= i < BLOCK by 4:
        store_sums(pmf + i, sums[i], sums[i + 1], sums[i + 2], sums[i + 3])


cdef inline bint walk_all(Cell* cell, double k, const double* inverse, double* pmf) noexcept nogil:
    """Sum f over the components at BLOCK counts from k on, and return whether any still matters."""
    cdef int i, j
    cdef vec sums[BLOCK]
    cdef vec f, lam, slope, top
    cdef bint active = False
    for i in range(BLOCK):
        sums[i] = splat(0)
    for j from 0 <= j < cell.n by LANES:
        f, lam, slope = vload(cell.f + j), vload(cell.lam + j), vload(cell.d + j)
        f = vkeep(vless(splat(NEGLIGIBLE), vabs(f)) | vless(splat(k), lam), f)
        if not lanes_of(vless(splat(0), vabs(f))):
            continue
        active = True
        negative_binomial.ratio_terms(lam, slope, &top, &slope)
        top += k * slope
        for i in range(BLOCK):
            sums[i] += f
            f *= top * inverse[i]
            top += slope
        vstore(cell.f + j, f)
    add_lanes(sums, pmf)
    return active


cdef inline bint walk_shifted(Cell* cell, double k, double* pmf) noexcept nogil:
    """`walk_all` where each component has its own count. Its f waits at f(0) until the shift is reached."""
    cdef int i, j
    cdef vec sums[BLOCK]
    cdef vec f, lam, d, own
    cdef bint active = False
    for i in range(BLOCK):
        sums[i] = splat(0)
    for j from 0 <= j < cell.n by LANES:
        f, lam, d, own = vload(cell.f + j), vload(cell.lam + j), vload(cell.d + j), k - vload(cell.shift + j)
        f = vkeep(vless(splat(NEGLIGIBLE), f) | vless(own, lam), f)
        if vlargest(f) == 0:
            continue
        active = True
        for i in range(BLOCK):
            sums[i] += vkeep(vless(splat(-1), own), f)
            f *= vselect(vless(own, splat(0)), splat(1), (lam + own * d) / ((own + 1) * (1 + d)))
            own += 1
        vstore(cell.f + j, f)
    add_lanes(sums, pmf)
    return active


cdef inline bint walk_general(Cell* cell, double k, double* pmf) noexcept nogil:
    """`walk_all` by the family's own pmf, for a run of components with the same a at a time."""
    cdef double part[BLOCK]
    cdef int i, first = 0, last
    memset(pmf, 0, BLOCK * sizeof(double))
    while first < cell.n:
        last = first + LANES
        while last < cell.n and cell.d[last] == cell.d[first]:
            last += LANES
        mixture_run(
            k, BLOCK, cell.lam + first, cell.weight + first, last - first, cell.d[first], cell.family, part
        )
        for i in range(BLOCK):
            pmf[i] += part[i]
        first = last
    return k <= cell.top or pmf[BLOCK - 1] > NEGLIGIBLE


cdef inline void walk(Cell* cell) noexcept nogil:
    """Add BLOCK counts to the table."""
    cdef double k = cell.filled, least = 0 if cell.truncated else 1e-300
    cdef double total = cell.cdf[cell.filled - 1] if cell.filled else 0
    cdef double* pmf = cell.pmf + cell.filled
    cdef double* cdf = cell.cdf + cell.filled
    cdef double inverse[BLOCK]
    cdef bint active
    cdef int i
    if cell.next_wake < k + 2 * BLOCK:
        wake_components(cell, k)
    for i from 0 <= i < BLOCK by LANES:
        vstore(inverse + i, 1 / (vramp() + (k + i + 1)))
    if cell.general:
        active = walk_general(cell, k, pmf)
    elif cell.shifted:
        active = walk_shifted(cell, k, pmf)
    else:
        active = walk_few(cell, k, inverse, pmf) if cell.few else walk_all(cell, k, inverse, pmf)
    cell.pmf[0] = cell.zero
    for i in range(BLOCK):
        pmf[i] = max(pmf[i], least)
    for i in range(BLOCK):
        total += pmf[i]
        cdf[i] = total
    cell.filled += BLOCK
    cell.spent = not active and cell.next_wake == INFINITY


cdef inline bint tabulated(Cell* cell, double k) noexcept nogil:
    """Extend the table to k if it may go that far."""
    if k >= cell.limit:
        return False
    while cell.filled <= k and not cell.spent:
        walk(cell)
    return k < cell.filled
