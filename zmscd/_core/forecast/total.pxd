# The distribution of the sum of the counts along a chain, by dynamic programming over (node, sum so far).
# A moderate range is followed count by count. A large one is cut into bins that each keep their own mass,
# mean and variance, and end as negative binomial components; that costs the same at any size of count.
from libc.math cimport INFINITY, ceil, exp, fabs, floor, fmax, fmin, log, sqrt
from libc.string cimport memcpy, memset

from zmscd._core.families cimport negative_binomial
from zmscd._core.families.interface cimport CountMoments
from zmscd._core.families.modified cimport modified_moments
from zmscd._core.forecast.cell cimport Cell, clear, note_omega
from zmscd._core.forecast.chain cimport (
    STRIP, Chain, can_be_off, gather_pair, intensities, move_weights, omega_at, same_counts_each_step,
    store_strip, transition,
)
from zmscd._core.forecast.rough cimport SUMS, add_rough_table
from zmscd._core.forecast.total_work cimport MAX_RANGE, Work, tabulate
from zmscd._core.math.simd cimport LANES, splat, vec, vkeep, vless, vload, vmax, vstore, vsum

cdef enum:
    BINS = 128

cdef extern from *:
    const double FLOOR "1e-150"  # is added to every sum, since subnormal numbers would slow all later steps
    const double NEGLIGIBLE_FLOW "1e-11"
    # Quantiles are first sought in a rough table, which may lack this much probability. It settles those
    # that are further than that from a step of the cdf, so the answers are those of the full table.
    const double ROUGHNESS "2e-4"

cdef struct Moments:
    double mass, first, second


cdef inline void set_count_moments(const Chain* chain, Work* work, int t, double omega) noexcept nogil:
    cdef CountMoments count
    cdef vec lam
    cdef int j
    intensities(chain, t, work.lam)
    for j from 0 <= j < chain.n by LANES:
        lam = vload(work.lam + j)
        count = modified_moments(vmax(lam, splat(1e-100)), omega, chain.a, chain.family)
        vstore(work.mean + j, vkeep(vless(splat(0), lam), count.mean))
        vstore(work.square + j, vkeep(vless(splat(0), lam), count.variance + count.mean * count.mean))


cdef inline void add_moments(const Chain* chain, Work* work, Moments* total) noexcept nogil:
    """Only the first moment needs to be followed by node; the second is summed as it arises."""
    cdef int t, j, n = chain.n
    cdef double* mass = work.now
    cdef double* first = work.now + n
    cdef const double* matrix
    memset(first, 0, n * sizeof(double))
    memcpy(mass, chain.start, n * sizeof(double))
    for t in range(chain.horizon):
        if work.stop[0]:
            return
        if t:
            matrix = transition(chain, t - 1)
            move_weights(matrix, n, mass, work.after)
            move_weights(matrix, n, first, work.after + n)
            memcpy(work.now, work.after, 2 * n * sizeof(double))
        if t == 0 or not same_counts_each_step(chain):
            set_count_moments(chain, work, t, omega_at(chain, t))
        for j in range(n):
            total.second += 2 * work.mean[j] * first[j] + mass[j] * work.square[j]
            first[j] += work.mean[j] * mass[j]
    for j in range(n):
        total.mass += mass[j]
        total.first += first[j]


cdef inline int convolve(
    const double* padded, int end, const double* pmf, int length, int size, double negligible, double* out,
    double* mass,
) noexcept nogil:
    """Return the length of the result, and set its mass. `padded` has STRIP zeros on either side."""
    cdef Py_ssize_t i, last, k = 0
    cdef const double* source
    cdef double one, two
    cdef vec a0, a1, a2, a3, b0, b1, b2, b3, total = splat(0), ending = splat(1)
    while k < min(size, end + length - 1):
        a0 = a1 = a2 = a3 = splat(FLOOR)
        b0 = b1 = b2 = b3 = splat(0)
        i, last = max(k - end + 1, 0), min(length, k + STRIP)
        if (last - i) & 1:
            source, two = padded + k - i, pmf[i * LANES]
            b0, b1 = two * vload(source), two * vload(source + LANES)
            b2, b3 = two * vload(source + 2 * LANES), two * vload(source + 3 * LANES)
            i += 1
        while i < last:
            source, one, two = padded + k - i, pmf[i * LANES], pmf[(i + 1) * LANES]
            a0, b0 = a0 + one * vload(source), b0 + two * vload(source - 1)
            a1, b1 = a1 + one * vload(source + LANES), b1 + two * vload(source + LANES - 1)
            a2, b2 = a2 + one * vload(source + 2 * LANES), b2 + two * vload(source + 2 * LANES - 1)
            a3, b3 = a3 + one * vload(source + 3 * LANES), b3 + two * vload(source + 3 * LANES - 1)
            i += 2
        a0, a1, a2, a3 = a0 + b0, a1 + b1, a2 + b2, a3 + b3
        store_strip(out + k, a0, a1, a2, a3)
        k += STRIP
        ending = (a0 + a1) + (a2 + a3)
        ending = vmax(ending, -ending)
        total += ending
    mass[0] = vsum(total)
    if vsum(ending) < negligible:
        k -= STRIP
    for i from k <= i < size by STRIP:
        store_strip(out + i, splat(0), splat(0), splat(0), splat(0))
    return k


cdef inline void add_table(
    const Chain* chain, Work* work, int size, double negligible, double* table,
) noexcept nogil:
    """Add P(sum = k) for k < size to the table. What has passed that size is no longer followed."""
    cdef double inverse[MAX_RANGE]
    cdef double padded[2][MAX_RANGE + 64]
    cdef double* row
    cdef const double* matrix = NULL
    cdef const double* pmf
    cdef double tail, least = negligible * (0.01 if negligible == NEGLIGIBLE_FLOW else 0.5)
    cdef bint constant = same_counts_each_step(chain)
    cdef int t, j, k, length, end = 1, n = chain.n
    cdef vec mass
    for j in range(2):
        memset(padded[j], 0, (size + 2 * STRIP) * sizeof(double))
    vstore(work.next_mass + n // LANES * LANES, splat(0))
    memcpy(work.next_mass, chain.start, n * sizeof(double))
    for k in range(1, size):
        inverse[k] = 1. / k
    for t in range(chain.horizon):
        if work.stop[0]:
            return
        if t:
            matrix = transition(chain, t - 1)
            memcpy(work.mass, work.next_mass, n * sizeof(double))
            move_weights(matrix, n, work.mass, work.next_mass)
        if t == 0 or not constant:
            intensities(chain, t, work.lam)
            memset(work.lengths, 0, n * sizeof(int))
        for j in range(n):
            row = &padded[j & 1][<int>STRIP]
            if t == 0:
                row[0] = chain.start[j]
            elif j & 1 == 0:
                end = gather_pair(
                    matrix, n, j, size, work.now, work.mass, work.ends, negligible, row,
                    &padded[1][<int>STRIP],
                )
            length, k = 0, j - j % LANES
            if end and fabs(work.next_mass[j]) > least:
                store_strip(row + end, splat(0), splat(0), splat(0), splat(0))
                if work.lengths[k] == 0:
                    mass = splat(1) if constant else vload(work.next_mass + k)
                    mass = vmax(mass, vmax(-mass, splat(least)))
                    work.lengths[k] = tabulate(
                        chain, work.lam + k, omega_at(chain, t), size, splat(least) / mass, inverse,
                        work.pmf + k * size,
                    )
                length = work.lengths[k]
            pmf, tail = work.pmf + k * size + j % LANES, 0
            while length > 1 and (tail + pmf[(length - 1) * LANES]) * fabs(work.next_mass[j]) < least:
                length, tail = length - 1, tail + pmf[(length - 1) * LANES]
            work.next_ends[j] = convolve(
                row, end if length else 1, pmf, length, size, least, work.after + j * size,
                work.next_mass + j,
            )
        work.now, work.after, work.ends, work.next_ends = work.after, work.now, work.next_ends, work.ends
    for j in range(n):
        for k in range(work.ends[j]):
            if fabs(work.now[j * size + k]) > 1e10 * FLOOR:
                table[k] += work.now[j * size + k]


cdef inline void add_component(
    Cell* cell, double weight, double shift, double mean, double variance,
) noexcept nogil:
    """Append a negative binomial past `shift`; one that is narrower than a Poisson one is moved further."""
    cdef double further = fmin(ceil(mean - variance), floor(mean - 1e-9)) if variance < mean - 1 else 0
    mean = fmax(mean - further, 1e-100)
    cell.weight[cell.n], cell.shift[cell.n] = weight, shift + further
    cell.lam[cell.n], cell.d[cell.n] = mean, fmax(variance / mean - 1, 0)
    cell.n += 1


cdef inline void close_table(Cell* cell, int size, Moments total) noexcept nogil:
    """Accumulate the table, and give what lies past it a component with the moments that are left."""
    cdef double mass = 1, first = total.first, second = total.second, mean, ratio
    cdef int k
    # Entries this small have lost digits to the flows that were left out.
    while size > 2 and cell.pmf[size - 1] < 1e-11 and cell.pmf[size - 2] < 1e-11:
        size -= 1
    for k in range(size):
        cell.pmf[k] = fmax(cell.pmf[k] / total.mass, 0 if cell.truncated else 1e-300)
        mass, first, second = mass - cell.pmf[k], first - k * cell.pmf[k], second - k * k * cell.pmf[k]
        cell.cdf[k] = fmin(cell.cdf[k - 1] + cell.pmf[k] if k else cell.pmf[0], 1)
    cell.zero, cell.filled, cell.limit, cell.n = cell.pmf[0], size, size, 0
    ratio = fmin(fmax(cell.pmf[size - 1] / cell.pmf[size - 2], 0.01), 0.99)
    mean = first / mass
    if mass > 1e-6 and mean > size and second / mass > mean * mean:
        add_component(cell, mass, size, mean - size, fmax(second / mass - mean * mean, mean - size))
    else:
        mean = ratio / (1 - ratio)
        mass = mass if mass > 1e-7 else fmin(cell.pmf[size - 1] * mean, 1e-7)
        add_component(cell, mass, size, mean, mean * (1 + mean))


cdef inline void add_to_bin(
    double* bins, double low, double inverse_width, double mass, double first, double second,
) noexcept nogil:
    """Bin 0 holds the sums that are exactly 0, and the others are even in the root of the mean."""
    cdef int b = 0
    cdef double place
    if first != 0:
        place = (sqrt(fabs(first / mass)) - low) * inverse_width
        b = 1 + (0 if not place > 0 else <int>place if place < BINS - 2 else BINS - 2)
    bins[b] += mass
    bins[BINS + b] += first
    bins[2 * BINS + b] += second


cdef inline void add_counts_to_bins(const Chain* chain, Work* work, int t) noexcept nogil:
    """Add a step's count to the sums in `after`, and bin them anew in `now`."""
    cdef double low = INFINITY, high = 0, omega = omega_at(chain, t), excess = fmax(omega, 0)
    cdef double spacing, mean, square, before, mass, first, second
    cdef const double* source
    cdef double* target
    cdef int j, b
    set_count_moments(chain, work, t, fmin(omega, 0))
    for j in range(chain.n):
        source = work.after + 3 * BINS * j
        for b in range(BINS if work.next_ends[j] else 0):
            if source[b] > 1e-8:
                before = source[BINS + b] / source[b]
                high = max(high, before + work.lam[j])
                low = min(low, before if excess * source[b] > 1e-8 and before > 0 else before + work.lam[j])
    low = sqrt(fmax(fmin(low, high), 0))
    spacing = (BINS - 1) / (sqrt(high) - low + 1e-6)
    memset(work.now, 0, 3 * BINS * chain.n * sizeof(double))
    for j in range(chain.n):
        source, target = work.after + 3 * BINS * j, work.now + 3 * BINS * j
        mean, square, work.ends[j] = work.mean[j], work.square[j], work.next_ends[j]
        for b in range(BINS if work.ends[j] else 0):
            mass, first, second = source[b], source[BINS + b], source[2 * BINS + b]
            if fabs(mass) < 1e-11:
                continue
            if excess:
                add_to_bin(target, low, spacing, excess * mass, excess * first, excess * second)
                mass, first, second = (1 - excess) * mass, (1 - excess) * first, (1 - excess) * second
            second += 2 * mean * first + mass * square
            add_to_bin(target, low, spacing, mass, first + mass * mean, second)


cdef inline void add_bins(const Chain* chain, Work* work, Cell* cell, double whole) noexcept nogil:
    cdef double* bins = work.now
    cdef double mass = 0, first = 0, second = 0, mean, variance, gap
    cdef double least = chain.horizon if cell.truncated else 0
    cdef const double* matrix
    cdef int t, j, b
    memset(work.after, 0, 3 * BINS * chain.n * sizeof(double))
    for j in range(chain.n):
        work.after[3 * BINS * j] = chain.start[j] / whole
        work.next_ends[j], work.next_mass[j] = 3 * BINS, chain.start[j] / whole
    for t in range(chain.horizon):
        if work.stop[0]:
            return
        if t:
            matrix = transition(chain, t - 1)
            for j in range(chain.n):
                work.mass[j] = fabs(work.next_mass[j])
            for j in range(0, chain.n, 2):
                work.next_ends[j] = work.next_ends[j + 1] = gather_pair(
                    matrix, chain.n, j, 3 * BINS, work.now, work.mass, work.ends, 1e-9,
                    work.after + 3 * BINS * j, work.after + 3 * BINS * (j + 1),
                )
            move_weights(matrix, chain.n, work.mass, work.next_mass)
        add_counts_to_bins(chain, work, t)
    for j in range(1, chain.n):
        for b in range(3 * BINS):
            bins[b] += bins[3 * BINS * j + b]
    cell.zero += fmax(bins[0], 0)
    for b in range(1, BINS):
        # A bin that negative weights have left without a distribution of its own is merged with the next.
        mass, first, second = mass + bins[b], first + bins[BINS + b], second + bins[2 * BINS + b]
        if mass > 0 and first > 0 and second * mass >= first * first * (1 - 1e-12):
            mean = first / mass
            variance = second / mass - mean * mean
            if 1 < b < BINS - 1 and bins[b - 1] > 0 and bins[b + 1] > 0:
                # Neighbours must overlap, or the pmf would ripple.
                gap = 0.5 * (bins[BINS + b + 1] / bins[b + 1] - bins[BINS + b - 1] / bins[b - 1])
                variance = fmax(variance, fmin(0.3 * gap * gap, 6 * variance))
            add_component(cell, mass, least, mean - least, variance)
            mass = first = second = 0


cdef inline Moments start_total(Cell* cell, const Chain* rows, int n_rows, Work* work) noexcept nogil:
    """Set the mean and the variance of the sum under a mixture of chains."""
    cdef Moments total = Moments(0, 0, 0)
    cdef int r
    clear(cell)
    cell.summed, cell.shifted, cell.general = True, True, False
    for r in range(n_rows):
        note_omega(cell, omega_at(rows + r, 0), can_be_off(rows + r))
        add_moments(rows + r, work, &total)
    total.first, total.second = total.first / total.mass, total.second / total.mass
    cell.mean, cell.variance = total.first, fmax(total.second - total.first * total.first, 0)
    return total


cdef inline bint is_moderate(const Cell* cell) noexcept nogil:
    return cell.mean + 3 * sqrt(cell.variance) < MAX_RANGE


cdef inline int whole_strips(double size) noexcept nogil:
    return <int>fmin(STRIP * ceil(size / STRIP), MAX_RANGE)


cdef inline bint quick_quantiles(
    Cell* cell, const Chain* rows, int n_rows, Work* work, Moments total, const double[:, :] asked,
    double[:, :] out, Py_ssize_t i,
) noexcept nogil:
    """Try to answer row i from a rough table that ends just past the highest quantile."""
    cdef double q = 0, nodes = 0, sd = sqrt(cell.variance), z, below, reach, doubt
    cdef bint settled
    cdef Py_ssize_t j
    cdef int r, k, size, highest
    for j in range(out.shape[1]):
        if not 2 * ROUGHNESS < asked[i, j] < 1 - 2 * ROUGHNESS:
            return False
        q = fmax(q, asked[i, j])
    if not is_moderate(cell):
        return False
    for r in range(n_rows):
        nodes += rows[r].n
    z = fmax(4.91 * (exp(0.14 * log(q)) - exp(0.14 * log(1 - q))), 0)  # about the normal quantile
    reach, doubt = cell.mean + sd * (z + fmin(sd / (cell.mean + 1e-9), 1.5) * z * z / 4) + 2, ROUGHNESS
    while not work.stop[0]:
        size = <int>fmin(SUMS * ceil(reach / SUMS), MAX_RANGE)
        memset(cell.pmf, 0, whole_strips(size) * sizeof(double))
        for r in range(n_rows):
            if doubt < ROUGHNESS or not add_rough_table(
                rows + r, work, size, 0.7 * doubt / (n_rows * rows.horizon), cell.pmf,
            ):
                add_table(rows + r, work, whole_strips(size), 0.4 * doubt / (nodes * rows.horizon), cell.pmf)
        below = 0
        for k in range(size):
            below += fmax(cell.pmf[k], 0) / total.mass
            cell.cdf[k] = below
        if not below > q:
            if size == MAX_RANGE:
                break
            reach = 1.5 * size
            continue
        settled, highest = True, 0
        for j in range(out.shape[1]):
            k = 0
            while cell.cdf[k] < asked[i, j]:
                k += 1
            out[i, j], highest = k, max(k, highest)
            settled &= cell.cdf[k] > asked[i, j] + 0.1 * doubt
            settled &= k == 0 or cell.cdf[k - 1] < asked[i, j] - doubt
        if settled or doubt < 1e-6:
            return settled
        doubt, reach = 0.004 * doubt, highest + 2
    return False


cdef inline void finish_total(
    Cell* cell, const Chain* rows, int n_rows, Work* work, Moments total,
) noexcept nogil:
    """Make the rest of the cell. It needs room for BINS components a row."""
    cdef int r, j, size
    cdef double positive = 0
    if is_moderate(cell):
        size = whole_strips(32 * ceil((cell.mean + 7 * sqrt(cell.variance) + 4) / 32))
        while True:
            memset(cell.pmf, 0, size * sizeof(double))
            for r in range(n_rows):
                add_table(rows + r, work, size, NEGLIGIBLE_FLOW, cell.pmf)
            close_table(cell, size, total)
            if size == MAX_RANGE or not cell.weight[0] > 1e-3:
                return
            size = min(2 * size, MAX_RANGE)
    for r in range(n_rows):
        add_bins(rows + r, work, cell, total.mass)
    for j in range(cell.n):
        positive += cell.weight[j]
    positive = (1 - cell.zero) / positive
    for j in range(cell.n):
        cell.weight[j] *= positive
        if cell.shift[j] == 0:
            cell.zero += cell.weight[j] * exp(negative_binomial.log_f0(cell.lam[j], cell.d[j]))
    cell.unmodified = True
