# The forward pass. A long series goes a segment at a time, so memory does not grow with its length.
# alpha holds the filtered weights, phi a count's probability at each node; ratio is filtered over predicted.
from libc.math cimport INFINITY, NAN, exp, fabs, fmax, log, pow
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from zmscd._core.aligned cimport CacheLine
from zmscd._core.codes cimport A, MU, OMEGA
from zmscd._core.exact.chain cimport Chain, first_weights, forget_rows, predict, set_process
from zmscd._core.exact.emission cimport (
    Emission, log_constant, log_kernel, prepare_emission, zero_probabilities,
)
from zmscd._core.exact.series cimport Series, level_at, omega_at, steps_differ
from zmscd._core.families.interface cimport IMPOSSIBLE
from zmscd._core.math.grid cimport ROW
from zmscd._core.math.rules cimport vdensity
from zmscd._core.math.simd cimport LANES, splat, vec, vlargest, vload, vmax, vstore, vsum

cdef enum:
    SEGMENT_CELLS = 1 << 18
    MAX_SEGMENT = 4096
    SHARED_COUNTS = 128  # without covariates, equal counts below this share their phi

cdef extern from *:
    enum: WINDOW "(LANES > 4 ? 8 : 4)"  # windows start and end at multiples of this

cdef struct Window:
    int first, last

cdef struct Symbol:
    double y, level, omega, log_peak  # phi is stored over exp(log_peak)
    Window window

cdef struct Outputs:
    # Each may be NULL. `steps` has, for each: log P(y), their running sum, and E λ and E λ² after it.
    double* steps
    double* predicted
    double* filtered
    double* smoothed

cdef struct Filter:
    int process, family, grade
    Series series
    const double* theta
    const double* switch
    const int* stop
    Outputs outputs
    Chain chain
    Emission emission
    int rough  # how many counts were too surprising for the grid, and have only a rough probability
    double last_change  # of the log-likelihood between the last two grades that `settle` tried
    bint impossible
    bint out_of_memory
    int most_nodes  # so far, which says how much of the workspace has been touched
    void* memory  # as it was allocated
    CacheLine boundary
    double predicted[ROW]  # the weights for the step in hand
    double g[ROW]  # for the backward pass
    double beta[ROW]
    # The segment in hand.
    double* alpha
    double* ratio
    double* phi
    Window windows[MAX_SEGMENT]
    int symbol_at[MAX_SEGMENT]
    Symbol symbols[MAX_SEGMENT]
    int n_symbols
    # For the backward pass.
    double* checkpoints
    int64_t checkpoint_room
    double* M
    double* posterior


cdef inline Filter* new_filter() noexcept nogil:
    """Pages that are never touched cost nothing, so the largest grid can be allowed for."""
    cdef size_t square = ROW * ROW, numbers = 3 * square + 4 * SEGMENT_CELLS + 8
    cdef void* memory = calloc(1, sizeof(Filter) + numbers * sizeof(double))
    cdef Filter* f = <Filter*>((<size_t>memory + 63) // 64 * 64)
    if f != NULL:
        f.memory, f.chain.T = memory, <double*>(f + 1)
        f.M, f.chain.step.middle_rows = f.chain.T + square, f.chain.T + 2 * square
        f.alpha = f.chain.T + 3 * square
        f.ratio, f.phi = f.alpha + <int>SEGMENT_CELLS, f.alpha + 2 * SEGMENT_CELLS
        f.posterior = f.alpha + 3 * SEGMENT_CELLS
    return f


cdef inline void free_filter(Filter* f) noexcept nogil:
    free(f.checkpoints)
    free(f.memory)


cdef inline int segment_length(const Filter* f) noexcept nogil:
    return min(<int>MAX_SEGMENT, SEGMENT_CELLS // f.chain.size)


cdef inline void set_emission(Filter* f, double omega, double a, double level, Window window) noexcept nogil:
    f.emission.family, f.emission.z, f.emission.log_z = f.family, f.chain.z, f.chain.log_z
    prepare_emission(&f.emission, &f.chain.grid, f.chain.off, omega, a, level, window.first, window.last)


cdef inline int add_symbol(Filter* f, double y, double level, double omega) noexcept nogil:
    cdef int j, size = f.chain.size, index = f.n_symbols
    cdef double* phi = f.phi + index * size
    cdef double a = f.theta[<int>A], peak = 0
    cdef vec top = splat(-INFINITY)
    if index == 0 or level != f.emission.level or omega != f.emission.omega:
        set_emission(f, omega, a, level, Window(0, size))
    if y == 0 and (omega != 0 or f.chain.off):
        zero_probabilities(&f.emission, 0, size, phi)
        if f.chain.off:
            phi[0] = 1
    else:
        log_kernel(&f.emission, y, 0, size, phi)
        if f.chain.off:
            phi[0] = IMPOSSIBLE
        for j from 0 <= j < size by LANES:
            top = vmax(vload(phi + j), top)
        peak = vlargest(top)
        for j from 0 <= j < size by LANES:
            vstore(phi + j, vdensity(vload(phi + j) - peak))
        peak = peak + log_constant(y, a, f.family) if peak > IMPOSSIBLE else -INFINITY
    f.symbols[index] = Symbol(y, level, omega, peak, Window(size, 0))
    f.n_symbols += 1
    return index


cdef inline double update_in_logs(Filter* f, int symbol, double* alpha, double* ratio) noexcept nogil:
    """Update from the positive weights, in logs, and return log P(y). An impossible count is skipped."""
    cdef int j, size = f.chain.size
    cdef double y = f.symbols[symbol].y if symbol >= 0 else NAN, peak = -INFINITY, total = 0
    if y > 0:
        set_emission(f, f.symbols[symbol].omega, f.theta[<int>A], f.symbols[symbol].level, Window(0, size))
        log_kernel(&f.emission, y, 0, size, alpha)
    for j in range(size):
        if y == 0:
            alpha[j] = log(f.phi[symbol * size + j]) if f.phi[symbol * size + j] > 0 else -INFINITY
        elif y != y or j < f.chain.off:
            alpha[j] = 0 if y != y else -INFINITY
        alpha[j] = (
            alpha[j] + log(f.predicted[j]) if f.predicted[j] > 1e-280 and alpha[j] > IMPOSSIBLE else -INFINITY
        )
        peak = alpha[j] if alpha[j] > peak else peak
    for j in range(size):
        alpha[j] = exp(alpha[j] - peak) if peak > -INFINITY else fmax(f.predicted[j], 1e-280)
        total += alpha[j]
    for j in range(size):
        alpha[j] /= total
        ratio[j] = alpha[j] / f.predicted[j] if f.predicted[j] > 1e-140 else 0
    f.rough += 1
    if y != y:
        return 0
    peak += log_constant(y, f.theta[<int>A], f.family) if y > 0 else f.symbols[symbol].log_peak
    return peak + log(total)


cdef inline bint negligible(const double* alpha, double cut) noexcept nogil:
    cdef int half = WINDOW // 2
    return fabs(alpha[0]) + fabs(alpha[half - 1]) + fabs(alpha[half]) + fabs(alpha[WINDOW - 1]) < cut


cdef inline void record(
    Filter* f, int64_t t, const double* alpha, Window window, double log_p, double so_far,
) noexcept nogil:
    cdef double level, mean = 0, square = 0
    cdef double* out
    cdef int j, size = f.chain.size
    if f.outputs.steps != NULL:
        level, out = level_at(&f.series, f.theta, t), f.outputs.steps + 4 * t
        for j in range(window.first, window.last):
            mean += alpha[j] * f.chain.z[j]
            square += alpha[j] * f.chain.z[j] * f.chain.z[j]
        out[0], out[1], out[2], out[3] = log_p, so_far, level * mean, level * level * square
    if f.outputs.predicted != NULL:
        memcpy(f.outputs.predicted + t * size, f.predicted, size * sizeof(double))
    if f.outputs.filtered != NULL:
        memcpy(f.outputs.filtered + t * size, alpha, size * sizeof(double))


cdef inline double forward_segment(
    Filter* f, int64_t start, int length, double loglik, bint recording,
) noexcept nogil:
    """Filter from `f.predicted`, leave there the weights after the segment, and add to `loglik`."""
    cdef int shared[SHARED_COUNTS]
    cdef int i, j, symbol, size = f.chain.size
    cdef bint differ = steps_differ(&f.series)
    cdef double cut = 1e-8 * pow(1e-4, f.grade), product = 1, y, total, log_p, so_far
    cdef double* alpha
    cdef double* ratio
    cdef const double* phi
    cdef vec joint, signed_sum, absolute_sum
    cdef Window window
    memset(shared, -1, sizeof(shared))
    f.n_symbols = 0
    for i in range(length):
        y, alpha, ratio = f.series.y[start + i], f.alpha + i * size, f.ratio + i * size
        if not y >= 0:
            symbol, phi, log_p = -1, ratio, 0
            for j from 0 <= j < size by LANES:
                vstore(ratio + j, splat(1))
        else:
            if differ or y >= SHARED_COUNTS:
                symbol = add_symbol(
                    f, y, level_at(&f.series, f.theta, start + i), omega_at(&f.series, f.theta, start + i),
                )
            else:
                if shared[<int>y] < 0:
                    shared[<int>y] = add_symbol(f, y, f.theta[<int>MU], f.theta[<int>OMEGA])
                symbol = shared[<int>y]
            phi, log_p = f.phi + symbol * size, f.symbols[symbol].log_peak
        signed_sum = absolute_sum = splat(0)
        for j from 0 <= j < size by LANES:
            joint = vload(f.predicted + j) * vload(phi + j)
            signed_sum += joint
            absolute_sum += vmax(joint, -joint)
        total = vsum(signed_sum)
        if total > 1e-100 and vsum(absolute_sum) < 20 * total:
            for j from 0 <= j < size by LANES:
                joint = vload(phi + j) * (1 / total)
                vstore(ratio + j, joint)
                vstore(alpha + j, joint * vload(f.predicted + j))
        else:
            total, log_p = 1, update_in_logs(f, symbol, alpha, ratio)
        window = Window(0, size)
        while window.first + WINDOW < size and negligible(alpha + window.first, cut):
            window.first += WINDOW
        while window.last - WINDOW > window.first and negligible(alpha + window.last - WINDOW, cut):
            window.last -= WINDOW
        f.windows[i], f.symbol_at[i] = window, symbol
        if log_p > -INFINITY:
            loglik += log_p
        else:
            f.impossible, loglik = True, loglik - 700  # only so that mixtures can still weigh their rows
        product *= total
        if product < 1e-150:
            loglik, product = loglik + log(product), 1
        if recording:
            if log_p == -INFINITY and f.theta[<int>OMEGA] > -INFINITY:
                log_p = -700  # below what a double can tell from 0, but not impossible
            so_far = loglik + log(product)
            record(f, start + i, alpha, window, log_p + log(total) if y == y else NAN, so_far)
        if start + i + 1 < f.series.n:
            predict(&f.chain, alpha, window.first, window.last, f.predicted)
    return loglik + log(product)


cdef inline double forward(Filter* f, double* checkpoints) noexcept nogil:
    """Return the log-likelihood on the placed nodes. `checkpoints` takes each segment's first weights."""
    cdef int length = segment_length(f)
    cdef bint recording = f.outputs.steps != NULL or f.outputs.predicted != NULL or f.outputs.filtered != NULL
    cdef double loglik = 0
    cdef int64_t start = 0
    f.rough, f.impossible = 0, False
    set_process(&f.chain, f.process, f.theta, f.switch)
    forget_rows(&f.chain)
    first_weights(&f.chain, &f.series, f.theta, f.predicted)
    while start < f.series.n:
        if checkpoints != NULL:
            memcpy(checkpoints + start // length * f.chain.size, f.predicted, f.chain.size * sizeof(double))
        loglik = forward_segment(f, start, <int>min(<int64_t>length, f.series.n - start), loglik, recording)
        start += length
        if f.stop[0]:
            return NAN
    return loglik
