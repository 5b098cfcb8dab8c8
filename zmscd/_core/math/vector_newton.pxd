# `solve_free` and `bfgs_update` of newton.pxd, for another problem in each lane. Sums of two products are
# fused by hand, so that they round alike whether or not the compiler knows k.
from zmscd._core.math.simd cimport splat, vec, vfma, vkeep, vless, vmask, vmax, vselect


cdef inline vec vdot(int k, const vec* a, const vec* b) noexcept nogil:
    cdef vec total = splat(0)
    cdef int i
    for i in range(k):
        total += a[i] * b[i]
    return total


cdef inline void vsolve_free(
    int k, const vec* H, const vec* g, const vmask* pinned, vec* step, vec* L,
) noexcept nogil:
    cdef vec total, ahead
    cdef int i, j, m
    for i in range(k):
        for j in range(i):
            total = vkeep(~pinned[i], H[i * k + j])
            for m in range(j):
                total -= L[m * k + i] * L[j * k + m]
            L[j * k + i] = total
            L[i * k + j] = total * L[j * k + j]
        total, ahead = H[i * k + i], g[i]
        for m in range(i):
            total -= L[m * k + i] * L[i * k + m]
            ahead -= L[i * k + m] * step[m]
        step[i] = ahead
        L[i * k + i] = vkeep(~pinned[i], 1 / vmax(total, 1e-11 * H[i * k + i] + 1e-14))
    for i in range(k - 1, -1, -1):
        total = step[i] * L[i * k + i]
        for m in range(i + 1, k):
            total = vfma(-L[m * k + i], step[m], total)
        step[i] = total


cdef inline void vbfgs_update(
    int k, vec* H, const vec* step, const vec* fall, double damping, vmask wanted, vec* work,
) noexcept nogil:
    """Only the `wanted` lanes change. `work` holds 2k vectors."""
    cdef vec* expected = work
    cdef vec* seen = work + k
    cdef vec modelled, observed = vdot(k, fall, step), share, more, less
    cdef int i, j
    for i in range(k):
        expected[i] = vdot(k, H + i * k, step)
    modelled = vdot(k, expected, step)
    wanted &= vless(splat(1e-14), modelled) & ~vless(1e4 * modelled, observed)
    share = (1 - damping) * modelled / (modelled - observed)
    share = vselect(vless(observed, damping * modelled), share, splat(1))
    observed, modelled = 1 / vmax(damping * modelled, observed), 1 / modelled
    for i in range(k):
        seen[i] = vfma(share, fall[i], (1 - share) * expected[i])
        more, less = seen[i] * observed, -expected[i] * modelled
        for j in range(i + 1):
            H[i * k + j] += vkeep(wanted, vfma(more, seen[j], less * expected[j]))
            H[j * k + i] = H[i * k + j]
