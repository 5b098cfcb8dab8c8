"""The scalar maths of family.pxd and law.pxd over flat arrays."""

from libc.math cimport INFINITY, floor, isnan

from zmscd._core.family cimport dispersion, log_pmf
from zmscd._core.law cimport Law, log_density, log_gamma_moment, make_law


def conditional_log_pmf(
    double omega, double a, int c, const double[::1] y, const double[::1] lam, double[::1] out,
):
    cdef Py_ssize_t i
    with nogil:
        for i in range(y.shape[0]):
            if isnan(y[i] + lam[i]):
                out[i] = y[i] + lam[i]
            elif y[i] < 0 or y[i] != floor(y[i]) or y[i] == INFINITY:
                out[i] = -INFINITY
            else:
                out[i] = log_pmf(y[i], lam[i], omega, dispersion(lam[i], a, c))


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
