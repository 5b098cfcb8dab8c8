# The observed information, from differences of the gradient on one grid.
from libc.math cimport INFINITY, fmax, fmin

from zmscd._core.codes cimport A, EXTRA, MU, NEAR, OMEGA, RHO, SHAPE
from zmscd._core.exact.backward cimport forward_backward
from zmscd._core.exact.climb cimport Solver
from zmscd._core.exact.forward cimport Filter
from zmscd._core.families.dispatch cimport dispersion_power, lowest_a


cdef inline void observed_information(Solver* s, Filter* f, double* information) noexcept nogil:
    """In theta's own coordinates, at `s.theta`, for the free columns."""
    cdef double centre, h, low, high
    cdef int i, j
    for i in range(s.k):
        centre = s.theta[i]
        if not s.free[i] or centre == -INFINITY:
            continue
        h = 1e-3 * (1 - centre if i == OMEGA or i == RHO else centre if i == MU or i == SHAPE else 1)
        if i == A:
            h = 1e-3 * (centre + (1 / (1 + s.theta[<int>MU]) if dispersion_power(f.family) else 1))
        low = fmax(centre - h, lowest_a(f.family) if i == A else 0) if RHO <= i <= EXTRA else centre - h
        high = fmin(centre + h, 1) if i == EXTRA and f.process == NEAR else centre + h
        s.theta[i] = low
        forward_backward(f, s.free, s.gradient)
        s.theta[i] = high
        forward_backward(f, s.free, s.trial_gradient)
        s.theta[i] = centre
        for j in range(s.k):
            if s.free[j]:
                information[i * s.k + j] = (s.gradient[j] - s.trial_gradient[j]) / (high - low)
