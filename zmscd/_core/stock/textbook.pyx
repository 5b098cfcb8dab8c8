"""The forecasts of the textbook's rules for stock. Missing counts are passed over.

Series i is counts[offsets[i]:offsets[i + 1]]. `out[i, t]` takes the mean of a step and its standard
deviation, as they were known before step t of the series' last `out.shape[1]`.
"""

from libc.math cimport isnan, sqrt
from libc.stdint cimport int64_t


def syntetos_boylan(
    const double[::1] counts, const int64_t[::1] offsets, double alpha, double[:, :, ::1] out,
):
    """Smooth the sizes of the demands, the intervals between them, and the squared errors.

    Each starts from its average over the steps before the last ones.
    """
    cdef Py_ssize_t i, t, origin
    cdef double n, n_positive, total, squares, size, interval, waited, mean, error, y
    with nogil:
        for i in range(out.shape[0]):
            origin, n, n_positive, total, squares = offsets[i + 1] - out.shape[1], 0, 0, 0, 0
            for t in range(offsets[i], origin):
                if not isnan(y := counts[t]):
                    n, n_positive, total, squares = n + 1, n_positive + (y > 0), total + y, squares + y * y
            n, waited = max(n, 1), 0
            size, interval = total / max(n_positive, 1), n / max(n_positive, 1)
            error = max(squares / n - (total / n) ** 2, 0)
            for t in range(offsets[i], offsets[i + 1]):
                mean = (1 - alpha / 2) * size / interval
                if t >= origin:
                    out[i, t - origin, 0], out[i, t - origin, 1] = mean, sqrt(error)
                if isnan(y := counts[t]):
                    continue
                error, waited = error + alpha * ((y - mean) ** 2 - error), waited + 1
                if y > 0:
                    size = size + alpha * (y - size) if size else y
                    interval, waited = interval + alpha * (waited - interval), 0


def moving_average(const double[::1] counts, const int64_t[::1] offsets, int window, double[:, :, ::1] out):
    cdef Py_ssize_t i, step, t
    cdef double n, total, squares, y
    with nogil:
        for i in range(out.shape[0]):
            for step in range(out.shape[1]):
                t, n, total, squares = offsets[i + 1] - out.shape[1] + step, 0, 0, 0
                while t > offsets[i] and n < window:
                    t -= 1
                    if not isnan(y := counts[t]):
                        n, total, squares = n + 1, total + y, squares + y * y
                out[i, step, 0] = total / max(n, 1)
                out[i, step, 1] = sqrt(max(squares - total * out[i, step, 0], 0) / max(n - 1, 1))
