# The nodes of the exact filter. They stand for z = u/μ and are one apart in
#     s = B1·asinh(v/v1) + B0·log v,   v = √z.
# The first term follows the information in a count, which is even in v up to about v1. The second is for
# processes that act on log u. Without it a grid may start at s = 0, about which all is even in s.
from libc.math cimport INFINITY, asinh, ceil, exp, floor, fmax, sqrt
from libc.string cimport memset

from zmscd._core.aligned cimport CacheLine
from zmscd._core.math.simd cimport (
    LANES, lane, splat, vec, vexp, vlargest, vload, vlog, vlog1p, vmax, vmin, vramp, vround, vsqrt, vstore,
    vsum,
)

cdef enum:
    MAX_NODES = 1536
    MAX_POINTS = 6144
    PAD = 16  # spare numbers after each array, for whole vectors
    ROW = MAX_NODES + PAD
    BATCH = 64  # points that are deposited together

cdef extern from *:
    enum: BLOCK "(LANES > 4 ? 16 : 8)"  # the filter's rows are a multiple of this long

cdef struct Layout:
    double B1, v1, B0
    double low, high  # the range of log z to cover
    double depth  # how many nats into their tails the quadrature rules must reach
    bint sampled  # fine enough to sample the transition density, where the process has one

cdef struct Grid:
    Layout layout
    double first  # s at the lower edge: node j is at first + j + ½
    int size
    double thinning  # below 1 where it had to be coarser than was asked for
    double needed_low, needed_high  # deposits outside this range of z may be left out
    CacheLine boundary
    double z[ROW]
    double log_z[ROW]
    double width[ROW]  # d log z / ds

cdef struct Rule:
    # A quadrature rule for a positive variable, with x ascending.
    int size
    double x[MAX_POINTS + PAD]
    double w[MAX_POINTS + PAD]


cdef inline double position(const Layout* layout, double log_z) noexcept nogil:
    return layout.B1 * asinh(exp(0.5 * log_z) / layout.v1) + 0.5 * layout.B0 * log_z


cdef inline double span(const Layout* layout) noexcept nogil:
    return position(layout, layout.high) - position(layout, layout.low)


cdef inline double node_density(const Layout* layout, double log_z) noexcept nogil:
    """ds / d log z."""
    return 0.5 * (layout.B1 / sqrt(1 + layout.v1 * layout.v1 * exp(-log_z)) + layout.B0)


cdef inline vec vposition(const Layout* layout, vec z) noexcept nogil:
    cdef vec square = z * (1 / (layout.v1 * layout.v1))
    cdef vec s = layout.B1 * vlog(vsqrt(square) + vsqrt(1 + square))
    if layout.B0 > 0:
        s += 0.5 * layout.B0 * vlog(z)
    return s


cdef inline void lay_out(Grid* grid, const Layout* wanted, int margin, int spare) noexcept nogil:
    """Cover the range and `margin` more nodes at each end; with `spare` others they fill whole blocks."""
    cdef Layout* layout = &grid.layout
    cdef double count = span(wanted), room = MAX_NODES - BLOCK - 2 * margin
    cdef int j, _iteration
    cdef vec s, y, ratio, root, move
    layout[0] = wanted[0]
    grid.needed_low, grid.needed_high = 0, INFINITY
    grid.thinning = room / count if count > room else 1
    layout.B1 *= grid.thinning
    layout.B0 *= grid.thinning
    grid.first = floor(position(layout, layout.low) + 0.5) - margin
    if layout.B0 == 0:
        grid.first = fmax(grid.first, 0)
    count = ceil(position(layout, layout.high) - 0.5) + margin - grid.first
    j = <int>count if 1 <= count <= MAX_NODES - 1 else 1
    grid.size = (j + spare + BLOCK - 1) // BLOCK * BLOCK - spare
    for j from 0 <= j < grid.size by LANES:
        s = vramp() + (grid.first + j + 0.5)
        if layout.B0 == 0:
            root = vexp(s * (1 / layout.B1))
            y = vlog(0.5 * layout.v1 * (root - 1 / root))
        else:
            # s is convex in y = log v, so Newton's method comes down to the root from anywhere.
            y = vmin(s * (1 / layout.B0), splat(0.5 * (layout.high if j == 0 else grid.log_z[j - 1])))
            for _iteration in range(100):
                ratio = vexp(y) * (1 / layout.v1)
                root = vsqrt(1 + ratio * ratio)
                move = layout.B1 * vlog1p(ratio + ratio * ratio / (1 + root)) + layout.B0 * y - s
                move /= layout.B1 * ratio / root + layout.B0
                y -= move
                if vlargest(move * move) < 1e-15:
                    break
        ratio = vexp(y) * (1 / layout.v1)
        vstore(grid.log_z + j, 2 * y)
        vstore(grid.z + j, vexp(2 * y))
        vstore(grid.width + j, 2 / (layout.B1 * ratio / vsqrt(1 + ratio * ratio) + layout.B0))


cdef inline double root_spacing(const Grid* grid) noexcept nogil:
    """The least distance between nodes in √z."""
    return 0.5 * grid.width[0] * sqrt(grid.z[0])


cdef inline double log_spacing(const Grid* grid) noexcept nogil:
    """The least distance between nodes in log z."""
    return grid.width[grid.size - 1]


# A distribution with atoms or poles cannot be sampled at the nodes. Its mass is spread over them by cubic
# B-splines onto a heap (node j is heap[j + 2]), and `sharpen` takes the spread out again, up to the fifth
# moment.

cdef inline void deposit_at(
    const double* positions, const double* weights, int n, double mass, double* heap,
) noexcept nogil:
    """Add at most BATCH points, a whole number of vectors."""
    cdef double parts[4][BATCH]
    cdef double wholes[BATCH]
    cdef int cells[BATCH]
    cdef vec cell, f, g, w
    cdef int i, j
    for i from 0 <= i < n by LANES:
        cell = vround(vload(positions + i) - 0.5)
        f = vload(positions + i) - cell
        g = 1 - f
        w = vload(weights + i) * (mass / 6)
        vstore(wholes + i, cell)
        vstore(parts[0] + i, w * g * g * g)
        vstore(parts[1] + i, w * (4 - f * f * (6 - 3 * f)))
        vstore(parts[2] + i, w * (4 - g * g * (6 - 3 * g)))
        vstore(parts[3] + i, w * f * f * f)
    for i in range(n):
        cells[i] = <int>wholes[i]
    # A number at a time: the processor stalls on a vector that overlaps one that it has just stored.
    for i in range(n):
        for j in range(4):
            (<volatile double*>heap)[cells[i] + j] += parts[j][i]


cdef inline void deposit(
    const Grid* grid, const Rule* rule, double shift, double factor, double mass, double* heap,
) noexcept nogil:
    """Add `mass` times the distribution of shift + factor·x."""
    cdef double positions[BATCH]
    cdef double top = grid.size + 0.5
    cdef vec s, beyond = splat(0)
    cdef int i, j, n = 0, end = 0
    for i from 0 <= i < rule.size by LANES:
        if shift + factor * rule.x[i + LANES - 1] < grid.needed_low:
            continue
        if shift + factor * rule.x[i] > grid.needed_high:
            break
        s = vposition(&grid.layout, shift + factor * vload(rule.x + i)) - (grid.first - 0.5)
        if lane(s, 0) >= top:
            for j from i <= j < rule.size by LANES:
                beyond += vload(rule.w + j)
            heap[grid.size] += mass * vsum(beyond) / 24
            heap[grid.size + 1] += mass * vsum(beyond) * 23 / 24
            break
        if n == BATCH:
            deposit_at(positions, rule.w + end - n, n, mass, heap)
            n = 0
        vstore(positions + n, vmin(vmax(s, splat(0.5)), splat(top)))
        n, end = n + LANES, i + LANES
    deposit_at(positions, rule.w + end - n, n, mass, heap)


cdef inline void sharpen(const Grid* grid, double* heap, double* weights) noexcept nogil:
    """Turn the heap into weights on the nodes, and empty it. Both ends are mirrors, so no mass is lost."""
    cdef int j, n = grid.size
    for j in range(2):
        heap[2 + j] += heap[1 - j]
        heap[1 - j] = heap[2 + j]
        heap[n + 1 - j] += heap[n + 2 + j]
        heap[n + 2 + j] = heap[n + 1 - j]
    for j from 0 <= j < n by LANES:
        vstore(
            weights + j,
            (181. / 120) * vload(heap + j + 2) - (17. / 60) * (vload(heap + j + 1) + vload(heap + j + 3))
            + (7. / 240) * (vload(heap + j) + vload(heap + j + 4)),
        )
    memset(heap, 0, (n + 4) * sizeof(double))
