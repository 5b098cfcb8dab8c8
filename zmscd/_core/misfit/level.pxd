# The checks of a series' level: its share of zeros, its mean, its last stretch and its trend.
from libc.math cimport cbrt, fabs, isnan, log, pow, sqrt
from libc.stdint cimport int64_t

from zmscd._core.misfit.blocks cimport BLOCKS, Block, Residuals, add_block
from zmscd._core.misfit.steps cimport Model, Series

cdef enum:
    FEWEST_POSITIVE = 16  # with fewer, two counts that happen to meet would make a season or a trend


cdef inline double memory_of(
    const Series* series, const Model* model, const Block* blocks, const Residuals* residuals,
) noexcept nogil:
    """How many steps hold as much evidence on the series' mean as one independent count would.

    A fit that is held at a wrong level takes the gap for persistence, so the blocks must show some too.
    """
    cdef int64_t last = (series.n - 1) * series.varies
    cdef double signal = series.signal[last] * series.signal[last], scatter = 0, x
    cdef double memory = 1 + 2 * model.r / (1 - model.r) * signal / (signal + series.noise[last] + 1e-300)
    cdef int b
    for b in range(BLOCKS):
        x = blocks[b].residuals - blocks[b].n * residuals.centre
        scatter += x * x / max(blocks[b].n, 1.)
    if not model.pooled and residuals.noise > 0:
        memory = min(memory, max(2 * scatter / ((BLOCKS - 1) * residuals.noise), 1.))
    return min(memory, <double>series.n)


cdef inline double zeros_departure(const Block* blocks, const Block* total, double memory) noexcept nogil:
    """Signed: above 1 for too many zeros, and below −1 for too few."""
    cdef double gap = (total.zeros - total.zero) / total.n, squares = 0, deviation
    cdef int b
    for b in range(BLOCKS):
        deviation = blocks[b].zeros - blocks[b].zero - gap * blocks[b].n
        squares += deviation * deviation
    deviation = max(total.zero * (1 - total.zero / total.n), total.zeros * (1 - total.zeros / total.n), 1.)
    squares = max(squares * BLOCKS / (BLOCKS - 1), memory * deviation)
    return gap * min(total.n / (2.8 * sqrt(squares)), 1 / 0.08)


cdef inline double mean_departure(const Block* blocks, const Block* total, const Model* model) noexcept nogil:
    """Signed, and on the log scale. The sample mean of a skewed series is often well below the true one."""
    cdef double ratio = (total.counts + 1) / (total.mean + 1), squares = 0, deviation
    cdef int b
    for b in range(BLOCKS):
        deviation = blocks[b].counts - ratio * blocks[b].mean
        squares += deviation * deviation
    squares = max(squares * BLOCKS / (BLOCKS - 1), total.counts + 1)
    # A persistent series may stay far from the panel's mean throughout. One that was fitted alone pulls the
    # mean along, so persistence excuses it only as far as its blocks differ.
    cdef double error = sqrt(squares) / (total.counts + 1)
    deviation = 3 * sqrt(model.process.cv2 * min(2 * model.r / ((1 - model.r) * total.n), 1.))
    deviation = 1.5 * deviation if model.pooled else min(deviation, 10 * error)
    return log(ratio) / max(4 * error, log(1.5) + deviation)


cdef inline double recent_departure(const Series* series, const Model* model) noexcept nogil:
    """Signed: set the sums of the last 8, 16 and 32 steps against their stationary distributions."""
    cdef double counts = 0, mean = 0, variance = 0, memory = 0, all_zero = 1, worst = 0, shape, z
    cdef int64_t back, window = 8, t, at
    for back in range(1, 33):
        t = series.n - back
        memory *= model.r
        if not isnan(series.y[t]):
            at = t * series.varies
            counts, mean, all_zero = counts + series.y[t], mean + series.mean[at], all_zero * series.zero[at]
            variance += series.noise[at] + series.signal[at] * (series.signal[at] + 2 * memory)
            memory += series.signal[at]
        if back < window:
            continue
        # A gamma sum has a nearly normal cube root. Below the mean the square root is the more cautious.
        shape, z = mean * mean / max(variance, 1e-300), 0
        if counts > 1.5 * mean + 1 and shape > 1:
            z = 3 * sqrt(shape) * (cbrt((counts - 0.5) / mean) - 1) / 4.2
        elif counts < mean / 1.5 - 1 and shape > 3 and (counts > 0 or all_zero < 1e-4):
            z = 2 * sqrt(shape) * (sqrt((counts + 0.5) / mean) - 1) / 3.6
        worst = z if fabs(z) > fabs(worst) else worst
        window *= 2
        if 3 * window > series.n:
            break
    return worst


cdef inline double steadiness(const Block* total, double noise, double scatter) noexcept nogil:
    """Near 1 where the blocks scatter as independent counts would, and are long enough to show it."""
    return noise / scatter * min(total.n / (8 * BLOCKS), 1.)


cdef inline double shift_departure(
    const Block* blocks, const Block* total, double noise, bint pearson,
) noexcept nogil:
    """Signed: set the last one, two and three blocks against a steady level before them.

    A fit takes such a shift for persistence, after which `recent_departure` finds it likely enough.
    """
    cdef Block early = Block(0, 0, 0, 0, 0, 0)
    cdef double squares = 0, worst = 0, late, scatter, ratio, z
    cdef int b, used = 0
    for b in range(BLOCKS - 1):
        if not blocks[b].n:
            continue
        add_block(&early, &blocks[b])
        squares, used = squares + blocks[b].residuals * blocks[b].residuals / blocks[b].n, used + 1
        late = total.n - early.n
        if b < BLOCKS - 4 or used < 6 or late < 4:
            continue
        if early.n - early.zeros < max(FEWEST_POSITIVE, early.n / 3):  # a sparse series comes in bursts
            continue
        ratio = (total.counts - early.counts) * early.mean / (early.counts * (total.mean - early.mean))
        scatter = max((squares - early.residuals * early.residuals / early.n) / (used - 1), noise)
        z = (total.residuals - early.residuals) / late - early.residuals / early.n
        z *= sqrt(late * early.n / (total.n * scatter)) / (13 - 7.5 * steadiness(total, noise, scatter))
        if pearson and ratio > 1:  # they grow with the level, so put a rise on the scale of square roots
            z *= 2 / (1 + sqrt(ratio))
        worst = z if fabs(z) > fabs(worst) and not 1 / 1.3 < ratio < 1.3 else worst
    return worst


cdef inline double trend_departure(
    const Block* blocks, const Block* total, const Residuals* residuals,
) noexcept nogil:
    """A persistent series drifts too, so the blocks must keep closer to a line than a random walk does."""
    cdef double time = 0, spread = 0, slope = 0, squares = 0, bend = 0, x, explained, scatter
    cdef int b, used = 0
    for b in range(BLOCKS):
        time += b * blocks[b].n
    time /= total.n
    for b in range(BLOCKS):
        if blocks[b].n:
            x = blocks[b].residuals - blocks[b].n * residuals.centre
            spread, slope = spread + blocks[b].n * (b - time) * (b - time), slope + (b - time) * x
            squares, bend, used = squares + x * x / blocks[b].n, bend + (b - time) * (b - time) * x, used + 1
    # A fall that levels off is how a persistent intensity decays between its rises.
    if used < 8 or slope < 0 < bend:
        return 0
    explained = slope * slope / spread
    scatter = max((squares - explained) / (used - 2), residuals.noise)
    x = sqrt(explained / scatter) / (14 - 7.5 * steadiness(total, residuals.noise, scatter))
    if slope < 0:  # and a steady fall is likelier than a steady rise, for the same reason
        x /= 1.3
    return min(x, explained / (0.1 * total.n * residuals.variance))


cdef inline bint has_long_pause(const Series* series, const Block* total) noexcept nogil:
    """Whether a run of zeros is longer than independent counts would give."""
    cdef int64_t t, run = 0, longest = 0
    for t in range(series.n):
        run = 0 if series.y[t] > 0 else run + (series.y[t] == 0)
        longest = max(longest, run)
    return longest >= 4 and total.n * pow(total.zero / total.n, <double>longest) < 0.2
