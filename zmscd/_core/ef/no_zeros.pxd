# ω for a series without zeros. The equations would truncate, and then the first zero to come would be
# impossible. So ω stops where P(0) = 1/(100 n).
from libc.math cimport exp, fabs, log, log1p

from zmscd._core.codes cimport OMEGA
from zmscd._core.ef.marginal cimport count_scores
from zmscd._core.ef.model cimport Model, make_model
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport Tally


cdef inline double least_zero_share(const Tally* tally) noexcept nogil:
    return 0.01 / tally.observed


cdef inline bint zeros_expected(const Tally* tally) noexcept nogil:
    """Whether unmodified counts with this mean and variance would have had half a zero or more."""
    cdef double n = tally.observed, mean = tally.level
    cdef double cv2 = max(tally.sums[1] / (n * mean * mean) - 1, 1e-9 / mean)
    return n * exp(-log1p(cv2 * mean) / cv2) >= 0.5


cdef inline void ease_deflation(
    int process, int family, double* theta, double mean, double share, Nodes* nodes,
) noexcept nogil:
    """Raise ω until P(0) is this share, by Newton's method on log(−ω) inside a bracket."""
    cdef double low = -50, high = log(-theta[<int>OMEGA]), depth = high, excess
    cdef double score[6]
    cdef Model model
    cdef int attempt
    for attempt in range(60):
        make_model(&model, process, family, 4, theta)
        count_scores(&model, mean, 0, score, nodes, NULL)
        excess = log(max(nodes.zero_share, 1e-300) / share)
        if fabs(excess) < 1e-4 or (attempt == 0 and excess > 0):
            return
        if excess > 0:
            low = depth
        else:
            high = depth
        depth -= excess / (score[<int>OMEGA] * theta[<int>OMEGA])
        if not (low < depth < high and nodes.zero_share > 0):
            depth = max(0.5 * (low + high), high - 4)
        theta[<int>OMEGA] = -exp(depth)
    if excess < -1:  # the fitted distribution has too few zeros even without deflation
        theta[<int>OMEGA] = share
