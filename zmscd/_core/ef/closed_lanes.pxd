# A closed-form fast path: `histogram_equations` for Poisson counts below DENSE, on a gamma intensity without
# deflation, for one series in each lane.
from libc.string cimport memset

from zmscd._core.codes cimport MU, OMEGA, RHO, SHAPE
from zmscd._core.ef.closed cimport Closed, closed_tail, closed_terms, closed_zero, derive_closed
from zmscd._core.ef.lanes cimport Lanes
from zmscd._core.ef.series cimport DENSE, Tally
from zmscd._core.ef.table cimport DERIVATIVES, SCORES
from zmscd._core.math.simd cimport (
    in_lane, only_lanes, splat, vec, vkeep, vlargest, vload, vmax, vselect, vstore,
)


cdef struct Histograms:
    vec top  # each lane's largest count; `times` has zeros beyond it
    vec times[DENSE]
    Closed closed


cdef inline void clear_histograms(Histograms* histograms) noexcept nogil:
    memset(histograms, 0, <char*>&histograms.closed - <char*>histograms)


cdef inline void seat_histogram(Histograms* histograms, int i, const Tally* tally) noexcept nogil:
    cdef double* top = in_lane(&histograms.top, i)
    cdef int j
    for j in range(max(tally.top, <int>top[0]) + 1):
        in_lane(histograms.times + j, i)[0] = tally.dense[j] if j <= tally.top else 0
    top[0] = tally.top


cdef inline void set_marginal(
    int k, const Histograms* histograms, int top, vec mean, vec tail, const vec* zero_score, vec* g, vec* H,
) noexcept nogil:
    """The score of the shape is a running sum over the counts."""
    cdef vec shape = vload(histograms.closed.shape), by_omega = vload(histograms.closed.by_omega)
    cdef vec shrink = 1 / (1 + mean * shape), running = mean * mean * (shrink - tail), count = splat(0)
    cdef vec n = count, mu = n, by_shape = n, mu_mu = n, mu_shape = n, shape_shape = n, times, one, other
    cdef int i, j
    for i in range(1, top + 1):
        count, times = count + 1, histograms.times[i]
        one, other = (count - mean) * shrink, running - count * (mean * shrink)
        running += count / (1 + count * shape)
        n += times
        mu += times * one
        by_shape += times * other
        mu_mu += times * one * one
        mu_shape += times * one * other
        shape_shape += times * other * other
    for i in range(k):
        g[i] = histograms.times[0] * zero_score[i] if i <= SHAPE else splat(0)
        for j in range(i + 1):
            H[i * k + j] = g[i] * zero_score[j] if i <= SHAPE else splat(0)
    g[<int>OMEGA] += n * by_omega
    g[<int>MU] += mu
    g[<int>SHAPE] += by_shape
    H[k * OMEGA + OMEGA] += n * by_omega * by_omega
    H[k * MU + OMEGA] += mu * by_omega
    H[k * MU + MU] += mu_mu
    H[k * SHAPE + OMEGA] += by_shape * by_omega
    H[k * SHAPE + MU] += mu_shape
    H[k * SHAPE + SHAPE] += shape_shape


cdef inline void closed_equations(
    int k, Histograms* histograms, const vec* theta, int wanted, int quadratic, Lanes* lanes, vec* g, vec* H,
) noexcept nogil:
    """Set the moments, the score and the information's lower half. Lanes that are not `wanted` get nonsense.

    `quadratic` has the bits of the lanes in which that estimating function takes part.
    """
    cdef Closed* closed = &histograms.closed
    cdef vec terms[SCORES + 4]
    cdef vec mean = theta[<int>MU], zero = splat(0)
    cdef int j, top = <int>vlargest(vkeep(only_lanes(wanted), histograms.top))
    vstore(closed.omega, theta[<int>OMEGA])
    vstore(closed.shape, theta[<int>SHAPE])
    derive_closed(closed)
    cdef vec tail = closed_tail(closed, mean)
    closed_terms(closed, mean, zero, tail, closed_zero(closed, mean, tail), terms)
    lanes.m, lanes.B, lanes.V, lanes.r = terms[0], terms[1], terms[2], theta[<int>RHO]
    lanes.Q = vselect(only_lanes(quadratic), vmax(terms[3], 0.01 * lanes.V), splat(1e100))
    for j in range(k):
        lanes.dm[j] = terms[DERIVATIVES + 3 * j] if j <= SHAPE else zero
        lanes.dB[j] = terms[DERIVATIVES + 3 * j + 1] if j <= SHAPE else zero
        lanes.dV[j] = terms[DERIVATIVES + 3 * j + 2] if j <= SHAPE else zero
        lanes.dr[j] = splat(j == RHO)
    set_marginal(k, histograms, top, mean, tail, terms + SCORES, g, H)
