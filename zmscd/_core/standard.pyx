"""Centre and scale each series' covariates, and find those that say nothing new."""
from libc.math cimport INFINITY, fabs, fmax, fmin, isnan, sqrt
from libc.stdint cimport int64_t

import numpy as np


cdef void locate(
    const double* y, const double* x, int64_t n, int k, bint centred, double* centre, double* scale,
) noexcept nogil:
    """The mean and the largest deviation from it of one column, where a count is observed; 0 if constant."""
    cdef double low = INFINITY, high = -INFINITY, total = 0, size
    cdef int64_t t, seen = 0
    for t in range(n):
        if not isnan(y[t]):
            low = x[t * k] if x[t * k] < low else low
            high = x[t * k] if x[t * k] > high else high
            total += x[t * k] / n
            seen += 1
    centre[0], scale[0] = 0, 0
    if not seen:
        return
    size = fmax(fabs(low), fabs(high))
    if not centred:
        scale[0] = size
        return
    centre[0] = fmin(high, fmax(low, total / seen * n))
    if high - low > 1e-14 * size:
        scale[0] = fmax(high - centre[0], centre[0] - low)


cdef void standardize_one(
    const double* y, const double* x, int64_t n, int k, bint centred, double* out, double* centre,
    double* scale, unsigned char* dropped, double* gram,
) noexcept nogil:
    cdef double* factor = gram + k * k
    cdef int64_t t, seen = 0
    cdef int i, j, m
    for j in range(k):
        locate(y, x + j, n, k, centred, centre + j, scale + j)
        factor[j] = 1 / scale[j] if scale[j] > 1e-300 else 0
    for j in range(k * k):
        gram[j] = 0
    for t in range(n):
        for j in range(k):
            out[t * k + j] = 0 if isnan(y[t]) else (x[t * k + j] - centre[j]) * factor[j]
        seen += not isnan(y[t])
        for i in range(k):
            for j in range(i + 1):
                gram[i * k + j] += out[t * k + i] * out[t * k + j]
    # A Cholesky factor, built from the left, so that of two collinear columns the later one is dropped.
    for i in range(k):
        factor[i] = gram[i * k + i]
        for j in range(i + 1):
            for m in range(j):
                gram[i * k + j] -= gram[i * k + m] * gram[j * k + m]
            if j < i:
                gram[i * k + j] *= gram[j * k + j]
        dropped[i] = not gram[i * k + i] > 1e-10 * factor[i]
        gram[i * k + i] = 0 if dropped[i] else 1 / sqrt(gram[i * k + i])
        factor[i] = 0 if dropped[i] else sqrt(seen / factor[i])
        scale[i] = 1 if dropped[i] else scale[i] / factor[i]
    for t in range(n):
        for j in range(k):
            out[t * k + j] *= factor[j]


def standardize(
    const double[::1] counts, const int64_t[::1] offsets, const double[:, ::1] covariates,
    const unsigned char[::1] centred,
):
    """Return the standardised covariates, and for each series the centres, scales and dropped columns."""
    cdef Py_ssize_t i, first, n_series = offsets.shape[0] - 1
    cdef int k = covariates.shape[1]
    results = (
        np.empty((covariates.shape[0], k)), np.zeros((n_series, k)), np.ones((n_series, k)),
        np.ones((n_series, k), dtype=np.bool_),
    )
    cdef double[:, ::1] out = results[0], centre = results[1], scale = results[2]
    cdef unsigned char[:, ::1] dropped = results[3].view(np.uint8)
    cdef double[::1] gram = np.empty(k * (k + 1))
    with nogil:
        for i in range(n_series):
            first = offsets[i]
            if offsets[i + 1] > first:
                standardize_one(
                    &counts[first], &covariates[first, 0], offsets[i + 1] - first, k, centred[i],
                    &out[first, 0], &centre[i, 0], &scale[i, 0], &dropped[i, 0], &gram[0],
                )
    return results


def centre_observed(
    const double[::1] counts, const int64_t[::1] offsets, double[::1] values,
    const unsigned char[::1] centred,
):
    """Take from each series' values, in place, their mean where a count is observed; return the means."""
    cdef Py_ssize_t i, t, seen
    result = np.zeros(offsets.shape[0] - 1)
    cdef double[::1] means = result
    with nogil:
        for i in range(means.shape[0]):
            seen = 0
            for t in range(offsets[i], offsets[i + 1]):
                if centred[i] and not isnan(counts[t]):
                    means[i] += values[t]
                    seen += 1
            means[i] /= max(seen, 1)
            for t in range(offsets[i], offsets[i + 1]):
                values[t] = 0 if isnan(counts[t]) else values[t] - means[i]
    return result
