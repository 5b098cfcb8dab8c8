"""Weigh the evidence that a fitted model does not describe the counts from which it came.

Each of five checks gives a series a number that passes 1 where the misfit is both clear and large. A
departure must be clear both by how it varies along the series and by what the fitted persistence allows,
since either alone can be too hopeful. The thresholds keep the share of reports on series drawn from the model
under 2%.
"""
from libc.math cimport fabs, isnan
from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free, malloc

from zmscd._core.codes cimport A, MU, OMEGA
from zmscd._core.families.dispatch cimport check_family, rough_dispersion
from zmscd._core.math.simd cimport LANES, prefetch
from zmscd._core.misfit.blocks cimport BLOCKS, Block, Residuals, sum_blocks
from zmscd._core.misfit.level cimport (
    FEWEST_POSITIVE, has_long_pause, mean_departure, memory_of, recent_departure, shift_departure,
    trend_departure, zeros_departure,
)
from zmscd._core.misfit.season cimport Season, season_departure, set_season
from zmscd._core.misfit.steps cimport STEP_ARRAYS, Model, Series, describe_steps
from zmscd._core.processes.stationary cimport check_process, lag_one_correlation, stationary_of

cdef enum:
    ZEROS, MEAN, RECENT, SEASON, TREND  # the columns of the evidence

cdef enum:
    FEWEST_COUNTS = 20  # a shorter series is not judged


cdef void weigh_series(
    Series* series, const Model* model, const Season* season, double* scratch, double* out,
) noexcept nogil:
    cdef Block blocks[BLOCKS]
    cdef Residuals residuals
    describe_steps(series, model, scratch)
    cdef Block total = sum_blocks(series, blocks, &residuals)
    if total.n < FEWEST_COUNTS:
        return
    cdef double zeros = zeros_departure(blocks, &total, memory_of(series, model, blocks, &residuals))
    cdef double mean = mean_departure(blocks, &total, model), recent = recent_departure(series, model)
    cdef bint pauses = model.pauses and has_long_pause(series, &total)
    out[<int>ZEROS] = -zeros if pauses else fabs(zeros)
    out[<int>MEAN] = mean if pauses else fabs(mean)
    out[<int>RECENT] = recent if pauses else fabs(recent)
    if total.n - total.zeros < FEWEST_POSITIVE or not residuals.noise > 1e-12 * (1 + residuals.centre**2):
        return
    recent = shift_departure(blocks, &total, residuals.noise, series.varies)
    out[<int>RECENT] = max(out[<int>RECENT], recent if pauses else fabs(recent))
    if not pauses:
        out[<int>TREND] = trend_departure(blocks, &total, &residuals)
    if 2 <= season.length <= series.n / 2.:
        out[<int>SEASON] = season_departure(season, series, &residuals)


def weigh(
    int process, int family, const double[:, ::1] parameters, const uint8_t[::1] pauses,
    const double[::1] counts, const int64_t[::1] offsets, const double[::1] log_scale,
    const double[::1] omega, double season_length, double[:, ::1] evidence,
):
    """Fill a row of `evidence`, which starts as zeros, for each series whose μ is not NaN.

    `log_scale` and `omega` have an entry a step, or are None. `pauses` is None unless the fits are pooled,
    and marks the series whose model may switch off for a while, which explains long runs of zeros. A
    `season_length` of 0 looks for no season.
    """
    cdef Series series
    cdef Model model
    cdef Season season
    cdef int64_t i, first, last, longest = 1
    check_family(family)
    check_process(process)
    set_season(&season, season_length)
    for i in range(parameters.shape[0]):
        longest = max(longest, offsets[i + 1] - offsets[i])
    cdef double* scratch = <double*>malloc(STEP_ARRAYS * (longest + LANES) * sizeof(double))
    if scratch == NULL:
        raise MemoryError
    with nogil:
        for i in range(parameters.shape[0]):
            first, last = offsets[i], offsets[i + 1]
            if last < counts.shape[0]:
                prefetch(&counts[last], min(last - first, counts.shape[0] - last))
            while first < last and isnan(counts[first]):
                first += 1
            while first < last and isnan(counts[last - 1]):
                last -= 1
            if last - first < FEWEST_COUNTS or isnan(parameters[i, <int>MU]):
                continue
            series.y, series.n = &counts[first], last - first
            series.log_scale = NULL if log_scale is None else <double*>&log_scale[first]
            series.omega = NULL if omega is None else <double*>&omega[first]
            model.process, model.family = stationary_of(process, &parameters[i, 0]), family
            model.omega, model.a = parameters[i, <int>OMEGA] if omega is None else 0, parameters[i, <int>A]
            model.dispersion = rough_dispersion(model.a, family)
            model.r = lag_one_correlation(process, &parameters[i, 0], &model.process)
            model.pooled, model.pauses = pauses is not None, pauses is not None and pauses[i]
            weigh_series(&series, &model, &season, scratch, &evidence[i, 0])
    free(scratch)
