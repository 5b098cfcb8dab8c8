# The intensity over a horizon as a finite Markov chain: either a row of `Chains`, or gamma laws that a
# Gaussian copula joins, on an even grid of its normal variable z.
from libc.math cimport exp, fabs, log, sqrt
from libc.string cimport memcpy, memset

from zmscd._core.math.simd cimport LANES, splat, vec, vexp, vkeep, vless, vload, vramp, vstore, vsum

cdef enum:
    STRIP = 32  # a chain's state has a multiple of this many numbers at each node

cdef struct Copula:
    # log_quantiles[i, j] is log(G/p)·p/(1 + √p) at the shape p = exp(first_log_p + i·log_p_step),
    # and at z = first_z + j·z_step.
    const double* log_quantiles
    int n_shapes, n_z
    double first_log_p, log_p_step, first_z, z_step
    int stride  # the chain uses every stride-th z
    const double* mean
    const double* variance
    const double* r  # the correlation of z between a step and the next
    double* weights
    double* matrix
    double matrix_r

cdef struct Chain:
    int n, horizon, c
    double omega, a
    const double* start
    const double* nodes
    const double* matrix  # from, to
    const double* scale  # NULL for 1
    Copula* copula  # NULL for a row of Chains


cdef inline bint can_be_off(const Chain* chain) noexcept nogil:
    return chain.copula == NULL and chain.nodes[chain.n - 1] == 0


cdef inline void normal_weights(
    const Copula* copula, int n, double mean, double sd, double* out,
) noexcept nogil:
    """Write n weights, and up to LANES − 1 zeros after them."""
    cdef double step = copula.z_step * copula.stride / sd, start = (copula.first_z - mean) / sd
    cdef int j, first = <int>max((-6.5 - start) / step, 0), last = <int>min((6.5 - start) / step + 2, n)
    cdef vec z = start + step * (vramp() + first), total = splat(0), kept
    cdef vec weight = vexp(-0.5 * z * z), ratio = vexp(-LANES * step * (z + 0.5 * LANES * step))
    cdef double factor = exp(-LANES * step * LANES * step)
    memset(out, 0, n * sizeof(double))
    for j from first <= j < last by LANES:
        kept = vkeep(vless(vramp() + j, splat(last)), weight)
        vstore(out + j, kept)
        total, weight, ratio = total + kept, weight * ratio, ratio * factor
    factor = 1 / vsum(total)
    for j from first <= j < last by LANES:
        vstore(out + j, vload(out + j) * factor)


cdef inline void open_copula(Chain* chain) noexcept nogil:
    """Choose a grid that resolves the steps of z, the skew of the gamma laws and the spread of the counts."""
    cdef Copula* copula = chain.copula
    cdef double step = 0.7, fine = 0.7, m, v
    cdef double smoothing = 1 + 0.5 * (1 - max(chain.omega, 0)) * (chain.horizon - 1)
    cdef int t
    for t in range(chain.horizon):
        m, v = copula.mean[t], copula.variance[t] + 1e-300
        fine = min(fine, sqrt(smoothing * m * (1 + chain.a * (m if chain.c else 1)) / v))
        fine = min(fine, max(m / sqrt(v), 0.38))
        if t:
            step = min(step, sqrt(1 - copula.r[t - 1] * copula.r[t - 1]) / 0.7)
    copula.stride = <int>max(min(step, max(fine, 2 * copula.z_step)) / copula.z_step, 1)
    chain.n, chain.start = (copula.n_z - 1) // copula.stride + 1, copula.weights
    normal_weights(copula, chain.n, 0, 1, copula.weights)


cdef inline void intensities(const Chain* chain, int t, double* lam) noexcept nogil:
    """Write the intensity at each node at step t. `lam` has room for LANES more."""
    cdef const Copula* copula = chain.copula
    cdef const double* row
    cdef double p, place, factor, mean = 0
    cdef int j, i
    if copula == NULL:
        for j in range(chain.n):
            lam[j] = chain.nodes[j] * (chain.scale[t] if chain.scale else 1)
        return
    p = min(max(copula.mean[t] * copula.mean[t] / (copula.variance[t] + 1e-300), 1e-4), 1e30)
    place = min(max((log(p) - copula.first_log_p) / copula.log_p_step, 0), copula.n_shapes - 1.000001)
    i = <int>place
    row, place, factor = copula.log_quantiles + i * copula.n_z, place - i, (1 + sqrt(p)) / p
    for j in range(chain.n):
        i = j * copula.stride
        lam[j] = max(factor * (row[i] + place * (row[i + copula.n_z] - row[i])), -200)
    for j from 0 <= j < chain.n by LANES:
        vstore(lam + j, vexp(vload(lam + j)))
    for j in range(chain.n):
        mean += lam[j] * chain.start[j]
    factor = copula.mean[t] / mean
    for j in range(chain.n):
        lam[j] *= factor


cdef inline const double* transition(const Chain* chain, int t) noexcept nogil:
    """The matrix from step t to the next."""
    cdef Copula* copula = chain.copula
    cdef double r, z
    cdef int i
    if copula == NULL:
        return chain.matrix
    r = copula.r[t]
    if t == 0 or fabs(r - copula.matrix_r) > 2e-3 * (1 - r):
        copula.matrix_r = r
        for i in range(chain.n):
            z = copula.first_z + copula.z_step * copula.stride * i
            normal_weights(copula, chain.n, r * z, sqrt(1 - r * r), copula.matrix + i * chain.n)
    return copula.matrix


cdef inline void move_weights(const double* matrix, int n, const double* now, double* after) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double weight
    for j in range(n):
        after[j] = 0
    for i in range(n):
        weight = now[i]
        if fabs(weight) > 1e-200:
            for j in range(n):
                after[j] += weight * matrix[i * n + j]


cdef inline void move_rows(
    const double* matrix, int n, int width, const double* now, double* after, double* mass,
) noexcept nogil:
    """`move_weights` for a row of `width` numbers at each node, leaving out flows that are negligible.

    `mass` holds each node's probability, and n spare numbers. It moves too, and is 0 where nothing arrives.
    """
    cdef Py_ssize_t i, j, k, first, last
    cdef const double* source
    cdef double share
    cdef vec one, two, three, four
    memcpy(mass + n, mass, n * sizeof(double))
    move_weights(matrix, n, mass + n, mass)
    for j in range(n):
        first, last = 0, n
        while first < n and fabs(matrix[first * n + j] * mass[n + first]) < 1e-11:
            first += 1
        while last > first and fabs(matrix[(last - 1) * n + j] * mass[n + last - 1]) < 1e-11:
            last -= 1
        if first == last:
            mass[j] = 0
        k = 0
        while k < width:
            one = two = three = four = splat(0)
            for i in range(first, last):
                share, source = matrix[i * n + j], now + i * width + k
                one += share * vload(source)
                two += share * vload(source + LANES)
                three += share * vload(source + 2 * LANES)
                four += share * vload(source + 3 * LANES)
            vstore(after + j * width + k, one)
            vstore(after + j * width + k + LANES, two)
            vstore(after + j * width + k + 2 * LANES, three)
            vstore(after + j * width + k + 3 * LANES, four)
            k += 4 * LANES
