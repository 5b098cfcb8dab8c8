# One series as the solver reads it, with the histogram of its counts.
from libc.math cimport NAN, isnan
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from zmscd._core.blocks cimport bounded_log_scale, linear_predictor
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vequal, vgather, vload, vmax, vmin, vselect, vstore,
)

cdef enum:
    SHORTEST = 6  # with fewer observations only the mean is estimated
    DENSE = 64
    PADDING = 32
    BINS = 4096  # larger counts are read from the series itself, so that memory does not depend on them


cdef struct Series:
    const double* y
    const double* log_exposure  # or NULL
    const double* covariates  # or NULL; n rows of n_covariates
    int n_covariates
    int64_t n
    const int* stop  # turns 1 on Ctrl-C


cdef struct Tally:
    int64_t observed, zeros, large
    int64_t last_gap  # the number of steps up to and including the last missing count
    double largest
    double level  # the mean of the positive counts
    double sums[3]  # of y, y(y − 1) and y(y − 1)(y − 2)
    int top, small  # the largest count below DENSE, and how many distinct ones there are
    double dense[DENSE]  # how often each count up to `top` occurs
    int size
    double counts[BINS]  # the distinct counts below BINS, ascending
    double times[BINS]  # how often each occurs


cdef inline Series make_series(
    const double[::1] counts, const double[::1] log_exposure, const double[:, ::1] covariates,
    const int[::1] stop,
) noexcept:
    """All the steps of a chunk, from which `part_of` takes a series."""
    cdef Series series
    series.n, series.stop = counts.shape[0], &stop[0]
    series.y = &counts[0] if series.n else NULL
    series.log_exposure = &log_exposure[0] if series.n and log_exposure is not None else NULL
    series.n_covariates = 0 if covariates is None else covariates.shape[1]
    series.covariates = &covariates[0, 0] if series.n and series.n_covariates else NULL
    return series


cdef inline Series steps_of(Series series, int64_t first, int64_t last) noexcept nogil:
    series.y += first
    series.n = last - first
    if series.log_exposure != NULL:
        series.log_exposure += first
    if series.covariates != NULL:
        series.covariates += first * series.n_covariates
    return series


cdef inline Series part_of(Series series, int64_t first, int64_t last) noexcept nogil:
    """Steps `first` to `last` − 1, without the missing counts at either end, which say nothing."""
    while first < last and isnan(series.y[first]):
        first += 1
    while first < last and isnan(series.y[last - 1]):
        last -= 1
    return steps_of(series, first, last)


cdef inline bint is_scaled(const Series* series) noexcept nogil:
    return series.log_exposure != NULL or series.covariates != NULL


cdef inline double effect(const Series* series, int64_t t, const double* gamma) noexcept nogil:
    cdef double offset = 0 if series.log_exposure == NULL else series.log_exposure[t]
    return linear_predictor(offset, series.covariates + t * series.n_covariates, gamma, series.n_covariates)


cdef inline double log_scale(const Series* series, int64_t t, const double* gamma) noexcept nogil:
    return bounded_log_scale(effect(series, t, gamma))


cdef inline size_t scratch_size(const int64_t[::1] offsets) noexcept:
    """Room for two padded copies of the longest series."""
    cdef int64_t i, longest = 0
    for i in range(offsets.shape[0] - 1):
        longest = max(longest, offsets[i + 1] - offsets[i])
    return 2 * (longest + PADDING)


cdef inline vec strided(const double* column, int64_t t, int64_t stride) noexcept nogil:
    """A column of a matrix, at LANES rows from t on."""
    cdef const double* rows[LANES]
    cdef int i
    for i in range(LANES):
        rows[i] = column + i * stride
    return vgather(rows, t * stride)


cdef inline void set_log_scales(const Series* series, const double* gamma, double* out) noexcept nogil:
    """Write each step's log scale: NaN where the count is missing, and for PADDING steps past the end."""
    cdef int64_t t, block, blocks = series.n // LANES
    cdef vec total, y
    cdef int j
    for block in range(blocks):
        t = block * LANES
        total = splat(0) if series.log_exposure == NULL else vload(series.log_exposure + t)
        for j in range(series.n_covariates):
            total += gamma[j] * strided(series.covariates + j, t, series.n_covariates)
        y = vload(series.y + t)
        vstore(out + t, vselect(vequal(y, y), vmax(splat(-40), vmin(splat(40), total)), y))
    for t in range(blocks * LANES, series.n + PADDING):
        out[t] = NAN if t >= series.n or isnan(series.y[t]) else log_scale(series, t, gamma)


cdef inline double least_log_scale(const Series* series, const double* gamma) noexcept nogil:
    cdef double least = 40 if is_scaled(series) else 0
    cdef int64_t t
    for t in range(series.n if is_scaled(series) else 0):
        if not isnan(series.y[t]):
            least = min(least, log_scale(series, t, gamma))
    return least


cdef inline bint stopped(const Series* series) noexcept nogil:
    return (<const volatile int*>series.stop)[0]


cdef inline void add_to_sums(Tally* tally, double y, double times) noexcept nogil:
    tally.sums[0] += times * y
    tally.sums[1] += times * y * (y - 1)
    tally.sums[2] += times * y * (y - 1) * (y - 2)


cdef inline uint64_t whole_number(double count) noexcept nogil:
    """The count, or at least 2⁵¹ for NaN. Adding 2⁵² leaves it in the low bits."""
    cdef double shifted = count + 4503599627370496.0
    cdef uint64_t bits
    memcpy(&bits, &shifted, 8)
    return bits - 0x4330000000000000ULL


cdef inline void make_tally(Tally* tally, const Series* series, int64_t* bins) noexcept nogil:
    """`bins` holds BINS zeros, before and after."""
    cdef const double* y = series.y
    cdef int64_t t, k, left, missing = 0, n = series.n
    cdef uint64_t count
    cdef int size = 0
    tally.large, tally.last_gap, tally.largest = 0, 0, 0
    tally.sums[0], tally.sums[1], tally.sums[2] = 0, 0, 0
    for t in range(n):
        count = whole_number(y[t])
        if count < BINS:
            bins[count] += 1
        elif y[t] >= BINS:
            tally.large += 1
            tally.largest = max(tally.largest, y[t])
            add_to_sums(tally, y[t], 1)
        else:
            missing += 1
            tally.last_gap = t + 1
    tally.observed, tally.zeros = series.n - missing, bins[0]
    k, left = 0, tally.observed - tally.large
    tally.top, tally.small = 0, 0
    while left > 0:
        tally.counts[size], tally.times[size] = k, bins[k]
        size += bins[k] > 0
        if k < DENSE:
            tally.dense[k], tally.top, tally.small = bins[k], k, size
        left -= bins[k]
        bins[k] = 0
        k += 1
    tally.size, tally.largest = size, max(tally.largest, <double>(k - 1))
    for k in range(size):
        add_to_sums(tally, tally.counts[k], tally.times[k])
    tally.level = max(1., tally.sums[0] / max(tally.observed - tally.zeros, 1))
