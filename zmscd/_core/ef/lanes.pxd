# The linear and quadratic estimating functions of several series at once, one to a lane.
#
# Without covariates the filter depends on θ through four numbers: m, alpha = B²/V, r and V. It predicts the
# signal z = B·v with variance V·P; h = y − m − z is the innovation, J = V·(1 + P) its variance, G = V/J, and
# 1 − G the gain. A suffix is a derivative (a for alpha), and u = ∂(m + z)/∂m.
#
# Some steps after the last missing count P has settled, and a much shorter loop takes over. Where that
# happens depends on the series alone, so no result depends on the lane or on its neighbours.
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memset

from zmscd._core.ef.model cimport Model, settled_variance
from zmscd._core.ef.moments cimport Moments
from zmscd._core.ef.series cimport Series
from zmscd._core.math.simd cimport (
    LANES, in_lane, only_lanes, splat, vec, vequal, vfma, vgather, vkeep, vlargest, vless, vlog, vmask, vmax,
    vmin, vround, vselect,
)

cdef enum:
    TILE = 1024  # so many of the series' first counts are laid side by side once, and not in every pass


cdef struct Lanes:
    vec n, last_gap
    vec m, B, V, Q, r  # as in moments.pxd, and their derivatives in θ
    vec dm[6]
    vec dB[6]
    vec dV[6]
    vec dr[6]
    vec tile[TILE]
    const double* y[LANES]
    int64_t last[LANES]


cdef struct Filter:
    vec m, alpha, r, precision  # the last is 1/V
    vec kurtosis  # Q/V²
    vec z, u, z_a, z_r


cdef struct Sums:
    # Linear: h·G times u, z_a, z_r, then G times their products.
    vec h_m, h_a, h_r, m_m, a_a, a_r, r_r
    # Quadratic: (h² − J)/Var(h²) times P_a, P_r, 1 + P, then the products of those over Var(h²).
    vec q_a, q_r, q_v, qa_a, qa_r, qr_r, qa_v, qr_v, qv_v


cdef struct Settled:
    vec memory, rest, gain, push_a, push_r  # the constants of a step
    vec h_m, h_a, h_r, h_h, a_a, a_r, r_r  # the sums, before their factors


cdef inline void clear_lanes(Lanes* lanes, const Series* steps) noexcept nogil:
    """An idle lane repeats the arithmetic of the others, so it needs counts that it can read."""
    cdef int i
    memset(lanes, 0, <char*>(lanes.tile + min(steps.n, <int64_t>TILE)) - <char*>lanes)
    for i in range(LANES):
        lanes.y[i], lanes.last[i] = steps.y, 0


cdef inline void seat_series(Lanes* lanes, int i, const Series* series, int64_t last_gap) noexcept nogil:
    cdef const double* y = series.y
    cdef double* column = in_lane(lanes.tile, i)
    cdef int64_t t
    lanes.y[i], lanes.last[i] = y, series.n - 1
    in_lane(&lanes.n, i)[0], in_lane(&lanes.last_gap, i)[0] = series.n, last_gap
    for t in range(min(series.n, <int64_t>TILE)):
        column[t * LANES] = y[t]


cdef inline void load_lane(Lanes* lanes, int i, const Model* model, const Moments* moments) noexcept nogil:
    cdef int j
    in_lane(&lanes.m, i)[0], in_lane(&lanes.B, i)[0] = moments.m, moments.B
    in_lane(&lanes.V, i)[0], in_lane(&lanes.Q, i)[0], in_lane(&lanes.r, i)[0] = moments.V, moments.Q, model.r
    for j in range(6):
        in_lane(lanes.dm + j, i)[0], in_lane(lanes.dB + j, i)[0] = moments.dm[j], moments.dB[j]
        in_lane(lanes.dV + j, i)[0], in_lane(lanes.dr + j, i)[0] = moments.dV[j], model.d_r[j]


cdef inline vec counts_at(const Lanes* lanes, int64_t t) noexcept nogil:
    """A lane that has ended gives some other count."""
    cdef const double* rows[LANES]
    cdef int i
    if t < TILE:
        return lanes.tile[t]
    for i in range(LANES):
        rows[i] = lanes.y[i] + min(t, lanes.last[i])
    return vgather(rows, 0)


cdef inline void run_unsettled(const Lanes* lanes, Filter* f, Sums* s, vec end) noexcept nogil:
    cdef vec r = f.r, r2 = r * r, rest = 1 - r2, P = f.alpha, P_a = splat(1), P_r = splat(0), now = splat(0)
    cdef vec y, h, total, both, G, weight, residual, term, K, G2, z
    cdef vmask live, seen
    cdef int64_t t
    for t in range(<int64_t>vlargest(end)):
        y, live = counts_at(lanes, t), vless(now, end)
        seen = live & vequal(y, y)
        h = vkeep(seen, y - f.m - f.z)
        total = 1 + P
        G = vkeep(seen, 1 / total)
        weight = vkeep(seen, 1 / (f.kurtosis + P * (4 + 2 * P)))
        term = h * G
        s.h_m += term * f.u
        s.h_a += term * f.z_a
        s.h_r += term * f.z_r
        s.m_m += G * f.u * f.u
        s.a_a += G * f.z_a * f.z_a
        s.a_r += G * f.z_a * f.z_r
        s.r_r += G * f.z_r * f.z_r
        residual = h * h * f.precision - total
        both = weight * P_a
        s.q_a += both * residual
        s.qa_a += both * P_a
        s.qa_r += both * P_r
        s.qa_v += both * total
        both = weight * P_r
        s.q_r += both * residual
        s.qr_r += both * P_r
        s.qr_v += both * total
        both = weight * total
        s.q_v += both * residual
        s.qv_v += both * total
        G = vselect(seen, G, splat(1))
        K = P * G
        G2 = G * G
        z = f.z + K * h
        f.u = vselect(live, r * G * f.u + (1 - r), f.u)
        f.z_a = vselect(live, r * (G * f.z_a + G2 * h * P_a), f.z_a)
        f.z_r = vselect(live, r * (G * f.z_r + G2 * h * P_r) + z, f.z_r)
        f.z = vselect(live, r * z, f.z)
        P_a = r2 * G2 * P_a + rest
        P_r = r2 * G2 * P_r + 2 * r * (K - f.alpha)
        P = r2 * P * G + rest * f.alpha
        now += 1


cdef inline void settled_step(Filter* f, Settled* s, vec y, vmask live) noexcept nogil:
    """Every sum is fused by hand, so that it rounds alike whether or not the compiler can drop the mask."""
    cdef vec e = y - f.m, h = vkeep(live, e - f.z), z_a = vkeep(live, f.z_a), z_r = vkeep(live, f.z_r)
    s.h_m, s.h_a, s.h_r = vfma(h, f.u, s.h_m), vfma(h, z_a, s.h_a), vfma(h, z_r, s.h_r)
    s.h_h = vfma(h, h, s.h_h)
    s.a_a, s.a_r, s.r_r = vfma(z_a, z_a, s.a_a), vfma(z_a, z_r, s.a_r), vfma(z_r, z_r, s.r_r)
    f.u = vselect(live, vfma(s.memory, f.u, s.rest), f.u)
    f.z_a = vselect(live, vfma(s.memory, f.z_a, s.push_a * h), f.z_a)
    f.z_r = vselect(live, vfma(s.memory, f.z_r, vfma(s.push_r, h, f.z)), f.z_r)
    f.z = vselect(live, vfma(s.memory, f.z, s.gain * e), f.z)


cdef inline void run_some(
    const Lanes* lanes, Filter* f, Settled* s, vec first, vec n, int64_t start, int64_t stop,
) noexcept nogil:
    cdef vec now = splat(start)
    cdef int64_t t
    for t in range(start, stop):
        settled_step(f, s, counts_at(lanes, t), ~vless(now, first) & vless(now, n))
        now += 1


cdef inline void run_settled(
    const Lanes* lanes, Filter* f, Sums* out, vec first, vec n, vec P,
) noexcept nogil:
    cdef vec r = f.r, total = 1 + P, G = 1 / total, K = P * G, memory = r * G, zero = splat(0)
    cdef vec lasting = 1 / (1 - memory * memory), steps = n - first, weight, residual, u
    cdef vec P_a = (1 - r * r) * lasting, P_r = 2 * r * (K - f.alpha) * lasting
    cdef Settled s = Settled(
        memory, 1 - r, r * K, memory * G * P_a, memory * G * P_r + K,
        zero, zero, zero, zero, zero, zero, zero,
    )
    cdef vmask settles = vless(first, n)
    # All the lanes that settle at all take the steps from `joined` to `parted`, which so need no mask.
    cdef double stop = vlargest(vkeep(settles, n)), joined = vlargest(vkeep(settles, first))
    cdef double start = min(stop, -vlargest(vselect(settles, -first, splat(-INFINITY))))
    cdef double parted = max(joined, -vlargest(vselect(settles, -n, splat(-stop))))
    cdef int64_t t
    run_some(lanes, f, &s, first, n, <int64_t>start, <int64_t>joined)
    for t in range(<int64_t>joined, <int64_t>parted):
        settled_step(f, &s, counts_at(lanes, t), vequal(zero, zero))
    run_some(lanes, f, &s, first, n, <int64_t>parted, <int64_t>stop)
    u = s.rest / (1 - memory)
    out.m_m += G * steps * u * u
    out.h_m += G * vkeep(settles, s.h_m)
    out.h_a += G * vkeep(settles, s.h_a)
    out.h_r += G * vkeep(settles, s.h_r)
    out.a_a += G * vkeep(settles, s.a_a)
    out.a_r += G * vkeep(settles, s.a_r)
    out.r_r += G * vkeep(settles, s.r_r)
    weight = 1 / (f.kurtosis + P * (4 + 2 * P))
    residual = weight * (vkeep(settles, s.h_h) * f.precision - steps * total)
    weight *= steps
    out.q_a += residual * P_a
    out.q_r += residual * P_r
    out.q_v += residual * total
    out.qa_a += weight * P_a * P_a
    out.qa_r += weight * P_a * P_r
    out.qr_r += weight * P_r * P_r
    out.qa_v += weight * P_a * total
    out.qr_v += weight * P_r * total
    out.qv_v += weight * total * total


cdef inline void add_sums(
    int k, const Lanes* lanes, const Filter* f, const Sums* s, vec* g, vec* H,
) noexcept nogil:
    """The chain rule from (m, alpha, r, log V) to θ."""
    cdef vec precision = f.precision, m_m = s.m_m * precision, a_a = s.a_a * precision + s.qa_a
    cdef vec a_r = s.a_r * precision + s.qa_r, r_r = s.r_r * precision + s.qr_r
    cdef vec by_m = s.h_m * precision, by_a = s.h_a * precision + s.q_a, by_r = s.h_r * precision + s.q_r
    cdef vec da[6]
    cdef vec dv[6]
    cdef const vec* dm = &lanes.dm[0]
    cdef const vec* dr = &lanes.dr[0]
    cdef vec row_m, row_a, row_r, row_v
    cdef int i, j
    for i in range(k):
        dv[i] = lanes.dV[i] * precision
        da[i] = 2 * lanes.B * precision * lanes.dB[i] - f.alpha * dv[i]
        g[i] += by_m * dm[i] + by_a * da[i] + by_r * dr[i] + s.q_v * dv[i]
        row_m = m_m * dm[i]
        row_a = a_a * da[i] + a_r * dr[i] + s.qa_v * dv[i]
        row_r = a_r * da[i] + r_r * dr[i] + s.qr_v * dv[i]
        row_v = s.qa_v * da[i] + s.qr_v * dr[i] + s.qv_v * dv[i]
        for j in range(i + 1):
            H[i * k + j] += row_m * dm[j] + row_a * da[j] + row_r * dr[j] + row_v * dv[j]
            H[j * k + i] = H[i * k + j]


cdef inline void add_lanes(int k, const Lanes* lanes, int active, vec* g, vec* H) noexcept nogil:
    """Pass through time, and add the scores and informations to g and H. `active` has a bit for each lane."""
    cdef vec precision = 1 / lanes.V, zero = splat(0), n = vkeep(only_lanes(active), lanes.n)
    cdef Filter f = Filter(
        lanes.m, lanes.B * lanes.B * precision, lanes.r, precision, lanes.Q * precision * precision,
        zero, splat(1), zero, zero,
    )
    cdef vec P = settled_variance(f.alpha, f.r)
    # The distance of P from its limit shrinks by (r·G)² a step. This waits until it is below 2e-5.
    cdef vec wait = splat(-5.5) / vlog(vmax(f.r / (1 + P), splat(1e-9)))
    cdef vec first = vselect(vless(zero, wait), vmin(4 * vround(0.25 * (lanes.last_gap + wait + 3)), n), n)
    cdef Sums sums
    memset(&sums, 0, sizeof(sums))
    run_unsettled(lanes, &f, &sums, first)
    run_settled(lanes, &f, &sums, first, n, P)
    add_sums(k, lanes, &f, &sums, g, H)
