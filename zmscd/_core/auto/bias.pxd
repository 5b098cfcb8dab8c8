# Classes are chosen for their distributions, and one with a long tail may have means that stay too high.
from zmscd._core.auto.counts cimport Prediction
from zmscd._core.auto.floats cimport decay, every, floats, greatest, least

cdef extern from *:
    const float BIAS_MEMORY "300.f"  # counts
    # Counts above the first share of their means change nothing, and below the second they count in full.
    const float TOLERATED "0.7f", BELIEVED "0.65f"
    const float HALF_AGAIN "2.f"  # steps ahead

cdef struct Bias:  # faded sums
    floats counts, means


cdef inline void learn_bias(Bias* b, const Prediction* p, floats y) noexcept nogil:
    cdef floats keep = every(1 - 1 / BIAS_MEMORY)
    b.counts, b.means = keep * b.counts + y, keep * b.means + p.on * p.weight * p.m


cdef inline floats unbiasing(const Bias* b, floats n_unseen, floats swing_variance) noexcept nogil:
    """The factor of a forecast's intensity. It is never above 1, or one surge would raise all later ones.

    Tails grow with the horizon, so far ahead it is applied twice. It takes no more than an uncertain swing
    can have added, so a slow item that has had bad luck keeps its mean.
    """
    cdef floats share = (b.counts + 1) / (b.means + 1)
    cdef floats eased = 1 - (every(TOLERATED) - share) * every((1 - BELIEVED) / (TOLERATED - BELIEVED))
    share = least(greatest(share, eased), every(1))
    share *= 1 - (1 - share) * n_unseen / (n_unseen + every(HALF_AGAIN))
    return greatest(share, decay(swing_variance))
