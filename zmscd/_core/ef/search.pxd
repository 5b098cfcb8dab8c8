# Fisher scoring in a box, as a state machine: it is handed the score and information at x, and moves x.
# Each lane of the vectors is the search of another series.
#
# The weights of the estimating functions move with θ, so no merit function is at hand. A step is judged by
# the slopes at its two ends instead, which give the merit's change by the trapezoid rule. That, and handing
# control back so that several series can share a pass through time, is why this is not exact/climb.pxd.
from libc.math cimport INFINITY
from libc.string cimport memset

from zmscd._core.math.newton cimport boxed_step
from zmscd._core.math.simd cimport (
    LANES, in_lane, lane, lanes_of, only_lanes, splat, vabs, vec, vequal, vkeep, vless, vmask, vmax, vmin,
    vround, vselect,
)
from zmscd._core.math.vector_newton cimport vbfgs_update, vdot, vsolve_free

cdef enum:
    SECANTS = 5  # how many recent steps correct the information
    MAX_EVALUATIONS = 300


cdef struct Search:
    vec evaluations
    vec secants  # the number of accepted steps; −1 before the first evaluation
    vec tolerance  # on the gain that the next step promises
    vec gain  # that the last step promised
    vec drift  # how far x has moved since the information was found
    vec radius  # no coordinate moves further in one step
    int k  # the number of coordinates
    int size[LANES]  # how many of them are each lane's own; its others are held
    int solved, failed  # the lanes that the last move has ended, as bits
    vec* x
    vec* g
    vec* H
    vec* lower  # equal to upper for a held parameter
    vec* upper
    vec* base  # the last accepted point, and the score there
    vec* base_g
    vec* moves  # recent steps with the latest last, and the fall of the score along each
    vec* falls
    vec* work
    double* lone_g  # one lane's score and information, with room for six parameters at the least
    double* lone_H
    double* lone_work


cdef inline size_t search_size(size_t k) noexcept nogil:
    """In doubles."""
    return LANES * k * (10 + 2 * SECANTS + 2 * k) + k * (7 + 2 * k) + 42


cdef inline void place_search(Search* search, int k, double* memory) noexcept nogil:
    memset(search, 0, sizeof(Search))
    memset(memory, 0, sizeof(double) * search_size(k))
    search.k, search.x = k, <vec*>memory
    search.g, search.lower, search.upper = search.x + k, search.x + 2 * k, search.x + 3 * k
    search.base, search.base_g, search.moves = search.x + 4 * k, search.x + 5 * k, search.x + 6 * k
    search.falls = search.moves + SECANTS * k
    search.H = search.falls + SECANTS * k
    search.work = search.H + k * k
    search.lone_g = <double*>(search.work + k * (4 + k))
    search.lone_H = search.lone_g + k + 6
    search.lone_work = search.lone_H + k * k + 36


cdef inline void start_search(Search* search, int i, double n_observed) noexcept nogil:
    in_lane(&search.secants, i)[0], in_lane(&search.radius, i)[0], in_lane(&search.gain, i)[0] = -1, 1, 0
    in_lane(&search.drift, i)[0] = INFINITY
    # A step of 0.003 standard errors. On a very long series the quadrature's own error is larger than that.
    in_lane(&search.tolerance, i)[0] = 5e-6 * max(1., n_observed * 1e-5)


cdef inline bint needs_information(const Search* search, int i) noexcept nogil:
    """Whether lane i's next evaluation has to renew H. If not, secants go on correcting the old one."""
    return lane(search.drift, i) > 0.5 or lane(search.evaluations, i) >= 12


cdef inline void hand_in(Search* search, int i, bint renewed) noexcept nogil:
    """Give lane i the lone score, and the lone information if it is renewed."""
    cdef int j, m, k = search.k, size = search.size[i]
    for j in range(k):
        in_lane(search.g + j, i)[0] = search.lone_g[j] if j < size else 0
        for m in range(k if renewed else 0):
            in_lane(search.H + j * k + m, i)[0] = search.lone_H[j * size + m] if max(j, m) < size else 0


cdef inline void single_out(Search* search, int i) noexcept nogil:
    """Make lane i's score and information the lone ones."""
    cdef int j, m, size = search.size[i]
    for j in range(size):
        search.lone_g[j] = in_lane(search.g + j, i)[0]
        for m in range(size):
            search.lone_H[j * size + m] = in_lane(search.H + j * search.k + m, i)[0]


cdef inline void step_to_bounds(
    Search* search, int i, const vec* low, const vec* high, vec* step, vec* gain,
) noexcept nogil:
    cdef int j, k = search.size[i]
    cdef double* own = search.lone_work
    single_out(search, i)
    for j in range(k):
        own[j], own[k + j] = in_lane(low + j, i)[0], in_lane(high + j, i)[0]
    in_lane(gain, i)[0] = boxed_step(k, search.lone_H, search.lone_g, own, own + k, own + 2 * k, own + 3 * k)
    for j in range(k):
        in_lane(step + j, i)[0] = own[2 * k + j]


cdef inline vec find_step(int k, Search* search, vmask wanted, vec* step, vec* work) noexcept nogil:
    """`boxed_step`. As a rule its first solution is its last, and the lanes find that one together."""
    cdef vec* low = work
    cdef vec* high = work + k
    cdef vmask* pinned = <vmask*>(work + 2 * k)
    cdef vec zero = splat(0), residual, gain
    cdef vmask found = wanted, outside
    cdef int i, left
    for i in range(k):
        low[i] = vmax(search.lower[i] - search.x[i], splat(-2))
        high[i] = vmin(search.upper[i] - search.x[i], splat(2))
        pinned[i] = ~(vless(low[i], zero) | vless(zero, search.g[i]))
        pinned[i] |= ~(vless(zero, high[i]) | vless(search.g[i], zero))
    vsolve_free(k, search.H, search.g, pinned, step, work + 3 * k)
    for i in range(k):
        residual = search.g[i] - vdot(k, search.H + i * k, step)
        outside = vless(step[i], low[i]) | vless(high[i], step[i]) | ~vequal(step[i], step[i])
        found &= ~(outside | pinned[i] & vless(zero, vmax(residual * low[i], residual * high[i])))
    gain, left = 0.5 * vdot(k, search.g, step), lanes_of(wanted & ~found)
    for i in range(LANES if left else 0):
        if left >> i & 1:
            step_to_bounds(search, i, low, high, step, &gain)
    return gain


cdef inline vec longest(int k, const vec* step) noexcept nogil:
    cdef vec length = splat(0)
    cdef int i
    for i in range(k):
        length = vmax(vabs(step[i]), length)
    return length


cdef inline vmask judge_step(int k, Search* search, vmask active) noexcept nogil:
    """Return the lanes that accept their x. The others go part of the way back, or end."""
    cdef vec* step = search.work
    cdef vec total = splat(0), length, before, after, share
    cdef vmask started = active & vless(splat(-1), search.secants), finite, back, onward
    cdef int i, latest = (SECANTS - 1) * k
    for i in range(k):
        total += search.g[i] + search.H[i * k + i]
        step[i] = search.x[i] - search.base[i]
    finite, length = vless(vabs(total), splat(INFINITY)), longest(k, step)
    before, after = vdot(k, search.base_g, step), vdot(k, search.g, step)
    onward = started & finite & vless(-before, after)
    back = started & ~onward
    share = vselect(finite, vmax(before / (before - after), splat(0.1)), splat(0.1))
    for i in range(latest):
        search.moves[i] = vselect(onward, search.moves[i + k], search.moves[i])
        search.falls[i] = vselect(onward, search.falls[i + k], search.falls[i])
    for i in range(k):
        search.moves[latest + i] = vselect(onward, step[i], search.moves[latest + i])
        search.falls[latest + i] = vselect(onward, search.base_g[i] - search.g[i], search.falls[latest + i])
        search.x[i] = vselect(back, search.base[i] + share * step[i], search.x[i])
    search.radius = vselect(onward, vmin(vmax(2 * length, search.radius), splat(1)), search.radius)
    search.radius = vselect(back, vmax(share, splat(0.25)) * length, search.radius)
    search.drift, search.gain = vselect(back, splat(INFINITY), search.drift), vkeep(~back, search.gain)
    search.solved = lanes_of(back & finite & vless(before, search.tolerance))  # the root is between the ends
    search.failed = lanes_of(active & ~started & ~finite)
    return active & finite & ~back


cdef inline void correct_information(int k, Search* search, vmask accepted, vmask renewed) noexcept nogil:
    cdef vec memory = vselect(renewed, splat(<int>SECANTS), splat(1)), phase = search.evaluations * (1. / 60)
    cdef vmask wanted
    cdef int i, age
    for i in range(k):  # so that a parameter about which the data say nothing stays put
        search.H[i * k + i] += vkeep(accepted & renewed, splat(1e-3))
    # Far from a good model the equations are no gradient, and corrected steps can circle a root. So a slow
    # search takes turns with plain scoring, 30 evaluations each.
    phase += 1. / 120
    memory = vkeep(accepted & vless(vround(phase), phase), vmin(memory, search.secants))
    for i in range(SECANTS):
        age = SECANTS - 1 - i
        wanted = vless(splat(age), memory)
        if lanes_of(wanted):
            vbfgs_update(k, search.H, search.moves + i * k, search.falls + i * k, 0.35, wanted, search.work)


cdef inline void move_on(int k, Search* search, int lanes, int renewed_lanes) noexcept nogil:
    """Move these lanes on, and say which of them have ended. Both sets are bits, and k is `search.k`."""
    cdef vec* step = search.work
    cdef vec gain, length, share
    cdef vmask active = only_lanes(lanes), renewed = only_lanes(renewed_lanes), accepted, quick
    cdef int i
    search.evaluations += vkeep(active, splat(1))
    accepted = judge_step(k, search, active)
    search.secants += vkeep(accepted, splat(1))
    correct_information(k, search, accepted, renewed)
    gain = find_step(k, search, accepted, step, search.work + k)
    length = longest(k, step)
    share = vselect(vless(search.radius, length), search.radius / length, splat(1))
    quick = vless(length, splat(0.01))
    for i in range(k):
        search.base[i] = vselect(accepted, search.x[i], search.base[i])
        search.base_g[i] = vselect(accepted, search.g[i], search.base_g[i])
        step[i] = vmax(vmin(search.x[i] + share * step[i], search.upper[i]), search.lower[i])
        search.x[i] = vselect(accepted, step[i], search.x[i])
        quick &= ~(vless(search.lower[i], search.upper[i]) & vless(search.H[i * k + i], splat(2)))
    search.drift = vselect(accepted, share * length + vkeep(~renewed, search.drift), search.drift)
    # Steps that shrink quickly leave only that share of the gain for the next, unless a direction is flat.
    share = vmin(vmax(1.5 * gain / (search.gain + 1e-300), splat(0.05)), splat(1))
    search.gain = vselect(accepted, gain, search.gain)
    search.solved |= lanes_of(accepted & vless(vselect(quick, share * gain, gain), search.tolerance))
    lanes &= ~lanes_of(vless(search.evaluations, splat(<int>MAX_EVALUATIONS)))
    search.failed |= lanes & ~search.solved
