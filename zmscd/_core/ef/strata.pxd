# A stratum is the steps of a series that have the same covariates and exposure, such as its Mondays.
from libc.math cimport isnan, log
from libc.stdint cimport int64_t

from zmscd._core.aligned cimport CacheLine
from zmscd._core.blocks cimport row_width
from zmscd._core.ef.moments cimport Moments
from zmscd._core.ef.series cimport BINS, Series, Tally, make_tally
from zmscd._core.ef.tape cimport LONGEST_TAPE, Tape, load_counts
from zmscd._core.math.simd cimport LANES

cdef enum:
    MOST_STRATA = 24
    FEWEST_STEPS = 8  # of an average stratum; with fewer, the walk is quicker
    RUN_OF_ROWS = 32  # the steps whose derivatives are multiplied out together
    HEAD = 8  # room for the model's columns, in whole vectors


cdef struct Stratum:
    Moments moments
    double by[3]  # the linear and quadratic scores' derivatives in m, B and V
    double g[6]  # the marginal function's score, and the outer product of that
    double H[36]
    double* derivatives  # HEAD each of m, B and V; then a row with the covariates in their columns


cdef struct Strata:
    int n
    Series steps  # a step for each stratum, with its exposure and covariates
    Series totals  # the same with the sums of its counts and exposure
    double log_exposure[MOST_STRATA]
    double total_log_exposure[MOST_STRATA]
    double total_counts[MOST_STRATA]
    int sizes[MOST_STRATA]
    Stratum each[MOST_STRATA + 1]  # the last has the missing counts
    unsigned char in_time[LONGEST_TAPE]  # each step's stratum
    Stratum* on_tape[LONGEST_TAPE]
    double sorted_counts[LONGEST_TAPE]
    double* work
    Tally tallies[MOST_STRATA]
    CacheLine boundary  # the rows of numbers follow


cdef inline int row_length(int k) noexcept nogil:
    """Room for k numbers, in whole vectors and whole fours."""
    return (k + 7) // 8 * 8 if LANES == 8 else (k + 3) // 4 * 4


cdef inline size_t strata_size(int n_covariates) noexcept nogil:
    """In bytes."""
    cdef size_t length = row_length(row_width(n_covariates))
    cdef size_t each = 3 * HEAD + 2 * length, work = length * (3 + length + 2 * RUN_OF_ROWS)
    return sizeof(Strata) + sizeof(double) * ((MOST_STRATA + 1) * each + work)


cdef inline Strata* place_strata(void* memory, int n_covariates) noexcept nogil:
    cdef Strata* strata = <Strata*>memory
    cdef Stratum* missing = &strata.each[<int>MOST_STRATA]
    cdef double* numbers = <double*>(strata + 1)
    cdef Py_ssize_t i, length = row_length(row_width(n_covariates)), each = 3 * HEAD + length
    for i in range(MOST_STRATA + 1):
        strata.each[i].derivatives = numbers + each * i
    for i in range(each):
        missing.derivatives[i] = 0
    missing.moments.m, missing.moments.B, missing.moments.V, missing.moments.Q = 0, 0, 1, 1
    strata.steps.covariates = missing.derivatives + each
    strata.work = missing.derivatives + each + MOST_STRATA * length
    return strata


cdef inline bint belongs(const Strata* strata, int i, const Series* series, int64_t t) noexcept nogil:
    cdef Py_ssize_t j, p = series.n_covariates
    cdef bint same = series.log_exposure == NULL or series.log_exposure[t] == strata.log_exposure[i]
    for j in range(p):
        same &= series.covariates[t * p + j] == strata.steps.covariates[i * p + j]
    return same


cdef inline void add_stratum(Strata* strata, const Series* series, int64_t t) noexcept nogil:
    cdef Py_ssize_t j, p = series.n_covariates, i = strata.n
    strata.log_exposure[i] = 0 if series.log_exposure == NULL else series.log_exposure[t]
    for j in range(p):
        (<double*>strata.steps.covariates)[i * p + j] = series.covariates[t * p + j]
    strata.sizes[i], strata.total_counts[i] = 0, 0
    strata.n += 1


cdef inline bint find_strata(Strata* strata, const Series* series) noexcept nogil:
    """Return whether the series has so few strata that it is best solved by them."""
    cdef int following[MOST_STRATA]  # the stratum that came after each, which a season repeats
    cdef int i, last = 0, most = min(series.n // FEWEST_STEPS, <int64_t>MOST_STRATA)
    cdef int64_t t
    if not most or series.n > LONGEST_TAPE:
        return False
    strata.n, following[0] = 0, 0
    for t in range(series.n):
        if isnan(series.y[t]):
            strata.in_time[t] = MOST_STRATA
            continue
        if series.y[t] >= BINS:
            return False
        i = following[last]
        if not (strata.n and belongs(strata, i, series, t)):
            i = 0
            while i < strata.n and not belongs(strata, i, series, t):
                i += 1
            if i == most:
                return False
            if i == strata.n:
                add_stratum(strata, series, t)
                following[i] = i
            following[last] = i
        strata.in_time[t], last = i, i
        strata.sizes[i] += 1
        strata.total_counts[i] += series.y[t]
    for i in range(strata.n):
        strata.total_log_exposure[i] = strata.log_exposure[i] + log(strata.sizes[i])
    strata.steps.n, strata.steps.n_covariates, strata.steps.stop = strata.n, series.n_covariates, series.stop
    strata.steps.y, strata.steps.log_exposure = strata.total_counts, strata.log_exposure
    strata.totals = strata.steps
    strata.totals.log_exposure = strata.total_log_exposure
    return True


cdef inline void load_strata(Strata* strata, Tape* tape, const Series* series, int64_t* bins) noexcept nogil:
    """Put the series on the tape, and tally each stratum."""
    cdef int ends[MOST_STRATA]
    cdef Series part = series[0]
    cdef Py_ssize_t i, t, stretch, step, end = 0
    cdef int stratum
    load_counts(tape, series)
    for i in range(strata.n):
        ends[i], end = end, end + strata.sizes[i]
    stretch = tape.n // LANES
    for i in range(LANES):
        for step in range(stretch):
            t = i * stretch + step
            stratum = strata.in_time[t] if t < series.n else <int>MOST_STRATA
            strata.on_tape[step * LANES + i] = &strata.each[stratum]
            if stratum < MOST_STRATA:
                strata.sorted_counts[ends[stratum]] = series.y[t]
                ends[stratum] += 1
    for i in range(strata.n):
        part.y, part.n = strata.sorted_counts + ends[i] - strata.sizes[i], strata.sizes[i]
        make_tally(&strata.tallies[i], &part, bins)
