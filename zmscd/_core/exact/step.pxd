# What a process needs to say where z goes in one step. Each file in transitions/ has `prepare`, which
# builds rules from the parameters, and `row`, which gives the next step's weights from one value of z.
from libc.math cimport INFINITY, fmax, fmin, log
from libc.string cimport memset

from zmscd._core.exact.lattice cimport ROW, Lattice, Layout, Rule, deposit, lay_out, sharpen
from zmscd._core.processes.stationary cimport Law
from zmscd._core.math.simd cimport LANES, vload, vstore

cdef struct Step:
    int process
    double rho, extra
    Law law  # of z, so its mean is 1
    Lattice* lattice
    Rule one, other
    double heap[ROW]
    # A step in two stages passes through a second lattice, whose rows are built when first needed.
    Lattice middle
    double middle_weights[ROW]
    char middle_built[ROW]
    double* middle_rows


cdef inline void spread(
    Step* step, const Rule* rule, double shift, double factor, double* row,
) noexcept nogil:
    """The weights of shift + factor·x."""
    deposit(step.lattice, rule, shift, factor, 1, step.heap)
    sharpen(step.lattice, step.heap, row)


cdef inline void prepare_middle(Step* step, double low, double high) noexcept nogil:
    cdef Layout layout = step.lattice.layout
    layout.high = log(fmax(high, 1e-100))
    layout.low = fmin(log(fmax(low, 1e-100)), layout.high)
    lay_out(&step.middle, &layout, 4, 0)
    memset(step.middle_built, 0, step.middle.size)


cdef inline void two_stages(Step* step, double shift, double factor, bint add, double* row) noexcept nogil:
    """The weights of m + other, or else of m·other, where m = shift + factor·one."""
    cdef int i, j, stride = step.lattice.size + LANES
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
            step.lattice.needed_low, step.lattice.needed_high = 0, INFINITY  # other rows will use it too
            spread(step, &step.other, m if add else 0, 1 if add else m, onward)
        for j from 0 <= j < step.lattice.size by LANES:
            vstore(row + j, vload(row + j) + weight * vload(onward + j))
