# log z is a Gaussian AR(1). Its density is smooth, so it is sampled at the nodes unless it is far too narrow.
from libc.math cimport M_SQRT1_2, erfc, exp, fmax, fmin, log, sqrt
from libc.string cimport memset

from zmscd._core.math.draws cimport Random, normal
from zmscd._core.math.grid cimport MAX_POINTS, Grid, log_spacing
from zmscd._core.math.rules cimport pad, point_count, vdensity
from zmscd._core.math.simd cimport LANES, splat, vec, vexp, vload, vramp, vstore, vsum
from zmscd._core.math.special cimport HALF_LOG_2PI
from zmscd._core.processes.interface cimport Step, Transition, spread
from zmscd._core.processes.stationary cimport Stationary


cdef inline double step_sd(const Step* step) noexcept nogil:
    return step.stationary.sdlog * sqrt(1 - step.rho * step.rho)


cdef inline double reach(const Step* step) noexcept nogil:
    """How many standard deviations a step may go. Each grade allows more, so a longer jump is noticed."""
    return sqrt(fmin(40 * (step.grid.layout.depth - 23), 640))


cdef inline void prepare(Step* step) noexcept nogil:
    cdef double sd = step_sd(step), far = reach(step)
    cdef double spacing = fmax(fmin(0.9, log_spacing(step.grid) / sd), 2 * far / (MAX_POINTS - 4))
    cdef vec distance
    cdef int i
    if step.grid.layout.sampled:
        return
    step.one.size = point_count(2 * far / spacing + 1)
    for i from 0 <= i < step.one.size by LANES:
        distance = spacing * (vramp() + i) - far
        vstore(step.one.x + i, vexp(sd * distance))
        vstore(step.one.w + i, spacing * vdensity(-0.5 * distance * distance - HALF_LOG_2PI))
    pad(&step.one)


cdef inline double tail(double distance) noexcept nogil:
    return 0.5 * erfc(M_SQRT1_2 * distance) if distance < 6.5 else 0


cdef inline void row(Step* step, double z, double* weights) noexcept nogil:
    cdef const Grid* grid = step.grid
    cdef double centre = step.stationary.location + step.rho * (log(z) - step.stationary.location)
    cdef double precision = 1 / step_sd(step), far = reach(step) / precision
    cdef int j, last = grid.size - 1
    cdef double below, above, inside
    cdef vec distance, total = splat(0)
    if not grid.layout.sampled:
        spread(step, &step.one, 0, exp(centre), weights)
        return
    memset(weights, 0, grid.size * sizeof(double))
    for j from 0 <= j < grid.size by LANES:
        if grid.log_z[j] > centre + far:
            break
        if grid.log_z[j + LANES - 1] > centre - far:
            distance = (vload(grid.log_z + j) - centre) * precision
            vstore(
                weights + j,
                precision * vload(grid.width + j) * vdensity(-0.5 * distance * distance - HALF_LOG_2PI),
            )
            total += vload(weights + j)
    below = tail((centre - grid.log_z[0] + 0.5 * grid.width[0]) * precision)
    above = tail((grid.log_z[last] + 0.5 * grid.width[last] - centre) * precision)
    # An error in the row's sum would add up over the steps, where the others mostly cancel.
    inside = fmax(1 - below - above, 0) / (vsum(total) + 1e-100)
    for j from 0 <= j < grid.size by LANES:
        vstore(weights + j, inside * vload(weights + j))
    weights[0] += below
    weights[last] += above


cdef inline double draw(
    Random* rng, const Stationary* stationary, double rho, double extra, double x,
) noexcept nogil:
    cdef double centre = stationary.location + rho * (x - stationary.location)
    return centre + stationary.sdlog * sqrt(1 - rho * rho) * normal(rng)


cdef inline void describe(Transition* transition) noexcept nogil:
    transition.prepare = prepare
    transition.row = row
    transition.acts_on_log = transition.draws_in_logs = True
