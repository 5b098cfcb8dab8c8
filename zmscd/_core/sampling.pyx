"""Exact paths of the intensity processes, and counts given their intensities."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport exp, fmax, fmin, isnan, log
from libc.stdint cimport int64_t

from zmscd._core.codes cimport A, EXTRA, OMEGA, RHO
from zmscd._core.families.dispatch cimport check_family
from zmscd._core.families.modified cimport draw_count
from zmscd._core.math cimport draws
from zmscd._core.math.draws cimport Random
from zmscd._core.processes.stationary cimport Stationary, check_process, stationary_of
from zmscd._core.processes.table cimport sampler_of, transition_of

# An intensity of exactly 0 means "off", so one that merely underflows is kept above it.
cdef double SMALLEST = 1e-250, LARGEST = 1e100


cdef inline double stationary_state(Random* rng, int process, const Stationary* stationary) noexcept nogil:
    cdef double x = (
        stationary.sdlog * draws.normal(rng) if stationary.lognormal
        else stationary.q * draws.log_of_gamma(rng, stationary.p)
    )
    return stationary.location + x if transition_of(process).draws_in_logs else exp(stationary.location + x)


cdef inline double next_state(
    Random* rng, int process, const Stationary* stationary, double rho, double extra, double state,
) noexcept nogil:
    if rho < 1e-30:
        return stationary_state(rng, process, stationary)
    return sampler_of(process)(rng, stationary, rho, extra, state)


cdef inline int hear_interrupt(Py_ssize_t done) except -1 nogil:
    if done & 0xfffff == 0xfffff:
        with gil:
            PyErr_CheckSignals()
    return 0


def draw_intensities(
    generator, int process, const double[:, ::1] parameters, const double[:, ::1] switches,
    const int64_t[::1] rows, const double[::1] first, double[:, ::1] paths,
):
    """Fill path i with u under row `rows[i]`, from `first[i]` on: NaN is a stationary draw, 0 is "off"."""
    cdef Random* rng = <Random*>PyCapsule_GetPointer(generator.bit_generator.capsule, "BitGenerator")
    cdef Py_ssize_t i, t, row = -1, steps = paths.shape[1]
    cdef double state, rho = 0, extra = 1, goes_off = 0, comes_on = 0
    cdef bint off, logs = transition_of(process).draws_in_logs
    cdef Stationary stationary
    check_process(process)
    with generator.bit_generator.lock, nogil:
        for i in range(paths.shape[0]):
            if rows[i] != row:
                row = rows[i]
                stationary = stationary_of(process, &parameters[row, 0])
                rho, extra = parameters[row, <int>RHO], parameters[row, <int>EXTRA]
                goes_off, comes_on = switches[row, 0], switches[row, 1]
            off = first[i] == 0 and goes_off > 0
            if isnan(first[i]):
                state = stationary_state(rng, process, &stationary)
            else:
                state = log(fmax(first[i], SMALLEST)) if logs else first[i]
            for t in range(steps):
                if t and off:
                    off = draws.uniform(rng) >= comes_on
                    if not off:
                        state = stationary_state(rng, process, &stationary)
                elif t:
                    off = goes_off > 0 and draws.uniform(rng) < goes_off
                    state = next_state(rng, process, &stationary, rho, extra, state)
                paths[i, t] = 0 if off else fmax(exp(state) if logs else state, SMALLEST)
                hear_interrupt(i * steps + t)


def draw_counts(
    generator, int family, const double[:, ::1] parameters, const int64_t[::1] rows, double[:, ::1] paths,
):
    """Replace each intensity of path i by a count under row `rows[i]`."""
    cdef Random* rng = <Random*>PyCapsule_GetPointer(generator.bit_generator.capsule, "BitGenerator")
    cdef Py_ssize_t i, t, steps = paths.shape[1]
    cdef double omega, a, lam
    check_family(family)
    with generator.bit_generator.lock, nogil:
        for i in range(paths.shape[0]):
            omega, a = parameters[rows[i], <int>OMEGA], parameters[rows[i], <int>A]
            for t in range(steps):
                if not isnan(paths[i, t]):
                    lam = fmin(paths[i, t], LARGEST)
                    paths[i, t] = draw_count(rng, lam, omega, a, family)
                hear_interrupt(i * steps + t)
