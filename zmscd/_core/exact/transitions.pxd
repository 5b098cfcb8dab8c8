# A process on a grid of z = u/μ: its stationary weights, and the preparation of its steps.
from libc.math cimport log
from libc.string cimport memcpy

from zmscd._core.codes cimport EXTRA, GAMMA_PAR, MU, RHO
from zmscd._core.math.grid cimport Grid, root_spacing
from zmscd._core.math.rules cimport gamma_rule, vdensity
from zmscd._core.math.simd cimport LANES, vec, vexpm1, vload, vstore
from zmscd._core.processes.interface cimport Step, spread
from zmscd._core.processes.stationary cimport Stationary, log_density, stationary_of
from zmscd._core.processes.table cimport transition_of


cdef inline Stationary relative_stationary(int process, const double* theta) noexcept nogil:
    """The stationary distribution of z = u/μ."""
    cdef double relative[6]
    memcpy(relative, theta, sizeof(relative))
    relative[<int>MU] = 1
    return stationary_of(process, relative)


cdef inline double mode_of(const Stationary* stationary) noexcept nogil:
    """The mode of log z."""
    return stationary.location + (0 if stationary.lognormal else stationary.q * log(stationary.p))


cdef inline void prepare_step(
    Step* step, int process, const double* theta, Grid* grid,
) noexcept nogil:
    step.grid, step.extra = grid, theta[<int>EXTRA]
    step.stationary = relative_stationary(process, theta)
    # Several distributions are only limits at ρ = 0.
    step.rho = theta[<int>RHO] + 1e-8 * (1 - theta[<int>RHO])
    if transition_of(process).prepare != NULL:
        transition_of(process).prepare(step)


cdef inline void stationary_weights(
    Step* step, int process, const double* theta, Grid* grid, double* weights,
) noexcept nogil:
    """This takes the step's rules for its own, so call it before `prepare_step`."""
    cdef Stationary stationary = relative_stationary(process, theta)
    cdef double rest = 1, mode = mode_of(&stationary), peak = log_density(&stationary, mode)
    cdef vec distance
    cdef int j
    if not transition_of(process).acts_on_log:
        step.grid = grid
        gamma_rule(&step.one, stationary.p, stationary.p, root_spacing(grid), grid.layout.depth)
        spread(step, &step.one, 0, 1, weights)
        return
    for j from 0 <= j < grid.size by LANES:
        distance = vload(grid.log_z + j) - mode
        if stationary.lognormal:
            distance = distance * distance * (0.5 / (stationary.sdlog * stationary.sdlog))
        else:
            distance = stationary.p * (vexpm1(distance * (1 / stationary.q)) - distance * (1 / stationary.q))
        vstore(weights + j, vload(grid.width + j) * vdensity(peak - distance))
    for j in range(grid.size):
        rest -= weights[j]
    if process == GAMMA_PAR and rest > 1e-7:
        weights[0] += rest
