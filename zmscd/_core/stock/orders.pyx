"""Decide orders. An item may be asked about under several policies, each with a stock of its own."""

from libc.stdint cimport int64_t

import numpy as np

cimport zmscd._core.stock.paths as paths
cimport zmscd._core.stock.tables as tables
from zmscd._core.stock.policy cimport Decision, Policy


def from_totals(
    const Policy[:, ::1] policies, const double[:, :] positions, const int64_t[::1] offsets,
    const int64_t[::1] steps, const double[::1] means, const double[:, ::1] knots, const double[:, ::1] cdf,
    const int64_t[::1] lengths, bint whole, Decision[:, ::1] out,
):
    """Item i has the first `lengths[i]` entries of the rows offsets[i]:offsets[i + 1] (tables.pxd)."""
    cdef double[:, ::1] loss = np.empty((np.diff(offsets).max(), knots.shape[1]))
    cdef tables.Totals totals
    cdef Py_ssize_t i, j, row
    with nogil:
        for i in range(policies.shape[0]):
            row = offsets[i]
            totals = tables.Totals(
                offsets[i + 1] - row, knots.shape[1], lengths[i], &steps[row], &means[row], &knots[row, 0],
                &cdf[row, 0], &loss[0, 0], whole,
            )
            tables.sum_losses(&totals)
            for j in range(policies.shape[1]):
                out[i, j] = tables.decide(&totals, &policies[i, j], positions[i, j])


def from_paths(
    const Policy[::1] policies, const double[:] on_hand, const double[:, ::1] due,
    const double[:, ::1] demand, const double[::1] weights, bint lost_sales, Decision[::1] out,
):
    """Decide for one item. `due` is by policy and step, and `demand` by path and step (paths.pxd).

    Return whether the first policy's order deserves more paths.
    """
    if due.shape[1] < demand.shape[1] or not 0 < weights.shape[0] <= paths.MOST_CYCLES:
        raise ValueError("the open orders must span the paths, and there must be 1 to 3 cycles")
    cdef double[::1] left = np.empty(demand.shape[0])
    cdef int[:, ::1] starts = np.empty((demand.shape[0], paths.MOST_CYCLES + 1), dtype=np.intc)
    cdef paths.Paths run = paths.Paths(
        demand.shape[0], demand.shape[1], &demand[0, 0], NULL, lost_sales, weights.shape[0], &weights[0],
        &left[0], &starts[0, 0], 0, 0, False,
    )
    cdef Py_ssize_t j
    with nogil:
        for j in reversed(range(policies.shape[0])):
            run.due, run.close = &due[j, 0], False
            out[j] = paths.decide(&run, &policies[j], on_hand[j])
    return run.close
