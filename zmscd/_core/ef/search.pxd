# Fisher scoring in a box, as a state machine: it is handed the score and information at x, and moves x.
#
# The weights of the estimating functions move with θ, so no merit function is at hand. A step is judged by
# the slopes at its two ends instead, which give the merit's change by the trapezoid rule.
from libc.math cimport fabs, isfinite

from zmscd._core.math.newton cimport boxed_step, solve_free

cdef enum:
    SECANTS = 5  # how many recent steps correct the information
    MAX_EVALUATIONS = 300

cdef enum Outcome:
    GOING, SOLVED, FAILED


cdef struct Search:
    int evaluations, secants
    bint started
    double tolerance  # on the gain that the next step promises
    double radius  # no coordinate moves further in one step
    double* x
    double* g
    double* H
    double* lower  # equal to upper for a held parameter
    double* upper
    double* base  # the last accepted point, and the score there
    double* base_g
    double* moves  # recent steps, and the fall of the score along each
    double* falls
    double* work


cdef inline int search_size(int k) noexcept nogil:
    return k * (12 + 2 * SECANTS + 2 * k) + 42


cdef inline void place_search(Search* search, int k, double* memory) noexcept nogil:
    """g and H always have room for six parameters."""
    search.x, search.lower, search.upper = memory, memory + k, memory + 2 * k
    search.base, search.base_g, search.moves = memory + 3 * k, memory + 4 * k, memory + 5 * k
    search.falls = search.moves + SECANTS * k
    search.g = search.falls + SECANTS * k
    search.H = search.g + k + 6
    search.work = search.H + k * k + 36


cdef inline void start_search(Search* search, double n_observed) noexcept nogil:
    search.started, search.secants, search.radius = False, 0, 1
    # A step of 0.003 standard errors. On a very long series the quadrature's own error is larger than that.
    search.tolerance = 5e-6 * max(1., n_observed * 1e-5)


cdef inline double dot(int k, const double* a, const double* b) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(k):
        total += a[i] * b[i]
    return total


cdef inline void correct(
    int k, double* H, const double* move, const double* fall, double* work,
) noexcept nogil:
    """The BFGS update, with Powell's damping to keep H positive."""
    cdef double* expected = work
    cdef double* found = work + k
    cdef double curvature, bend = dot(k, move, fall), share = 1
    cdef int i, j
    for i in range(k):
        expected[i] = dot(k, H + i * k, move)
    curvature = dot(k, move, expected)
    if not curvature > 1e-200:
        return
    if bend < 0.35 * curvature:
        share, bend = 0.65 * curvature / (curvature - bend), 0.35 * curvature
    for i in range(k):
        found[i] = expected[i] + share * (fall[i] - expected[i])
    bend, curvature = 1 / bend, 1 / curvature
    for i in range(k):
        for j in range(k):
            H[i * k + j] += bend * found[i] * found[j] - curvature * expected[i] * expected[j]


cdef inline double quick_step(
    int k, const double* H, const double* g, const double* low, const double* high, double* step,
    double* work,
) noexcept nogil:
    """`boxed_step`, with a short cut for the usual step, in which no free parameter meets a bound."""
    cdef bint inside = True
    cdef int i
    for i in range(k):
        work[i] = low[i] == high[i]
    solve_free(k, H, g, work, step, work + k)
    for i in range(k):
        inside &= (low[i] <= step[i]) & (step[i] <= high[i])
    return 0.5 * dot(k, g, step) if inside else boxed_step(k, H, g, low, high, step, work)


cdef inline Outcome move_on(int k, Search* search) noexcept nogil:
    cdef double* x = search.x
    cdef double* g = search.g
    cdef double* H = search.H
    cdef double* low = search.work
    cdef double* high = search.work + k
    cdef double* step = search.work + 2 * k
    cdef double* move = search.moves + search.secants % SECANTS * k
    cdef double* fall = search.falls + search.secants % SECANTS * k
    cdef double before, after, share, gain, length = 0, total = 0
    cdef int i, memory
    search.evaluations += 1
    for i in range(k):
        total += g[i] + H[i * k + i]
    if search.started:
        for i in range(k):
            step[i] = x[i] - search.base[i]
            length = max(length, fabs(step[i]))
        before, after = dot(k, search.base_g, step), dot(k, g, step)
        if not (isfinite(total) and after > -before):
            share = max(0.1, before / (before - after)) if isfinite(total) else 0.1
            for i in range(k):
                x[i] = search.base[i] + share * step[i]
            search.radius = max(share, 0.25) * length
            if isfinite(total) and before < search.tolerance:  # the root is pinned between the two ends
                return SOLVED
            return GOING if search.evaluations < MAX_EVALUATIONS else FAILED
        for i in range(k):
            move[i], fall[i] = step[i], search.base_g[i] - g[i]
        search.secants += 1
        search.radius = min(1., max(search.radius, 2 * length))
    elif not isfinite(total):
        return FAILED
    search.started = True
    for i in range(k):
        H[i * k + i] += 1e-3  # so that a parameter about which the data say nothing stays where it is
        search.base[i], search.base_g[i] = x[i], g[i]
    # Far from a good model the equations are no gradient, and corrected steps can circle a root. So a slow
    # search takes turns with plain scoring.
    memory = 0 if search.evaluations // 30 % 2 else SECANTS
    for i in range(max(0, search.secants - memory), search.secants):
        correct(k, H, search.moves + i % SECANTS * k, search.falls + i % SECANTS * k, search.work)
    for i in range(k):
        low[i], high[i] = max(search.lower[i] - x[i], -2.), min(search.upper[i] - x[i], 2.)
    gain = quick_step(k, H, g, low, high, step, search.work + 3 * k)
    length = 0
    for i in range(k):
        length = max(length, fabs(step[i]))
    share = 1 if length <= search.radius else search.radius / length
    for i in range(k):
        x[i] = max(search.lower[i], min(search.upper[i], x[i] + share * step[i]))
    if gain < search.tolerance:
        return SOLVED
    return GOING if search.evaluations < MAX_EVALUATIONS else FAILED
