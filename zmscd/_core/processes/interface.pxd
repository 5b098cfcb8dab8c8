# What a process provides. Its file has
#     prepare(step)           builds quadrature rules from the parameters; it may be left out
#     row(step, z, weights)   the weights on the grid of the next z = u/μ, from one value of z
#     draw(rng, stationary, rho, extra, state)   an exact draw of the next state, for rho > 0
#     describe(transition)    fills in a Transition; what it leaves is NULL or False
from libc.math cimport INFINITY, fmax, fmin, log
from libc.string cimport memset

from zmscd._core.math.draws cimport Random
from zmscd._core.math.grid cimport ROW, Grid, Layout, Rule, deposit, lay_out, sharpen
from zmscd._core.math.simd cimport LANES, vload, vstore
from zmscd._core.processes.stationary cimport Stationary

cdef struct Step:
    double rho, extra
    Stationary stationary  # of z, so its mean is 1
    Grid* grid
    Rule one, other
    double heap[ROW]
    # A step in two stages passes through a second grid, whose rows are built when first needed.
    Grid middle
    double middle_weights[ROW]
    char middle_built[ROW]
    double* middle_rows

ctypedef void (*Prepare)(Step* step) noexcept nogil
ctypedef void (*Row)(Step* step, double z, double* weights) noexcept nogil
ctypedef double (*Draw)(
    Random* rng, const Stationary* stationary, double rho, double extra, double state,
) noexcept nogil

cdef struct Transition:
    Prepare prepare
    Row row
    bint acts_on_log  # its steps multiply u, so the grid must stay fine in log u near 0
    bint has_atom  # a step can add exactly nothing, so grids converge slowly
    bint draws_in_logs  # the state of `draw` is log u, because a u that underflows would stay 0


cdef inline void spread(
    Step* step, const Rule* rule, double shift, double factor, double* row,
) noexcept nogil:
    """The weights of shift + factor·x."""
    deposit(step.grid, rule, shift, factor, 1, step.heap)
    sharpen(step.grid, step.heap, row)


cdef inline void prepare_middle(Step* step, double low, double high) noexcept nogil:
    cdef Layout layout = step.grid.layout
    layout.high = log(fmax(high, 1e-100))
    layout.low = fmin(log(fmax(low, 1e-100)), layout.high)
    lay_out(&step.middle, &layout, 4, 0)
    memset(step.middle_built, 0, step.middle.size)


cdef inline void two_stages(Step* step, double shift, double factor, bint add, double* row) noexcept nogil:
    """The weights of m + other, or else of m·other, where m = shift + factor·one."""
    cdef int i, j, stride = step.grid.size + LANES
    cdef double m, weight
    cdef double* onward
    deposit(&step.middle, &step.one, shift, factor, 1, step.heap)
    sharpen(&step.middle, step.heap, step.middle_weights)
    memset(row, 0, stride * sizeof(double))
    for i in range(step.middle.size):
        m, weight, onward = step.middle.z[i], step.middle_weights[i], step.middle_rows + i * stride
        if weight == 0:
            continue
        if not step.middle_built[i]:
            step.middle_built[i] = True
            step.grid.needed_low, step.grid.needed_high = 0, INFINITY  # other rows will use it too
            spread(step, &step.other, m if add else 0, 1 if add else m, onward)
        for j from 0 <= j < step.grid.size by LANES:
            vstore(row + j, vload(row + j) + weight * vload(onward + j))
