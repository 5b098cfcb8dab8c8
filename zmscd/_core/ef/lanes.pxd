# The linear and quadratic estimating functions of several series at once, one to a lane.
#
# Without covariates the filter depends on θ through four numbers: m, alpha = B²/V, r and V. It predicts the
# signal z = B·v with variance V·P; h = y − m − z is the innovation, J = V·(1 + P) its variance, G = V/J, and
# 1 − G the gain. A suffix is a derivative (a for alpha), and u = ∂(m + z)/∂m.
#
# Some steps after the last missing count P has settled, and a much shorter loop takes over. Where that
# happens depends on the series alone, so no result depends on the lane or on its neighbours.
from libc.stdint cimport int64_t

from zmscd._core.ef.model cimport Model, settled_variance
from zmscd._core.ef.moments cimport Moments
from zmscd._core.math.simd cimport (
    LANES, lane, splat, vec, vequal, vfma, vgather, vkeep, vless, vload, vlog, vmask, vmax, vselect,
)

cdef enum:
    # What is summed over time. Linear: h·G times u, z_a, z_r, then G times their products.
    # Quadratic: (h² − J)/Var(h²) times P_a, P_r, 1 + P, then the products of those over Var(h²).
    H_M, H_A, H_R, M_M, A_A, A_R, R_R, Q_A, Q_R, Q_V, QA_A, QA_R, QR_R, QA_V, QR_V, QV_V
    # The state that passes from the first loop to the second.
    Z, U, Z_A, Z_R, N_ROWS


cdef struct Lanes:
    const double* y[8]
    int64_t n[8]  # 0 for an idle lane
    int64_t last_gap[8]
    double m[8]
    double alpha[8]
    double r[8]
    double V[8]
    double settled[8]  # the limit of P
    double kurtosis[8]  # Q/V²
    vec rows[N_ROWS]


cdef inline int64_t next_stop(const int64_t* stops, int64_t t, int64_t limit) noexcept nogil:
    cdef int i
    for i in range(LANES):
        limit = stops[i] if t < stops[i] < limit else limit
    return limit


cdef inline int64_t longest(const Lanes* lanes, int64_t t, const double** y) noexcept nogil:
    """Point the lanes that have ended by step t at the longest series, and return its length."""
    cdef int i, best = 0
    for i in range(LANES):
        best = i if lanes.n[i] > lanes.n[best] else best
    for i in range(LANES):
        y[i] = lanes.y[i if lanes.n[i] > t else best]
    return lanes.n[best]


cdef inline void run_unsettled(Lanes* lanes, const int64_t* ends, vec end) noexcept nogil:
    cdef vec m = vload(lanes.m), alpha = vload(lanes.alpha), r = vload(lanes.r), r2 = r * r, rest = 1 - r2
    cdef vec V = vload(lanes.V), precision = 1 / V, kurtosis = vload(lanes.kurtosis), zero = splat(0)
    cdef vec P = alpha, P_a = splat(1), P_r = zero, z = zero, u = splat(1), z_a = zero, z_r = zero
    cdef vec y, h, total, spread, both, G, weight, residual, term, K, G2
    cdef vec sums[N_ROWS]
    cdef vmask seen
    cdef const double* rows[8]
    cdef int64_t t, start = 0, stop, limit = 0
    cdef int i
    for i in range(N_ROWS):
        sums[i] = zero
    for i in range(LANES):
        limit = max(limit, ends[i])
    while start < limit:
        longest(lanes, start, rows)
        stop = next_stop(lanes.n, start, next_stop(ends, start, limit))
        for t in range(start, stop):
            y = vgather(rows, t)
            seen = vequal(y, y)
            h = vkeep(seen, y - m - z)
            total = 1 + P
            spread = kurtosis + P * (4 + 2 * P)
            G = vkeep(seen, 1 / total)
            weight = vkeep(seen, 1 / spread)
            term = h * G
            sums[H_M] += term * u
            sums[H_A] += term * z_a
            sums[H_R] += term * z_r
            sums[M_M] += G * u * u
            sums[A_A] += G * z_a * z_a
            sums[A_R] += G * z_a * z_r
            sums[R_R] += G * z_r * z_r
            residual = h * h * precision - total
            both = weight * P_a
            sums[Q_A] += both * residual
            sums[QA_A] += both * P_a
            sums[QA_R] += both * P_r
            sums[QA_V] += both * total
            both = weight * P_r
            sums[Q_R] += both * residual
            sums[QR_R] += both * P_r
            sums[QR_V] += both * total
            both = weight * total
            sums[Q_V] += both * residual
            sums[QV_V] += both * total
            G = vselect(seen, G, splat(1))
            K = P * G
            G2 = G * G
            z = z + K * h
            u = r * G * u + (1 - r)
            z_a = r * (G * z_a + G2 * h * P_a)
            z_r = r * (G * z_r + G2 * h * P_r) + z
            z = r * z
            P_a = r2 * G2 * P_a + rest
            P_r = r2 * G2 * P_r + 2 * r * (K - alpha)
            P = r2 * P * G + rest * alpha
        sums[Z] = z
        sums[U] = u
        sums[Z_A] = z_a
        sums[Z_R] = z_r
        seen = vequal(end, splat(stop))
        for i in range(N_ROWS):
            lanes.rows[i] = vselect(seen, sums[i], lanes.rows[i])
        start = stop


cdef inline void run_settled(Lanes* lanes, const int64_t* starts, vec first, vec n, vec P) noexcept nogil:
    cdef vec m = vload(lanes.m), r = vload(lanes.r), G = 1 / (1 + P), K = P * G, memory = r * G, gain = r * K
    cdef vec lasting = 1 / (1 - memory * memory), rest = 1 - r, zero = splat(0)
    cdef vec P_a = (1 - r * r) * lasting, P_r = 2 * r * (K - vload(lanes.alpha)) * lasting
    cdef vec push_a = memory * G * P_a, push_r = memory * G * P_r + K
    cdef vec z = zero, u = zero, z_a = zero, z_r = zero, e, h
    cdef vec h_m = zero, h_a = zero, h_r = zero, a_a = zero, a_r = zero, r_r = zero, h_h = zero
    cdef vec steps = n - first, total = 1 + P, weight, residual
    cdef vec sums[7]
    cdef vmask now
    cdef const double* rows[8]
    cdef int64_t t, stop, limit = 0, start = 1LL << 62
    cdef int i
    for i in range(7):
        sums[i] = zero
    for i in range(LANES):
        if starts[i] < lanes.n[i]:
            start, limit = min(start, starts[i]), max(limit, lanes.n[i])
    while start < limit:
        now = vequal(first, splat(start))
        z = vselect(now, lanes.rows[Z], z)
        u = vselect(now, lanes.rows[U], u)
        z_a = vselect(now, lanes.rows[Z_A], z_a)
        z_r = vselect(now, lanes.rows[Z_R], z_r)
        h_m = vkeep(~now, h_m)
        h_a = vkeep(~now, h_a)
        h_r = vkeep(~now, h_r)
        a_a = vkeep(~now, a_a)
        a_r = vkeep(~now, a_r)
        r_r = vkeep(~now, r_r)
        h_h = vkeep(~now, h_h)
        longest(lanes, start, rows)
        stop = next_stop(lanes.n, start, next_stop(starts, start, limit))
        for t in range(start, stop):
            e = vgather(rows, t) - m
            h = e - z
            h_m += h * u
            h_a += h * z_a
            h_r += h * z_r
            h_h += h * h
            a_a += z_a * z_a
            a_r += z_a * z_r
            r_r += z_r * z_r
            u = memory * u + rest
            z_a = vfma(memory, z_a, push_a * h)
            z_r = vfma(memory, z_r, vfma(push_r, h, z))
            z = vfma(memory, z, gain * e)
        now = vequal(n, splat(stop)) & vless(first, n)
        sums[0] = vselect(now, h_m, sums[0])
        sums[1] = vselect(now, h_a, sums[1])
        sums[2] = vselect(now, h_r, sums[2])
        sums[3] = vselect(now, a_a, sums[3])
        sums[4] = vselect(now, a_r, sums[4])
        sums[5] = vselect(now, r_r, sums[5])
        sums[6] = vselect(now, h_h, sums[6])
        start = stop
    u = rest / (1 - memory)
    lanes.rows[M_M] += G * steps * u * u
    for i in range(3):
        lanes.rows[H_M + i] += G * sums[i]
        lanes.rows[A_A + i] += G * sums[3 + i]
    weight = 1 / (vload(lanes.kurtosis) + P * (4 + 2 * P))
    residual = weight * (sums[6] / vload(lanes.V) - steps * total)
    weight *= steps
    lanes.rows[Q_A] += residual * P_a
    lanes.rows[Q_R] += residual * P_r
    lanes.rows[Q_V] += residual * total
    lanes.rows[QA_A] += weight * P_a * P_a
    lanes.rows[QA_R] += weight * P_a * P_r
    lanes.rows[QR_R] += weight * P_r * P_r
    lanes.rows[QA_V] += weight * P_a * total
    lanes.rows[QR_V] += weight * P_r * total
    lanes.rows[QV_V] += weight * total * total


cdef inline void run_lanes(Lanes* lanes) noexcept nogil:
    """Fill `rows` with the sums of every lane that is not idle."""
    cdef vec P = vload(lanes.settled)
    # The distance of P from its limit shrinks by (r·G)² a step. This waits until it is below 2e-5.
    cdef vec wait = splat(-5.5) / vlog(vmax(vload(lanes.r) / (1 + P), splat(1e-9)))
    cdef int64_t settled[8]
    cdef double first[8]
    cdef double n[8]
    cdef int i
    for i in range(LANES):
        settled[i] = lanes.n[i]
        if 0 < lane(wait, i) < lanes.n[i]:
            settled[i] = min(lanes.n[i], (lanes.last_gap[i] + <int64_t>lane(wait, i) + 5) & ~3)
        first[i], n[i] = settled[i], lanes.n[i]
    run_unsettled(lanes, settled, vload(first))
    run_settled(lanes, settled, vload(first), vload(n), P)


cdef inline void load_lane(Lanes* lanes, int i, const Model* model, const Moments* moments) noexcept nogil:
    cdef double precision = 1 / moments.V
    lanes.m[i], lanes.r[i], lanes.V[i] = moments.m, model.r, moments.V
    lanes.alpha[i], lanes.kurtosis[i] = moments.B * moments.B * precision, moments.Q * precision * precision
    lanes.settled[i] = settled_variance(lanes.alpha[i], model.r)


cdef inline void add_lane(
    int k, const Lanes* lanes, int i, const Model* model, const Moments* moments, double* g, double* H,
) noexcept nogil:
    """Add lane i's scores and information to g and H, by the chain rule from (m, alpha, r, log V) to θ."""
    cdef const double* s = <const double*>lanes.rows + i
    cdef double precision = 1 / moments.V, m_m = s[M_M * LANES] * precision
    cdef double a_a = s[A_A * LANES] * precision + s[QA_A * LANES]
    cdef double a_r = s[A_R * LANES] * precision + s[QA_R * LANES]
    cdef double r_r = s[R_R * LANES] * precision + s[QR_R * LANES]
    cdef double a_v = s[QA_V * LANES], r_v = s[QR_V * LANES], v_v = s[QV_V * LANES]
    cdef double by_m = s[H_M * LANES] * precision, by_v = s[Q_V * LANES]
    cdef double by_a = s[H_A * LANES] * precision + s[Q_A * LANES]
    cdef double by_r = s[H_R * LANES] * precision + s[Q_R * LANES]
    cdef double da[6]
    cdef double dv[6]
    cdef const double* dm = &moments.dm[0]
    cdef const double* dr = &model.d_r[0]
    cdef double row_m, row_a, row_r, row_v
    cdef int j, column
    for j in range(k):
        dv[j] = moments.dV[j] * precision
        da[j] = 2 * moments.B * precision * moments.dB[j] - lanes.alpha[i] * dv[j]
        g[j] += by_m * dm[j] + by_a * da[j] + by_r * dr[j] + by_v * dv[j]
    for j in range(k):
        row_m = m_m * dm[j]
        row_a = a_a * da[j] + a_r * dr[j] + a_v * dv[j]
        row_r = a_r * da[j] + r_r * dr[j] + r_v * dv[j]
        row_v = a_v * da[j] + r_v * dr[j] + v_v * dv[j]
        for column in range(k):
            H[j * k + column] += row_m * dm[column] + row_a * da[column] + row_r * dr[column]
            H[j * k + column] += row_v * dv[column]
