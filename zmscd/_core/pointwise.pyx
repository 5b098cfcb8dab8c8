"""The scalar maths of family.pxd, law.pxd and marginal.pxd over flat arrays."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, floor, isnan, log

from zmscd._core.codes cimport A, OMEGA
from zmscd._core.families.family cimport dispersion, log_pmf
from zmscd._core.processes.stationary cimport Law, log_density, log_gamma_moment, make_law
from zmscd._core.families.marginal cimport log_marginal


cdef inline bint is_count(double y) noexcept nogil:
    return 0 <= y < INFINITY and y == floor(y)


def conditional_log_pmf(
    double omega, double a, int c, const double[::1] y, const double[::1] lam, double[::1] out,
):
    cdef Py_ssize_t i
    with nogil:
        for i in range(y.shape[0]):
            if isnan(y[i] + lam[i]):
                out[i] = y[i] + lam[i]
            elif not is_count(y[i]):
                out[i] = -INFINITY
            else:
                out[i] = log_pmf(y[i], lam[i], omega, dispersion(lam[i], a, c))


def marginal_log_pmf(
    int process, const double[::1] theta, int c, const double[::1] y, const double[::1] scale,
    double[::1] out,
):
    cdef Law law = make_law(process, &theta[0])
    cdef double location = law.location
    cdef Py_ssize_t i
    for i in range(y.shape[0]):
        PyErr_CheckSignals()
        if is_count(y[i]):
            law.location = location + log(scale[i])
            with nogil:
                out[i] = log_marginal(&law, y[i], theta[<int>OMEGA], theta[<int>A], c)
        else:
            out[i] = y[i] if isnan(y[i]) else -INFINITY


def stationary_log_density(int process, const double[::1] theta, const double[::1] x, double[::1] out):
    """The log density of x = log u."""
    cdef Law law = make_law(process, &theta[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(x.shape[0]):
            out[i] = log_density(&law, x[i])


def log_gamma_moments(const double[::1] p, const double[::1] s, double[::1] out):
    """log E (G/p)^s for G ~ Gamma(p, 1)."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(p.shape[0]):
            out[i] = log_gamma_moment(p[i], s[i])
