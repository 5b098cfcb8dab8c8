# The Gaussian copula that joins the intensities of an "ef" forecast into paths. Each step's intensity is its
# quantile at Φ(z), for an autoregressive normal z. On an even grid of z that is a finite Markov chain.
from libc.math cimport exp, fabs, log, sqrt
from libc.string cimport memset

from zmscd._core.codes cimport LOGNORMAL
from zmscd._core.forecast.dynamics cimport (
    Dynamics, Intensity, Outlook, first_outlook, intensity_of, is_gamma, with_moments, moments_of, step_on,
)
from zmscd._core.math.simd cimport LANES, splat, vec, vexp, vkeep, vless, vload, vmax, vramp, vstore, vsum
from zmscd._core.processes.stationary cimport Stationary

cdef enum:
    PER_UNIT = 16  # points of the table in one unit of z, which runs from −6 to 6
    N_Z = 12 * PER_UNIT + 1
    FIRST_Z = PER_UNIT  # a grid starts at z = −5
    MOST_NODES = 184  # N_Z − FIRST_Z, in whole vectors
    TERMS = 8  # of Mehler's series
    SLOTS = 16  # for matrices of transitions

cdef extern from *:
    const double MAX_CORRELATION "0.999"  # the finest grid resolves steps down to this

cdef struct Copula:
    # log_quantiles[i, j] is log(G/p)·p/(1 + √p) for G ~ Gamma(p, 1) with log p = first_log_p + i·log_p_step.
    const double* log_quantiles
    const double* normal_cdf
    int n_shapes
    double first_log_p, log_p_step
    int stride, n, width  # the grid has every stride-th z: n nodes, and `width` in whole vectors
    double weights[MOST_NODES]
    double* nodes  # steps by width
    double* r  # the correlation of z between a step and the next
    double* matrices
    double slot_r[SLOTS]


cdef inline double z_at(const Copula* copula, int j) noexcept nogil:
    return -5 + j * copula.stride * (1. / PER_UNIT)


cdef inline void normal_weights(const Copula* copula, double mean, double sd, double* out) noexcept nogil:
    """Write n weights, and up to LANES − 1 zeros after them."""
    cdef double step = copula.stride / (PER_UNIT * sd), start = (z_at(copula, 0) - mean) / sd, factor
    cdef int j, first = <int>max((-6.5 - start) / step, 0)
    cdef int last = <int>min((6.5 - start) / step + 2, copula.n)
    cdef vec z, weight, total = splat(0)
    memset(out, 0, copula.n * sizeof(double))
    first -= first % LANES
    for j from first <= j < last by LANES:
        z = start + step * (vramp() + j)
        weight = vkeep(vless(vramp() + j, splat(last)) & vless(z, splat(9)) & vless(splat(-9), z), splat(1))
        weight *= vexp(-0.5 * z * z)
        vstore(out + j, weight)
        total += weight
    factor = 1 / vsum(total)
    for j from first <= j < last by LANES:
        vstore(out + j, vload(out + j) * factor)


cdef inline void gamma_logs(
    const Copula* copula, double p, double power, double shift, int first, int stride, int n, double* out,
) noexcept nogil:
    """Write shift + power·log(G/p) at n of the table's z."""
    cdef double place, factor
    cdef const double* row
    cdef int j
    p = min(max(p, 1e-4), 1e30)
    place = min(max((log(p) - copula.first_log_p) / copula.log_p_step, 0), copula.n_shapes - 1.000001)
    row, factor = copula.log_quantiles + <int>place * N_Z + first, power * (1 + sqrt(p)) / p
    place -= <int>place
    for j in range(n):
        out[j] = shift + factor * (row[j * stride] + place * (row[j * stride + N_Z] - row[j * stride]))


cdef inline double mixed_cdf(const Copula* copula, double weight, double one, double two) noexcept nogil:
    """`one` and `two` are places in the table, whose cdf has a spare last entry."""
    cdef const double* a = copula.normal_cdf + <int>one
    cdef const double* b = copula.normal_cdf + <int>two
    return (
        weight * (a[0] + (one - <int>one) * (a[1] - a[0]))
        + (1 - weight) * (b[0] + (two - <int>two) * (b[1] - b[0]))
    )


cdef inline void mixture_logs(const Copula* copula, const Intensity* mixed, double* out) noexcept nogil:
    """The log quantiles of two gamma distributions mixed, by walking through the quantiles of both."""
    cdef double a[N_Z + 1]
    cdef double b[N_Z + 1]
    cdef int stride = 2 if copula.stride < 4 else 6, n = (N_Z - 1) // stride + 1, i = 0, j = 0, done = 0
    cdef double w = mixed.weight[0], x, one, two, below, x0, one0 = 0, two0 = 0, below0 = 0, wanted, t, found
    gamma_logs(copula, 1 / mixed.cv2[0], 1, log(mixed.mean[0]), 0, stride, n, a)
    gamma_logs(copula, 1 / mixed.cv2[1], 1, log(mixed.mean[1]), 0, stride, n, b)
    a[n] = b[n] = 1e300
    x = x0 = min(a[0], b[0])
    wanted = copula.normal_cdf[<int>FIRST_Z]
    while i + j < 2 * n and done < copula.n:
        if a[i] <= b[j]:
            x, one, two = a[i], i, j - 1 + (a[i] - b[j - 1]) / (b[j] - b[j - 1] + 1e-300) if j else 0
            i += 1
        else:
            x, two, one = b[j], j, i - 1 + (b[j] - a[i - 1]) / (a[i] - a[i - 1] + 1e-300) if i else 0
            j += 1
        one, two = one * stride, two * stride
        below = mixed_cdf(copula, w, one, two)
        while done < copula.n and wanted <= below:
            # Two steps of the rule of false position.
            t = (wanted - below0) / (below - below0)
            found = mixed_cdf(copula, w, one0 + t * (one - one0), two0 + t * (two - two0))
            if found != wanted:
                t += (wanted - found) * (
                    (1 - t) / (below - found) if found < wanted else t / (found - below0)
                )
            out[done] = x0 + t * (x - x0)
            done += 1
            wanted = copula.normal_cdf[min(FIRST_Z + done * copula.stride, <int>N_Z)]
        x0, one0, two0, below0 = x, one, two, below
    for i in range(done, copula.n):
        out[i] = x


cdef inline void set_quantiles(
    const Copula* copula, const Dynamics* d, const Intensity* intensity, double* lam,
) noexcept nogil:
    """Write the intensity at each node, scaled so that its mean on the grid is the true one."""
    cdef double mean = intensity.weight[0] * intensity.mean[0], top
    cdef vec values, total = splat(0)
    cdef Stationary marginal
    cdef int j, n = copula.n, stride = copula.stride
    if intensity.n == 2:
        mean += intensity.weight[1] * intensity.mean[1]
        mixture_logs(copula, intensity, lam)
    elif is_gamma(d):
        gamma_logs(copula, 1 / intensity.cv2[0], 1, 0, FIRST_Z, stride, n, lam)
    else:
        marginal = with_moments(d, 1, intensity.cv2[0])
        if marginal.lognormal:
            for j in range(n):
                lam[j] = marginal.sdlog * z_at(copula, j)
        elif marginal.q > 0:
            gamma_logs(copula, marginal.p, marginal.q, 0, FIRST_Z, stride, n, lam)
        else:
            gamma_logs(copula, marginal.p, marginal.q, 0, N_Z - 1 - FIRST_Z, -stride, n, lam)
    top = lam[n - 1]
    for j in range(n, copula.width):
        lam[j] = top
    for j from 0 <= j < n by LANES:
        values = vexp(vmax(vload(lam + j) - top, splat(-200)))
        total += values * vload(copula.weights + j)
        vstore(lam + j, values)
    mean /= vsum(total)
    for j from 0 <= j < n by LANES:
        vstore(lam + j, vload(lam + j) * mean)


cdef inline void set_loadings(const Copula* copula, const double* lam, double* loadings) noexcept nogil:
    """The correlations of the intensity with the Hermite polynomials of z, from degree 1 on."""
    cdef vec sums[TERMS]
    cdef vec z, before, now, values
    cdef double middle = lam[5 * PER_UNIT // copula.stride], unit = 1 / lam[copula.n - 1], size = 1e-300
    cdef double factorial = 1
    cdef int j, k
    for k in range(TERMS):
        sums[k] = splat(0)
    for j from 0 <= j < copula.n by LANES:
        z = z_at(copula, j) + vramp() * (copula.stride * (1. / PER_UNIT))
        values = vload(copula.weights + j) * (vload(lam + j) - middle) * unit
        before, now = values, values * z
        for k in range(TERMS):
            sums[k] += now
            before, now = now, z * now - (k + 1.) * before
    for k in range(TERMS):
        factorial *= k + 1
        loadings[k] = vsum(sums[k]) / sqrt(factorial)
        size += loadings[k] * loadings[k]
    size = 1 / sqrt(size)
    for k in range(TERMS):
        loadings[k] *= size


cdef inline double latent_correlation(const double* one, const double* two, double wanted) noexcept nogil:
    """By Mehler's formula the intensities' correlation is a power series in that of z; solve it."""
    cdef double r = min(wanted / max(one[0] * two[0], 1e-9), MAX_CORRELATION), value, slope
    cdef int k, _iteration
    for _iteration in range(3):
        value = slope = 0
        for k in range(TERMS - 1, -1, -1):
            value += one[k] * two[k]
            slope, value = slope * r + value, value * r
        r = min(max(r - (value - wanted) / max(slope, 1e-3), 0), MAX_CORRELATION)
    return r


cdef inline double lay_out_copula(
    Copula* copula, const Dynamics* d, const double* state, const double* scale, int horizon, int stride,
) noexcept nogil:
    """Set the nodes, and correlations that make Cov(u_t, u_t+1) = r·Var u_t. Return the largest of those."""
    cdef Outlook outlook = first_outlook(d, state)
    cdef Intensity intensity
    cdef double loadings[2][TERMS]
    cdef double before, r, largest = 0
    cdef double* lam
    cdef int t
    copula.stride, copula.n = stride, (N_Z - 1 - FIRST_Z) // stride + 1
    copula.width = (copula.n + LANES - 1) // LANES * LANES
    memset(copula.weights, 0, copula.width * sizeof(double))
    normal_weights(copula, 0, 1, copula.weights)
    for t in range(SLOTS):
        copula.slot_r[t] = -1
    for t in range(horizon):
        before, lam = outlook.whole.v, copula.nodes + <Py_ssize_t>t * copula.width
        step_on(d, &outlook)
        if outlook.stay < 0.03 and stride > 2:  # a sum cannot tell it from one part with the same moments
            outlook.stay = 0
        intensity = intensity_of(d, &outlook, scale[t] if scale else 1)
        set_quantiles(copula, d, &intensity, lam)
        set_loadings(copula, lam, loadings[t & 1])
        if t:
            r = min(d.r * sqrt(before / (outlook.whole.v + 1e-300)), MAX_CORRELATION)
            copula.r[t - 1] = r if d.process == LOGNORMAL else latent_correlation(loadings[0], loadings[1], r)
            largest = max(largest, copula.r[t - 1])
    return largest


cdef inline int stride_for(double r) noexcept nogil:
    """The widest that resolves a step of z."""
    return <int>max(min(sqrt(1 - r * r) / 0.7, 0.7) * PER_UNIT, 1)


cdef inline void share_correlations(double* r, int n) noexcept nogil:
    """Give each run of nearly equal correlations its mean, so that its steps share a matrix."""
    cdef int t, last, first = 0
    cdef double total
    while first < n:
        last, total = first + 1, r[first]
        while last < n and fabs(r[last] - r[first]) < 0.08 * (1 - r[first]):
            last, total = last + 1, total + r[last]
        for t in range(first, last):
            r[t] = total / (last - first)
        first = last


cdef inline void open_copula(
    Copula* copula, const Dynamics* d, const double* state, const double* scale, int horizon, double omega,
    double d0, double d1,
) noexcept nogil:
    """Choose a grid that resolves the steps of z, the skew of the intensity and the spread of the counts."""
    cdef Outlook outlook = first_outlook(d, state)
    cdef double smoothing = 1 + 0.5 * (1 - max(omega, 0)) * (horizon - 1), m, cv2
    # The squared spacing. Kinks, of a mixture or of deflation, average out only over many steps.
    cdef double fine = min(0.012 * horizon * horizon, 0.2 if omega < -0.3 else 0.5)
    cdef int t, stride
    for t in range(horizon):
        step_on(d, &outlook)
        m, cv2 = moments_of(d, outlook.whole).m, moments_of(d, outlook.whole).v + 1e-300
        cv2, m = cv2 / (m * m), m * d.mu * (scale[t] if scale else 1)
        fine = min(fine, smoothing * ((1 + d0) / m + d1) / cv2, max(1 / cv2, 0.15))
    stride = min(<int>max(sqrt(fine) * PER_UNIT, 2), stride_for(min(d.r + 0.1 * (1 - d.r), 1)))
    t = stride_for(lay_out_copula(copula, d, state, scale, horizon, stride))
    if t < 0.85 * stride:
        lay_out_copula(copula, d, state, scale, horizon, t)
    share_correlations(copula.r, horizon - 1)


cdef inline const double* copula_transition(Copula* copula, int t) noexcept nogil:
    """The matrix from step t to the next."""
    cdef double r = copula.r[t]
    cdef double* matrix
    cdef int i, slot = t % SLOTS
    for i in range(SLOTS):
        if copula.slot_r[i] == r:
            slot = i
    matrix = copula.matrices + slot * (copula.n * copula.n + LANES)
    if copula.slot_r[slot] != r:
        copula.slot_r[slot] = r
        for i in range(copula.n):
            normal_weights(copula, r * z_at(copula, i), sqrt(1 - r * r), matrix + i * copula.n)
    return matrix


cdef inline void follow_path(const Copula* copula, int horizon, double* path) noexcept nogil:
    """Replace independent normal draws by a path of intensities."""
    cdef double z = 0, r, place
    cdef const double* lam
    cdef int t
    for t in range(horizon):
        r = copula.r[t - 1] if t else 0
        z = r * z + sqrt(1 - r * r) * path[t]
        place = min(max((z + 5) * PER_UNIT / copula.stride, 0), copula.n - 1.000001)
        lam = copula.nodes + <Py_ssize_t>t * copula.width + <int>place
        path[t] = lam[0] * exp((place - <int>place) * log(lam[1] / lam[0]))
