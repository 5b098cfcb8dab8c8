"""Add series up by group, and reorder their paths so that those add up as the groups' own do."""

from libc.math cimport isnan, rint
from libc.stdint cimport int64_t

import numpy as np

# Volumes are multiples of 1 over this, so that their sums are exact and do not depend on the series' order.
cdef double GRAIN = 65536


def add_up(
    const double[::1] counts, const double[::1] scales, const int64_t[::1] offsets, const int64_t[::1] starts,
    const int64_t[:, ::1] groups, double[:] volumes, double[:, :, ::1] sums,
):
    """Add each observed count, and its volume times its scale, to `sums` (group, step, 2).

    Series i begins at the step starts[i], which may be below 0, and is in each of groups[i].
    A volume that is NaN becomes the series' count for each unit of scale, once it has a count.
    """
    cdef Py_ssize_t i, j, t, shift, first, last
    cdef double total, exposed
    cdef double[::1] own = np.empty(2 * sums.shape[1] + 1)
    cdef double* row
    with nogil:
        for i in range(starts.shape[0]):
            if isnan(volumes[i]):
                total, exposed = 0.5, 0
                for t in range(offsets[i], offsets[i + 1]):
                    if not isnan(counts[t]):
                        total, exposed = total + counts[t], exposed + scales[t]
                if not exposed > 0:
                    continue
                volumes[i] = total / exposed
            shift = offsets[i] - starts[i]
            first, last = max(starts[i], 0), min(offsets[i + 1] - shift, sums.shape[1])
            for t in range(first, last):
                if isnan(counts[t + shift]):
                    own[2 * t] = own[2 * t + 1] = 0
                else:
                    own[2 * t] = counts[t + shift]
                    own[2 * t + 1] = rint(GRAIN * volumes[i] * scales[t + shift]) / GRAIN
            for j in range(groups.shape[1] if first < last else 0):
                row = &sums[groups[i, j], 0, 0]
                for t in range(2 * first, 2 * last):
                    row[t] += own[t]


def add_rows(const double[:, :, ::1] values, const int64_t[:, ::1] groups, Py_ssize_t n_groups):
    """Return the sums (path, group, step) of values (path, series, step). A group of −1 is none."""
    cdef double[:, :, ::1] sums = np.zeros((values.shape[0], n_groups, values.shape[2]))
    cdef Py_ssize_t p, i, j, t
    with nogil:
        for p in range(values.shape[0]):
            for i in range(values.shape[1]):
                for j in range(groups.shape[1]):
                    for t in range(values.shape[2] if groups[i, j] >= 0 else 0):
                        sums[p, groups[i, j], t] += values[p, i, t]
    return np.asarray(sums)


cdef inline void trade(
    double* one, double* other, Py_ssize_t horizon, const int64_t* groups, Py_ssize_t n_groupings,
    double* lacks, double* other_lacks, double* gap,
) noexcept nogil:
    """Swap two paths of a series if that lowers Σ lack² over its groups, where a total counts 1/horizon.

    With d = other − one, the sum falls by 2·Σ d·(lack − other lack − d).
    """
    cdef Py_ssize_t j, t, at
    cdef double gain = 0, total = 0
    for t in range(horizon):
        gap[t] = other[t] - one[t]
        total += gap[t]
    gap[horizon] = total
    for j in range(n_groupings):
        if groups[j] >= 0:
            at = groups[j] * (horizon + 1)
            for t in range(horizon):
                gain += gap[t] * (lacks[at + t] - other_lacks[at + t] - gap[t])
            gain += total * (lacks[at + horizon] - other_lacks[at + horizon] - total) / horizon
    if not gain > 0:
        return
    for t in range(horizon):
        one[t], other[t] = other[t], one[t]
    for j in range(n_groupings):
        at = groups[j] * (horizon + 1)
        for t in range(horizon + 1 if groups[j] >= 0 else 0):
            lacks[at + t] -= gap[t]
            other_lacks[at + t] += gap[t]


def trade_paths(
    double[:, :, ::1] paths, const int64_t[:, ::1] groups, double[:, :, ::1] lacks,
    const int64_t[:, ::1] pairs, const int64_t[::1] order,
):
    """Let each pair of paths (path, series, step) swap series, to make up what their groups' sums lack.

    `lacks` is by path, group and step, with the total as a last step. A row of `pairs` has two paths and
    the place in `order` at which they begin, so that no series is always asked first.
    """
    cdef Py_ssize_t horizon = paths.shape[2], n = order.shape[0], k, j, i, p, q
    cdef double[::1] gap = np.empty(horizon + 1)
    with nogil:
        for k in range(pairs.shape[0]):
            p, q = pairs[k, 0], pairs[k, 1]
            for j in range(pairs[k, 2], pairs[k, 2] + n):
                i = order[j if j < n else j - n]
                trade(
                    &paths[p, i, 0], &paths[q, i, 0], horizon, &groups[i, 0], groups.shape[1],
                    &lacks[p, 0, 0], &lacks[q, 0, 0], &gap[0],
                )
