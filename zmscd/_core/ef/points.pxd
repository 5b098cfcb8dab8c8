# The parameters at which the searches stand, one series in each lane. These are the coordinates of
# families/space.pxd with vectors for numbers. A coefficient is its own coordinate, and has no entry here.
from zmscd._core.codes cimport A, EXTRA, FIRST_COEFFICIENT, OMEGA, RHO, SHAPE
from zmscd._core.ef.search cimport Search
from zmscd._core.families.space cimport Space
from zmscd._core.math.simd cimport (
    LANES, only_lanes, splat, vec, vexp, vkeep, vless, vload, vlog, vmask, vmax, vselect, vstore,
)


cdef struct Points:
    vec theta[6]
    vec offset[6]  # these two for the shape and a
    vec least[6]


cdef struct Box:
    double x[6]
    double lower[6]
    double upper[6]


cdef inline void find_coordinates(const Space* space, const double* theta, Box* box) noexcept nogil:
    """`to_solver` and `solver_bounds` of one series, with all the logarithms taken together."""
    cdef double logs[16]
    cdef double sign, offset
    cdef int i
    for i in range(EXTRA):
        sign = -1 if i == OMEGA or i == RHO else 1
        offset = 1 if sign < 0 else space.offset[i] if i == SHAPE or i == A else 0
        logs[3 * i], logs[3 * i + 1] = offset + sign * theta[i], offset + sign * space.lower[i]
        logs[3 * i + 2] = offset + sign * space.upper[i]
    logs[15] = 1
    for i in range(16 // LANES):
        vstore(logs + i * LANES, vlog(vload(logs + i * LANES)))
    for i in range(EXTRA):
        sign = -1 if i == RHO else 1
        box.x[i], box.lower[i] = sign * logs[3 * i], sign * logs[3 * i + 1 + (i == OMEGA)]
        box.upper[i] = sign * logs[3 * i + 2 - (i == OMEGA)]
    i = EXTRA
    box.x[i], box.lower[i], box.upper[i] = theta[i], space.lower[i], space.upper[i]


cdef inline void follow_search(int k, Points* points, const Search* search, int lanes) noexcept nogil:
    """Set the free parameters of these lanes from their coordinates."""
    cdef vmask moved = only_lanes(lanes)
    cdef vec value
    cdef int i
    for i in range(min(k, <int>FIRST_COEFFICIENT)):
        value = search.x[i] if i == EXTRA else vexp(-search.x[i] if i == RHO else search.x[i])
        if i == OMEGA or i == RHO:  # digits below 1e-16 do not matter
            value = 1 - value
        elif i == SHAPE or i == A:
            value = vmax(value - points.offset[i], points.least[i])
        points.theta[i] = vselect(moved & vless(search.lower[i], search.upper[i]), value, points.theta[i])


cdef inline void to_solver_scale(
    int k, const Points* points, Search* search, int lanes, int renewed_lanes,
) noexcept nogil:
    """Take the scores, and renewed informations, to the solver's coordinates, with zeros for what is held."""
    cdef vec* factor = search.work
    cdef vec slope
    cdef vmask active = only_lanes(lanes), renewed = only_lanes(renewed_lanes)
    cdef int i, j
    for i in range(k):
        slope = splat(1)  # the equations are in log μ already
        if i == OMEGA or i == RHO:
            slope = points.theta[i] - 1 if i == OMEGA else 1 - points.theta[i]
        elif i == SHAPE or i == A:
            slope = points.theta[i] + points.offset[i]
        slope = vkeep(vless(search.lower[i], search.upper[i]), slope)
        search.g[i] *= vselect(active, slope, splat(1))
        factor[i] = vselect(renewed, slope, splat(1))
    for i in range(k if renewed_lanes else 0):
        for j in range(k):
            search.H[i * k + j] *= factor[i] * factor[j]
