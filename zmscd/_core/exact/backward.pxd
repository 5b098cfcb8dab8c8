# The backward pass and the gradient. With beta the scaled probability of later counts and g = ratio·beta,
#     d loglik = Σ M·dT + g₁·d(first weights) + Σ posterior·d log phi,   M = Σ alpha_t ⊗ g_t+1.
# dT and d log phi are differences of the functions that build them, so a process needs no derivatives of its
# own. A gradient has theta's columns, and after them `by_switch`.
from libc.math cimport INFINITY, NAN, exp, fabs, fmax
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from zmscd._core.blocks cimport coefficients_of, zero_coefficients_of
from zmscd._core.codes cimport A, EXTRA, MU, OMEGA, RHO, SHAPE
from zmscd._core.exact.chain cimport first_weights, need_columns, row_from, set_process
from zmscd._core.exact.emission cimport add_log_weights, log_constant, log_kernel, zero_probabilities
from zmscd._core.exact.forward cimport Filter, Window, forward, forward_segment, segment_length, set_emission
from zmscd._core.exact.series cimport n_columns, steps_differ
from zmscd._core.families.dispatch cimport dispersion_power, log_f_block, lowest_a
from zmscd._core.families.interface cimport Terms
from zmscd._core.families.table cimport is_negative_binomial
from zmscd._core.math.grid cimport ROW
from zmscd._core.math.simd cimport LANES, splat, store_sums, vec, vload, vstore, vsum


cdef inline double dot(const double* one, const double* other, Window window) noexcept nogil:
    cdef vec total = splat(0)
    cdef int j
    for j from window.first <= j < window.last by LANES:
        total += vload(one + j) * vload(other + j)
    return vsum(total)


cdef inline void step_back(
    Filter* f, const double* alpha, Window rows, const double* g, Window columns, double* beta,
) noexcept nogil:
    """beta = T·g, and M += alpha ⊗ g."""
    cdef int i, j, size = f.chain.size
    cdef const double* T
    cdef double* M
    cdef const double* all_T = f.chain.T  # a stored vector might alias these two
    cdef double* all_M = f.M
    cdef vec next_g, a0, a1, a2, a3, b0, b1, b2, b3
    for i in range(rows.first, rows.last, 4):
        T, M = all_T + i * size, all_M + i * size
        a0, a1, a2, a3 = splat(alpha[i]), splat(alpha[i + 1]), splat(alpha[i + 2]), splat(alpha[i + 3])
        b0 = b1 = b2 = b3 = splat(0)
        for j from columns.first <= j < columns.last by LANES:
            next_g = vload(g + j)
            b0 += vload(T + j) * next_g
            b1 += vload(T + size + j) * next_g
            b2 += vload(T + 2 * size + j) * next_g
            b3 += vload(T + 3 * size + j) * next_g
            vstore(M + j, vload(M + j) + a0 * next_g)
            vstore(M + size + j, vload(M + size + j) + a1 * next_g)
            vstore(M + 2 * size + j, vload(M + 2 * size + j) + a2 * next_g)
            vstore(M + 3 * size + j, vload(M + 3 * size + j) + a3 * next_g)
        store_sums(beta + i, b0, b1, b2, b3)


cdef inline double expected_log_phi(
    Filter* f, int first, int last, double omega, double a, double level, bint with_constant,
) noexcept nogil:
    """Σ posterior·log phi over symbols that share a level, at changed parameters.

    For a zero it has phi/phi₀ in place of log phi, which has the same derivative and allows phi <= 0.
    Outside the fast path it leaves log f(y) of a positive count to `add_family_scores`.
    """
    cdef double values[ROW]
    cdef double total = 0, y, mass
    cdef const double* posterior
    cdef const double* phi
    cdef Window window = f.symbols[first].window if last == first + 1 else Window(0, f.chain.size)
    cdef bint fast = is_negative_binomial(f.family)
    cdef int symbol, j
    set_emission(f, omega, a, level, window)
    for symbol in range(first, last):
        y, window = f.symbols[symbol].y, f.symbols[symbol].window
        posterior, phi = f.posterior + symbol * f.chain.size, f.phi + symbol * f.chain.size
        if y > 0 or (fast and f.theta[<int>OMEGA] == 0 and omega == 0):
            if fast:
                log_kernel(&f.emission, y, window.first, window.last, values)
            elif window.first < window.last:
                memset(values + window.first, 0, (window.last - window.first) * sizeof(double))
                add_log_weights(&f.emission, window.first, window.last, values)
            if f.chain.off:
                values[0] = 0
            total += dot(posterior, values, window)
            if with_constant:
                mass = 0
                for j in range(window.first, window.last):
                    mass += posterior[j]
                total += mass * log_constant(y, a, f.family)
        else:
            zero_probabilities(&f.emission, window.first, window.last, values)
            mass = fmax(exp(f.symbols[symbol].log_peak), 1e-140)
            for j in range(max(window.first, f.chain.off), window.last):
                if fabs(phi[j]) > 1e-140:
                    total += posterior[j] * values[j] / (phi[j] * mass)
    return total


cdef inline void add_family_scores(
    Filter* f, int first, int last, double* by_log_level, double* by_a,
) noexcept nogil:
    """Add Σ posterior·d log f over the positive counts among symbols that share a level."""
    cdef double terms[4][ROW]
    cdef Window window
    cdef int symbol, j
    for symbol in range(first, last):
        window = f.symbols[symbol].window
        if f.symbols[symbol].y == 0:
            continue
        for j from window.first <= j < window.last by LANES:
            vstore(terms[0] + j, f.symbols[symbol].level * vload(f.chain.z + j))
        j = window.first
        log_f_block(
            f.symbols[symbol].y, terms[0] + j, window.last - j, f.theta[<int>A], f.family,
            Terms(&terms[1][j], &terms[2][j], &terms[3][j]),
        )
        by_log_level[0] += dot(f.posterior + symbol * f.chain.size, terms[2], window)
        by_a[0] += dot(f.posterior + symbol * f.chain.size, terms[3], window)


cdef inline void add_emission_gradient(
    Filter* f, int64_t start, int length, const char* wanted, double* gradient,
) noexcept nogil:
    cdef double a = f.theta[<int>A], omega, level, h, low, by_log_level, by_a, by_omega
    cdef bint differ = steps_differ(&f.series), fast = is_negative_binomial(f.family), only_scores
    cdef int i, j, first = 0, last = f.n_symbols, k = f.series.k, k_zero = f.series.k_zero
    for i in range(length if differ else min(f.n_symbols, 1)):
        if differ:
            first, last = f.symbol_at[i], f.symbol_at[i] + 1
            if first < 0:
                continue
        level, omega, by_log_level, by_a = f.symbols[first].level, f.symbols[first].omega, 0, 0
        only_scores = differ and not fast and omega >= 0 and f.symbols[first].y > 0
        if not fast:
            add_family_scores(f, first, last, &by_log_level, &by_a)
        if not only_scores:
            by_log_level += (
                expected_log_phi(f, first, last, omega, a, level * (1 + 3e-5), False)
                - expected_log_phi(f, first, last, omega, a, level * (1 - 3e-5), False)
            ) / 6e-5
        gradient[<int>MU] += by_log_level / f.theta[<int>MU]
        for j in range(k):
            coefficients_of(gradient)[j] += by_log_level * f.series.X[(start + i) * k + j]
        if k_zero or (wanted[<int>OMEGA] and omega > -INFINITY):
            h = 1e-4 * omega * (1 - omega) if k_zero else 2e-6 * (1 - omega)
            by_omega = (
                expected_log_phi(f, first, last, omega + h, a, level, False)
                - expected_log_phi(f, first, last, omega - h, a, level, False)
            ) / (2 * h)
            if not k_zero:
                gradient[<int>OMEGA] += by_omega
            for j in range(k_zero):
                zero_coefficients_of(gradient, k)[j] += (
                    by_omega * omega * (1 - omega) * f.series.Z[(start + i) * k_zero + j]
                )
        if wanted[<int>A] and not only_scores:
            h = 3e-5 * (fabs(a) + (1 if dispersion_power(f.family) else level) / (1 + level))
            low = fmax(a - h, lowest_a(f.family))
            by_a += (
                expected_log_phi(f, first, last, omega, a + h, level, True)
                - expected_log_phi(f, first, last, omega, low, level, True)
            ) / (a + h - low)
        if wanted[<int>A]:
            gradient[<int>A] += by_a


cdef inline double* by_switch(const Filter* f, double* gradient) noexcept nogil:
    """The derivatives in the chances of switching off and on."""
    return gradient + n_columns(&f.series)


cdef inline void add_switch_gradient(
    Filter* f, const double* first_g, Window window, double* gradient,
) noexcept nogil:
    cdef double leave = f.chain.leave, resume = f.chain.resume, by_share = 0, by_leave = 0, by_resume = 0
    cdef int i, j, size = f.chain.size
    for j in range(window.first, window.last):
        by_share += -first_g[j] * f.chain.stationary[j - 1] if j else first_g[0]
    for i in range(1, size):
        if f.chain.built[i]:
            by_leave += f.M[i * size] - dot(f.M + i * size, f.chain.T + i * size, Window(0, size))
    for j in range(size if f.chain.built[0] else 0):
        by_resume += f.M[j] * f.chain.stationary[j - 1] if j else -f.M[0]
    by_share /= (leave + resume) * (leave + resume)
    gradient[0], gradient[1] = by_leave / (1 - leave) + resume * by_share, by_resume - leave * by_share


cdef inline Window columns_in_use(const Filter* f, int row) noexcept nogil:
    """The part of a row through which the smoothed chain passes: M·T is the expected number of each move."""
    cdef const double* M = f.M + row * f.chain.size
    cdef const double* T = f.chain.T + row * f.chain.size
    cdef Window used = Window(f.chain.size, 0)
    cdef vec moves
    cdef int j
    for j from 0 <= j < (f.chain.size if f.chain.built[row] else 0) by LANES:
        moves = vload(M + j) * vload(T + j)
        if vsum(moves * moves) > 1e-16:
            used.first, used.last = min(used.first, j), j + LANES
    return used


cdef inline void add_process_gradient(
    Filter* f, const double* first_g, Window window, const char* wanted, double* gradient,
) noexcept nogil:
    cdef double changed[6]
    cdef double row[ROW]
    cdef Window used[ROW]
    cdef double before, h, total
    cdef int column, i, j, size = f.chain.size
    first_weights(&f.chain, &f.series, f.theta, row)
    before = dot(first_g, row, window)
    for i in range(size):
        used[i] = columns_in_use(f, i)
    for column in range(RHO, EXTRA + 1):
        if column == A or not wanted[column]:
            continue
        memcpy(changed, f.theta, sizeof(changed))
        h = 1e-6 * (1 - changed[column] if column == RHO else changed[column] if column == SHAPE else 1)
        if column == EXTRA and changed[column] > 0.5:
            h = -h
        changed[column] += h
        set_process(&f.chain, f.process, changed, f.switch)
        first_weights(&f.chain, &f.series, f.theta, row)
        total = dot(first_g, row, window) - before
        for i in range(size):
            if used[i].first < used[i].last:
                need_columns(&f.chain, used[i].first, used[i].last)
                row_from(&f.chain, f.chain.z[i], row)
                for j in range(used[i].first, used[i].last):
                    row[j] -= f.chain.T[i * size + j]
                total += dot(f.M + i * size, row, used[i])
        need_columns(&f.chain, 0, size)
        gradient[column] = total / h


cdef inline void smooth_segment(
    Filter* f, int64_t start, int length, double* g, Window* later,
) noexcept nogil:
    """Go back through the segment, from the g and window of the step after it to those of its first."""
    cdef double* beta = f.beta
    cdef int i, j, symbol, size = f.chain.size
    cdef const double* alpha
    cdef double* posterior
    cdef Window window
    memset(f.posterior, 0, f.n_symbols * size * sizeof(double))
    for i in range(length - 1, -1, -1):
        alpha, window, symbol = f.alpha + i * size, f.windows[i], f.symbol_at[i]
        if start + i + 1 == f.series.n:
            for j in range(size):
                beta[j] = 1
        else:
            step_back(f, alpha, window, g, later[0], beta)
        for j from window.first <= j < window.last by LANES:
            vstore(g + j, vload(f.ratio + i * size + j) * vload(beta + j))
        later[0] = window
        if symbol >= 0:
            posterior = f.posterior + symbol * size
            for j from window.first <= j < window.last by LANES:
                vstore(posterior + j, vload(posterior + j) + vload(alpha + j) * vload(beta + j))
            f.symbols[symbol].window.first = min(f.symbols[symbol].window.first, window.first)
            f.symbols[symbol].window.last = max(f.symbols[symbol].window.last, window.last)
        if f.outputs.smoothed != NULL:
            for j in range(size):
                f.outputs.smoothed[(start + i) * size + j] = (
                    alpha[j] * beta[j] if window.first <= j < window.last else 0
                )


cdef inline double forward_backward(Filter* f, const char* wanted, double* gradient) noexcept nogil:
    """Return the log-likelihood. `wanted` marks the columns of the gradient; it is NULL to smooth only."""
    cdef double* g = f.g
    cdef int length = segment_length(f), size = f.chain.size, i, rough
    cdef int64_t n_segments = (f.series.n + length - 1) // length, segment, start
    cdef Window window = Window(0, 0)
    cdef double loglik
    if wanted != NULL:
        memset(gradient, 0, (n_columns(&f.series) + 2) * sizeof(double))
    if n_segments * size > f.checkpoint_room:
        free(f.checkpoints)
        f.checkpoints = <double*>malloc(n_segments * size * sizeof(double))
        f.checkpoint_room = n_segments * size if f.checkpoints != NULL else 0
        if f.checkpoints == NULL:
            f.out_of_memory = True
            return NAN
    loglik = forward(f, f.checkpoints)
    rough = f.rough
    for i in range(size):
        if f.chain.built[i]:
            memset(f.M + i * size, 0, size * sizeof(double))
    for segment in range(n_segments - 1, -1, -1):
        if f.stop[0]:
            return NAN
        start = segment * length
        i = <int>min(<int64_t>length, f.series.n - start)
        if segment < n_segments - 1:
            memcpy(f.predicted, f.checkpoints + segment * size, size * sizeof(double))
            forward_segment(f, start, i, 0, False)
            f.rough = rough
        smooth_segment(f, start, i, g, &window)
        if wanted != NULL:
            add_emission_gradient(f, start, i, wanted, gradient)
    if wanted != NULL and n_segments:
        if f.chain.off:
            add_switch_gradient(f, g, window, by_switch(f, gradient))
        add_process_gradient(f, g, window, wanted, gradient)
    return loglik
