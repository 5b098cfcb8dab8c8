# Fisher scoring in a box, as a state machine: it is handed the score and information at x, and moves x.
#
# The weights of the estimating functions move with θ, so no merit function is at hand. A step is judged by
# the slopes at its two ends instead, which give the merit's change by the trapezoid rule. That, and handing
# control back so that several series can share a pass through time, is why this is not exact/climb.pxd.
from libc.math cimport INFINITY, fabs, isfinite

from zmscd._core.math.newton cimport bfgs_update, boxed_step, solve_free

cdef enum:
    SECANTS = 5  # how many recent steps correct the information
    MAX_EVALUATIONS = 300

cdef enum Outcome:
    GOING, SOLVED, FAILED


cdef struct Search:
    int evaluations, secants
    bint started
    double tolerance  # on the gain that the next step promises
    double gain  # that the last step promised
    double drift  # how far x has moved since the information was found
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
    search.started, search.secants, search.radius, search.gain = False, 0, 1, 0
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
    cdef int i
    for i in range(k):
        work[i], work[k + i] = dot(k, H + i * k, move), fall[i]
    bfgs_update(k, H, move, work + k, work, 0.35)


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


cdef inline bint needs_information(const Search* search) noexcept nogil:
    """Whether the next evaluation has to renew H. If not, secants go on correcting the old one."""
    return not search.started or search.drift > 0.5 or search.evaluations >= 12


cdef inline Outcome move_on(int k, Search* search, bint renewed) noexcept nogil:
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
            search.radius, search.drift, search.gain = max(share, 0.25) * length, INFINITY, 0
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
        H[i * k + i] += 1e-3 * renewed  # so that a parameter about which the data say nothing stays put
        search.base[i], search.base_g[i] = x[i], g[i]
    # Far from a good model the equations are no gradient, and corrected steps can circle a root. So a slow
    # search takes turns with plain scoring.
    memory = 0 if search.evaluations // 30 % 2 else SECANTS if renewed else 1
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
    search.drift = share * length + (0 if renewed else search.drift)
    share, search.gain = min(max(1.5 * gain / (search.gain + 1e-300), 0.05), 1.), gain
    # Steps that shrink quickly leave only that share of the gain for the next, unless a direction is flat.
    for i in range(k):
        if search.lower[i] < search.upper[i] and H[i * k + i] < 2:
            share = 1
    if (share if length < 0.01 else 1) * gain < search.tolerance:
        return SOLVED
    return GOING if search.evaluations < MAX_EVALUATIONS else FAILED
