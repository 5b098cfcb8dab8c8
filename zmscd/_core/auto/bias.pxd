# Classes are chosen for their distributions, and one with a long tail may have means that are always too high.
from zmscd._core.auto.counts cimport Prediction
from zmscd._core.auto.floats cimport every, floats, least

cdef extern from *:
    const float BIAS_MEMORY "100.f"  # counts
    const float TOLERATED "1.1f", FEW "3.f"  # a factor and a number of units, by which means may be too high

cdef struct Bias:  # faded sums
    floats counts, means


cdef inline void learn_bias(Bias* b, const Prediction* p, float y) noexcept nogil:
    cdef floats keep = every(1 - 1 / BIAS_MEMORY)
    b.counts, b.means = keep * b.counts + every(y), keep * b.means + p.on * p.weight * p.m


cdef inline floats unbiasing(const Bias* b) noexcept nogil:
    """The factor of a forecast's intensity. It is never above 1, or one surge would raise all later ones."""
    return least(every(TOLERATED) * (b.counts + every(FEW)) / (b.means + every(FEW)), every(1))
