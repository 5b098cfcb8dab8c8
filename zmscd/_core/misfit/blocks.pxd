# Sums over twelve consecutive blocks of a series, whose scatter shows how much a departure may vary.
from libc.math cimport isnan
from libc.stdint cimport int64_t

from zmscd._core.math.simd cimport (
    LANES, splat, store_sums, vec, vequal, vkeep, vless, vload, vmask, vramp, vsum,
)
from zmscd._core.misfit.steps cimport Series

cdef enum:
    BLOCKS = 12


cdef struct Block:
    double n, counts, mean, zeros, zero, residuals  # sums over the observed steps


cdef struct Residuals:
    double centre, variance, noise  # the noise is half the mean square of a step's change


cdef inline void add_block(Block* total, const Block* block) noexcept nogil:
    total[0] = Block(
        total.n + block.n, total.counts + block.counts, total.mean + block.mean, total.zeros + block.zeros,
        total.zero + block.zero, total.residuals + block.residuals,
    )


cdef inline Block sum_steps(const Series* series, int64_t first, int64_t last) noexcept nogil:
    cdef vec n = splat(0), counts = n, mean = n, zeros = n, zero = n, residuals = n, y
    cdef vmask seen
    cdef double sums[4]
    cdef int64_t t
    for t from first <= t < last by LANES:
        y = vload(series.counts + t)
        seen = vequal(y, y) & vless(vramp(), splat(last - t))
        n += vkeep(seen, splat(1))
        counts += vkeep(seen, y)
        zeros += vkeep(seen & vless(y, splat(0.5)), splat(1))
        residuals += vkeep(seen, vload(series.residual + t))
        if series.varies:
            mean += vkeep(seen, vload(series.mean + t))
            zero += vkeep(seen, vload(series.zero + t))
    store_sums(sums, n, counts, zeros, residuals)
    if series.varies:
        return Block(sums[0], sums[1], vsum(mean), sums[2], vsum(zero), sums[3])
    return Block(sums[0], sums[1], sums[0] * series.mean[0], sums[2], sums[0] * series.zero[0], sums[3])


cdef inline vec square_or_zero(vec x) noexcept nogil:
    return vkeep(vequal(x, x), x * x)


cdef inline double jumps_over_gaps(const Series* series) noexcept nogil:
    """The squared changes of the residuals from before each run of missing counts to after it."""
    cdef const double* x = series.residual
    cdef double before = x[0], jumps = 0
    cdef int64_t t
    for t in range(1, series.n):
        if not isnan(x[t]):
            jumps += (x[t] - before) * (x[t] - before) if isnan(x[t - 1]) else 0
            before = x[t]
    return jumps


cdef inline Block sum_blocks(const Series* series, Block* blocks, Residuals* residuals) noexcept nogil:
    """Fill the blocks and the residuals' moments, and return the sum of the blocks."""
    cdef Block total = Block(0, 0, 0, 0, 0, 0)
    cdef vec x, each_square = splat(0), each_jump = splat(0)
    cdef int64_t t
    cdef int b
    for b in range(BLOCKS):
        blocks[b] = sum_steps(series, b * series.n // BLOCKS, (b + 1) * series.n // BLOCKS)
        add_block(&total, blocks + b)
    for t from 0 <= t < series.n by LANES:
        x = vload(series.residual + t)
        each_square += square_or_zero(x)
        each_jump += square_or_zero(x - vload(series.residual + t - 1))
    cdef double squares = vsum(each_square)
    cdef double jumps = vsum(each_jump) + (jumps_over_gaps(series) if total.n < series.n else 0)
    residuals.centre = total.residuals / total.n
    residuals.variance = squares / total.n - residuals.centre * residuals.centre
    residuals.noise = min(jumps / (2 * total.n), residuals.variance)
    return total
