# Sums over twelve consecutive blocks of a series, whose scatter shows how much a departure may vary.
from libc.math cimport isnan
from libc.stdint cimport int64_t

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


cdef inline Block sum_blocks(const Series* series, Block* blocks, Residuals* residuals) noexcept nogil:
    """Fill the blocks and the residuals' moments, and return the sum of the blocks."""
    cdef Block total = Block(0, 0, 0, 0, 0, 0), block
    cdef double y, x, before = series.residual[0], squares = 0, jumps = 0
    cdef int64_t t, first, last = 0, seen, zeros
    cdef int b
    for b in range(BLOCKS):
        first, last = last, (b + 1) * series.n // BLOCKS
        block, seen, zeros = Block(0, 0, 0, 0, 0, 0), last - first, 0
        for t in range(first, last):
            y, x = series.y[t], series.residual[t]
            if isnan(y):
                seen -= 1
                continue
            if series.varies:
                block.mean, block.zero = block.mean + series.mean[t], block.zero + series.zero[t]
            zeros += y < 0.5
            block.counts, block.residuals = block.counts + y, block.residuals + x
            squares, jumps, before = squares + x * x, jumps + (x - before) * (x - before), x
        block.n, block.zeros = seen, zeros
        if not series.varies:
            block.mean, block.zero = seen * series.mean[0], seen * series.zero[0]
        blocks[b] = block
        add_block(&total, &block)
    residuals.centre = total.residuals / total.n
    residuals.variance = squares / total.n - residuals.centre * residuals.centre
    residuals.noise = min(jumps / (2 * total.n), residuals.variance)
    return total
