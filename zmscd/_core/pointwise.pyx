"""The kernels' scalar maths for Python: families, stationary distributions, each step's scale and ω, and
quasi-Newton steps.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, floor, isnan, log
from libc.stdint cimport int64_t

from zmscd._core.blocks cimport bounded_log_scale, linear_predictor, omega_at_logit
from zmscd._core.codes cimport A, OMEGA
from zmscd._core.families cimport dispatch, modified
from zmscd._core.families.dispatch cimport check_family
from zmscd._core.families.interface cimport CountMoments, Terms
from zmscd._core.families.marginal cimport log_marginal
from zmscd._core.families.space cimport Space, make_space
from zmscd._core.math cimport newton
from zmscd._core.math.simd cimport lane, splat, vstore
from zmscd._core.processes.stationary cimport (
    Stationary, check_process, log_density, log_gamma_moment, stationary_of,
)


cdef inline bint is_count(double y) noexcept nogil:
    return 0 <= y < INFINITY and y == floor(y)


def conditional_log_pmf(
    double omega, double a, int family, const double[::1] y, const double[::1] lam, double[::1] out,
):
    cdef Py_ssize_t i
    check_family(family)
    with nogil:
        for i in range(y.shape[0]):
            if isnan(y[i] + lam[i]):
                out[i] = y[i] + lam[i]
            elif not is_count(y[i]):
                out[i] = -INFINITY
            else:
                out[i] = modified.log_pmf(y[i], lam[i], omega, a, family)


def conditional_moment(
    double omega, double a, int family, int order, const double[::1] lam, double[::1] out,
):
    """The mean of the count for `order` 1, and its central moment for 2 to 4."""
    cdef CountMoments moments
    cdef Py_ssize_t i
    check_family(family)
    with nogil:
        for i in range(lam.shape[0]):
            moments = modified.modified_moments(splat(lam[i]), omega, a, family)
            out[i] = lam[i] if isnan(lam[i]) else lane(
                moments.mean if order == 1 else moments.variance if order == 2
                else moments.third if order == 3 else moments.fourth, 0,
            )


def unmodified_tail(double a, int family, const double[::1] k, const double[::1] lam, double[::1] out):
    """P(Y > k) under f."""
    cdef double next_f
    cdef Py_ssize_t i
    check_family(family)
    with nogil:
        for i in range(k.shape[0]):
            out[i] = dispatch.upper_tail(k[i], lam[i], a, family, &next_f)


def unmodified_scores(double a, int family, double y, double lam):
    """Return log f(y) and its derivatives in log lam and in a."""
    cdef double block[3][8]
    check_family(family)
    vstore(block[0], splat(lam))
    dispatch.log_f_block(y, block[0], 1, a, family, Terms(&block[0][0], &block[1][0], &block[2][0]))
    return block[0][0], block[1][0], block[2][0]


def saturation_point(double omega, double a, int family):
    """The intensity past which a negative omega leaves no zeros."""
    check_family(family)
    return modified.saturation_point(omega, a, family)


def dispersion_power(int family):
    """1 if a adds a·λ² to the variance, and 0 if it adds a·λ."""
    check_family(family)
    return dispatch.dispersion_power(family)


def parameter_bounds(int process, int family):
    """Return two rows of parameters: the least and the greatest that a fit to counts of 1 may have."""
    cdef Space space
    check_family(family)
    check_process(process)
    make_space(&space, process, family, 1)
    return np.array([space.lower, space.upper])


def step_values(
    bint omega, const int64_t[::1] lengths, const double[::1] intercepts, const double[:, ::1] covariates,
    const double[:, ::1] coefficients, double[::1] values,
):
    """Add its series' intercept and x·coefficients to each step's value, and turn that into ω or log s."""
    cdef Py_ssize_t i, t = 0, _step
    cdef int k = covariates.shape[1]
    cdef double value
    if not (
        lengths.shape[0] == intercepts.shape[0] == coefficients.shape[0] and coefficients.shape[1] == k
        and np.sum(lengths) == values.shape[0] == covariates.shape[0]
    ):
        raise ValueError("The steps do not match the series and their coefficients.")
    with nogil:
        for i in range(lengths.shape[0]):
            for _step in range(lengths[i]):
                value = values[t] + intercepts[i]
                if k:
                    value = linear_predictor(value, &covariates[t, 0], &coefficients[i, 0], k)
                values[t] = (
                    value if isnan(value) else omega_at_logit(value) if omega else bounded_log_scale(value)
                )
                t += 1


def marginal_log_pmf(
    int process, const double[::1] theta, int family, const double[::1] y, const double[::1] scale,
    double[::1] out,
):
    cdef Stationary stationary = stationary_of(process, &theta[0])
    cdef double location = stationary.location
    cdef Py_ssize_t i
    check_family(family)
    check_process(process)
    for i in range(y.shape[0]):
        PyErr_CheckSignals()
        if is_count(y[i]):
            stationary.location = location + log(scale[i])
            with nogil:
                out[i] = log_marginal(&stationary, y[i], theta[<int>OMEGA], theta[<int>A], family)
        else:
            out[i] = y[i] if isnan(y[i]) else -INFINITY


def stationary_log_density(int process, const double[::1] theta, const double[::1] x, double[::1] out):
    """The log density of x = log u."""
    cdef Stationary stationary = stationary_of(process, &theta[0])
    cdef Py_ssize_t i
    check_process(process)
    with nogil:
        for i in range(x.shape[0]):
            out[i] = log_density(&stationary, x[i])


def log_gamma_moments(const double[::1] p, const double[::1] s, double[::1] out):
    """log E (G/p)^s for G ~ Gamma(p, 1)."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(p.shape[0]):
            out[i] = log_gamma_moment(p[i], s[i])


def boxed_step(const double[:, ::1] H, const double[::1] g, const double[::1] low, const double[::1] high):
    """Return the step within the box that maximises g·step − step·H·step/2, and that gain."""
    cdef int k = g.shape[0]
    cdef double[::1] step = np.zeros(k), work = np.empty(k * (k + 3))
    gain = newton.boxed_step(k, &H[0, 0], &g[0], &low[0], &high[0], &step[0], &work[0]) if k else 0.0
    return np.asarray(step), gain


def bfgs_update(double[:, ::1] H, const double[::1] step, const double[::1] fall):
    """Update H in place from a step and the fall of the gradient over it."""
    cdef double[::1] seen = np.array(fall), expected = np.dot(H, step)
    newton.bfgs_update(step.shape[0], &H[0, 0], &step[0], &seen[0], &expected[0], 0.2)
