# The blocks of a row of parameters, `theta`. The family's and the process's parameters come first, in the
# columns that codes.pxd names; then the intensity's k coefficients γ, then those of the zero part, δ.
# Held values and gradients have the same layout. _engines/paper/blocks.py names the blocks for Python.
from libc.math cimport exp

from zmscd._core.codes cimport FIRST_COEFFICIENT


cdef inline int row_width(int n_coefficients) noexcept nogil:
    return FIRST_COEFFICIENT + n_coefficients


cdef inline int coefficient_column(int j) noexcept nogil:
    return FIRST_COEFFICIENT + j


cdef inline int column_of(int j, int width) noexcept nogil:
    """Where parameter j stands in a row, when only the first `width` come before the coefficients."""
    return j if j < width else coefficient_column(j - width)


cdef inline bint is_coefficient(int column) noexcept nogil:
    return column >= FIRST_COEFFICIENT


cdef inline double* coefficients_of(const double* theta) noexcept nogil:
    return <double*>theta + <int>FIRST_COEFFICIENT


cdef inline double* zero_coefficients_of(const double* theta, int k) noexcept nogil:
    return coefficients_of(theta) + k


cdef inline double linear_predictor(
    double offset, const double* x, const double* coefficients, int k,
) noexcept nogil:
    cdef int j
    for j in range(k):
        offset += x[j] * coefficients[j]
    return offset


cdef inline double bounded_log_scale(double log_scale) noexcept nogil:
    """log s = log exposure + xγ, cut to where the fourth power of an intensity cannot overflow."""
    return min(40., max(-40., log_scale))


cdef inline double omega_at_logit(double logit) noexcept nogil:
    """A varying ω is kept inside (0, 1), so that no count is impossible."""
    return 1 / (1 + exp(-min(25., max(-25., logit))))
