# What every solver shares: the maximum of a quadratic model inside a box, and the update of that model.


cdef inline void solve_free(
    int k, const double* H, const double* g, const double* pinned, double* step, double* L,
) noexcept nogil:
    """Solve H·step = g by LDLᵀ in the coordinates that are not pinned, and give the others 0."""
    cdef int i, j, m
    cdef double total
    for i in range(k):
        # Below the diagonal L holds the factor, on it 1/D, and above it the factor times D.
        for j in range(i):
            total = 0 if pinned[i] else H[i * k + j]
            for m in range(j):
                total -= L[m * k + i] * L[j * k + m]
            L[j * k + i] = total
            L[i * k + j] = total * L[j * k + j]
        total, step[i] = H[i * k + i], g[i]
        for m in range(i):
            total -= L[m * k + i] * L[i * k + m]
            step[i] -= L[i * k + m] * step[m]
        # A floor on the pivot turns a singular direction into a long step, which the box then cuts.
        if not total > 1e-11 * H[i * k + i] + 1e-14:
            total = 1e-11 * H[i * k + i] + 1e-14
        L[i * k + i] = 0 if pinned[i] else 1 / total
    for i in range(k - 1, -1, -1):
        step[i] *= L[i * k + i]
        for m in range(i + 1, k):
            step[i] -= L[m * k + i] * step[m]


cdef inline double boxed_step(
    int k, const double* H, const double* g, const double* low, const double* high, double* step,
    double* work,
) noexcept nogil:
    """Maximise g·step − step·H·step/2 with low <= step <= high, and return that gain.

    H is k by k and positive semi-definite, low <= 0 <= high, and `work` holds k·(k + 3) numbers.
    """
    cdef double* pinned = work
    cdef double* residual = work + k
    cdef double* move = work + 2 * k
    cdef double share, room, gain = 0
    cdef int i, j, blocking, _attempt
    for i in range(k):
        step[i], residual[i] = 0, g[i]
        pinned[i] = (low[i] >= 0 and g[i] <= 0) or (high[i] <= 0 and g[i] >= 0)
    for _attempt in range(3 * k + 1):
        solve_free(k, H, residual, pinned, move, work + 3 * k)
        share, blocking = 1, -1
        for i in range(k):
            room = (high[i] if move[i] > 0 else low[i]) - step[i]
            if move[i] != 0 and room / move[i] < share:
                share, blocking = room / move[i], i
        for i in range(k):
            step[i] += share * move[i]
            for j in range(k):
                residual[i] -= share * H[i * k + j] * move[j]
        if blocking >= 0:
            pinned[blocking] = 1
            step[blocking] = high[blocking] if move[blocking] > 0 else low[blocking]
            continue
        for i in range(k):
            if pinned[i] and (step[i] < high[i] if residual[i] > 0 else residual[i] < 0 and step[i] > low[i]):
                blocking = i
        if blocking < 0:
            break
        pinned[blocking] = 0
    for i in range(k):
        gain += 0.5 * step[i] * (g[i] + residual[i])
    return gain


cdef inline void bfgs_update(
    int k, double* H, const double* step, double* seen, const double* expected, double damping,
) noexcept nogil:
    """BFGS with Powell's damping, which keeps H positive definite.

    `seen` is the fall of the gradient over the step, and is overwritten; `expected` is H·step. One step
    can lower the curvature along it to no less than `damping` times what it was.
    """
    cdef double modelled = 0, observed = 0, share
    cdef int i, j
    for i in range(k):
        modelled += expected[i] * step[i]
        observed += seen[i] * step[i]
    if not modelled > 1e-14 or observed > 1e4 * modelled:
        return
    if observed < damping * modelled:
        share = (1 - damping) * modelled / (modelled - observed)
        for i in range(k):
            seen[i] = share * seen[i] + (1 - share) * expected[i]
        observed = damping * modelled
    observed, modelled = 1 / observed, 1 / modelled
    for i in range(k):
        for j in range(k):
            H[i * k + j] += seen[i] * seen[j] * observed - expected[i] * expected[j] * modelled
