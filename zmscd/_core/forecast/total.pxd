# The law of the sum of the counts along a chain, by dynamic programming over (node, sum so far).
# A moderate range is followed count by count. A large one is cut into bins that each keep their own mass,
# mean and variance, and end as negative binomial components; that costs the same at any size of count.
from libc.math cimport INFINITY, ceil, exp, fabs, floor, fmax, fmin, sqrt
from libc.string cimport memcpy, memset

from zmscd._core.families.family cimport dispersion, log_f0, positive_weight
from zmscd._core.forecast.cell cimport Cell, clear, note_omega
from zmscd._core.forecast.chain cimport (
    STRIP, Chain, can_be_off, intensities, move_rows, move_weights, transition,
)
from zmscd._core.math.simd cimport LANES, splat, vec, vkeep, vless, vload, vmax, vstore

cdef enum:
    MAX_RANGE = 512
    BINS = 128

cdef struct Work:
    double* now
    double* after
    double* mass
    double* lam
    const int* stop

cdef struct Moments:
    double mass, first, second


cdef inline Py_ssize_t work_size(Py_ssize_t nodes) noexcept nogil:
    return (2 * MAX_RANGE + 3) * nodes + LANES


cdef inline Work lay_out_work(double* memory, Py_ssize_t nodes, const int* stop) noexcept nogil:
    cdef double* mass = memory + 2 * MAX_RANGE * nodes
    return Work(memory, memory + MAX_RANGE * nodes, mass, mass + 2 * nodes, stop)


cdef inline double weight_of_f(const Chain* chain, double lam, double d) noexcept nogil:
    return 1 - chain.omega if chain.omega >= 0 else positive_weight(chain.omega, log_f0(lam, d))


cdef inline void add_moments(const Chain* chain, Work* work, Moments* total) noexcept nogil:
    cdef int t, j, i, n = chain.n
    cdef double* mass = work.now
    cdef double* first = work.now + n
    cdef double* second = work.now + 2 * n
    cdef const double* matrix
    cdef double lam, d, mean
    memset(work.now, 0, 3 * n * sizeof(double))
    memcpy(mass, chain.start, n * sizeof(double))
    for t in range(chain.horizon):
        if work.stop[0]:
            return
        if t:
            matrix = transition(chain, t - 1)
            for i in range(3):
                move_weights(matrix, n, work.now + i * n, work.after + i * n)
            memcpy(work.now, work.after, 3 * n * sizeof(double))
        intensities(chain, t, work.lam)
        for j in range(n):
            lam = work.lam[j]
            d = dispersion(lam, chain.a, chain.c)
            mean = lam * weight_of_f(chain, lam, d)
            second[j] += mean * (2 * first[j] + mass[j] * (1 + d + lam))
            first[j] += mean * mass[j]
    for j in range(n):
        total.mass += mass[j]
        total.first += first[j]
        total.second += second[j]


cdef inline int tabulate(
    const Chain* chain, double lam, int size, double least, const double* inverse, double* pmf,
) noexcept nogil:
    """Write the pmf of one count until it falls under `least`, and return its length."""
    if least > 1:
        return 0
    cdef double d = dispersion(lam, chain.a, chain.c), weight = weight_of_f(chain, lam, d)
    cdef double f = weight * exp(log_f0(lam, d)), top = lam / (1 + d), slope = d / (1 + d)
    cdef int k = 1
    pmf[0] = 1 if lam <= 0 else 0 if weight < 1 - chain.omega else fmax(chain.omega + f, 0)
    while k < size:
        f *= top * inverse[k]
        if f < least and k > lam:
            break
        pmf[k] = f if f > 1e-100 else 0
        top += slope
        k += 1
    return k


cdef inline vec flushed(vec x) noexcept nogil:
    """Subnormal numbers would slow every later step."""
    return vkeep(vless(splat(1e-150), vmax(x, -x)), x)


cdef inline void convolve(
    const double* padded, const double* pmf, int length, int size, double* out,
) noexcept nogil:
    """`padded` has STRIP zeros before its start."""
    cdef int i, k = 0
    cdef const double* source
    cdef vec one, two, three, four
    while k < size:
        one = two = three = four = splat(0)
        for i in range(min(length, k + 4 * LANES)):
            source = padded + k - i
            one += pmf[i] * vload(source)
            two += pmf[i] * vload(source + LANES)
            three += pmf[i] * vload(source + 2 * LANES)
            four += pmf[i] * vload(source + 3 * LANES)
        vstore(out + k, flushed(one))
        vstore(out + k + LANES, flushed(two))
        vstore(out + k + 2 * LANES, flushed(three))
        vstore(out + k + 3 * LANES, flushed(four))
        k += 4 * LANES


cdef inline void add_table(const Chain* chain, Work* work, int size, double* table) noexcept nogil:
    """Add P(sum = k) for k < size to the table."""
    cdef double pmf[MAX_RANGE]
    cdef double inverse[MAX_RANGE]
    cdef double padded[STRIP + MAX_RANGE]
    cdef int t, j, k, length
    memset(padded, 0, STRIP * sizeof(double))
    memset(work.now, 0, chain.n * size * sizeof(double))
    memcpy(work.mass, chain.start, chain.n * sizeof(double))
    for k in range(1, size):
        inverse[k] = 1. / k
    for t in range(chain.horizon):
        if work.stop[0]:
            return
        if t:
            move_rows(transition(chain, t - 1), chain.n, size, work.now, work.after, work.mass)
        intensities(chain, t, work.lam)
        for j in range(chain.n):
            length = tabulate(chain, work.lam[j], size, 1e-13 / fabs(work.mass[j]), inverse, pmf)
            if t:
                memcpy(padded + STRIP, work.after + j * size, size * sizeof(double))
                convolve(padded + STRIP, pmf, length, size, work.now + j * size)
            else:
                for k in range(length):
                    work.now[j * size + k] = chain.start[j] * pmf[k]
    for j in range(chain.n):
        for k in range(size):
            table[k] += work.now[j * size + k]


cdef inline void add_component(
    Cell* cell, double weight, double shift, double mean, double variance,
) noexcept nogil:
    """Append a negative binomial past `shift`; one that is narrower than a Poisson law is moved further."""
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


cdef inline void add_counts_to_bins(const Chain* chain, Work* work) noexcept nogil:
    """Add a step's count to the sums in `after`, and bin them anew in `now`."""
    cdef double low = INFINITY, high = 0, excess = fmax(chain.omega, 0), spacing, lam, d, mean, square, before
    cdef double mass, first, second
    cdef const double* source
    cdef double* target
    cdef int j, b
    for j in range(chain.n):
        source = work.after + 3 * BINS * j
        for b in range(BINS):
            if source[b] > 1e-8:
                before = source[BINS + b] / source[b]
                high = max(high, before + work.lam[j])
                low = min(low, before if excess * source[b] > 1e-8 and before > 0 else before + work.lam[j])
    low = sqrt(fmax(fmin(low, high), 0))
    spacing = (BINS - 1) / (sqrt(high) - low + 1e-6)
    memset(work.now, 0, 3 * BINS * chain.n * sizeof(double))
    for j in range(chain.n):
        source, target, lam = work.after + 3 * BINS * j, work.now + 3 * BINS * j, work.lam[j]
        d = dispersion(lam, chain.a, chain.c)
        mean = lam * weight_of_f(chain, lam, d) / (1 - excess)
        square = mean * (1 + d + lam)
        for b in range(BINS):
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
    cdef int t, j, b
    memset(work.after, 0, 3 * BINS * chain.n * sizeof(double))
    for j in range(chain.n):
        work.after[3 * BINS * j] = work.mass[j] = chain.start[j] / whole
    for t in range(chain.horizon):
        if work.stop[0]:
            return
        if t:
            move_rows(transition(chain, t - 1), chain.n, 3 * BINS, work.now, work.after, work.mass)
        intensities(chain, t, work.lam)
        add_counts_to_bins(chain, work)
    for j in range(1, chain.n):
        for b in range(3 * BINS):
            bins[b] += bins[3 * BINS * j + b]
    cell.zero += fmax(bins[0], 0)
    for b in range(1, BINS):
        # A bin that negative weights have left without a law of its own is merged with the next.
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


cdef inline void make_total(
    Cell* cell, const Chain* rows, int n_rows, Work* work, bint moments_only,
) noexcept nogil:
    """Make the cell of the sum under a mixture of chains. It needs room for BINS components a row."""
    cdef Moments total = Moments(0, 0, 0)
    cdef int r, j, size
    cdef double sd, positive = 0
    clear(cell)
    cell.summed = cell.shifted = True
    for r in range(n_rows):
        note_omega(cell, rows[r].omega, can_be_off(rows + r))
        add_moments(rows + r, work, &total)
    total.first, total.second = total.first / total.mass, total.second / total.mass
    cell.mean, cell.variance = total.first, fmax(total.second - total.first * total.first, 0)
    if moments_only:
        return
    sd = sqrt(cell.variance)
    if cell.mean + 3 * sd < MAX_RANGE:
        size = min(STRIP * <int>ceil((cell.mean + 7 * sd + 4) / STRIP), MAX_RANGE)
        while True:
            memset(cell.pmf, 0, size * sizeof(double))
            for r in range(n_rows):
                add_table(rows + r, work, size, cell.pmf)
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
            cell.zero += cell.weight[j] * exp(log_f0(cell.lam[j], cell.d[j]))
    cell.unmodified = True
