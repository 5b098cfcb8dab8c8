# A step's moments and marginal score as functions of its log scale, for models that need quadrature.
#
# Quadrature at every step would be slow, so it is done at a few scales only. Where the series has few
# distinct scales, as with seasons, those are the points and nothing is approximated. Otherwise they are
# Chebyshev points, as many as it takes for the last coefficient to be negligible. If that takes too many,
# and for counts too rare to pay for a row, each step gets its own quadrature.
from libc.math cimport INFINITY, M_PI, cos, exp, fabs, sqrt
from libc.stdint cimport int64_t

from zmscd._core.aligned cimport CacheLine
from zmscd._core.codes cimport RHO
from zmscd._core.ef.marginal cimport RUN, count_scores, run_scores
from zmscd._core.ef.model cimport Model
from zmscd._core.ef.moments cimport Moments, Remainders, find_moments, set_moments
from zmscd._core.ef.nodes cimport Nodes
from zmscd._core.ef.series cimport BINS, Series, Tally, set_log_scales
from zmscd._core.math.simd cimport LANES, lane, splat, vec, vload, vmax, vmin, vstore

cdef enum:
    # A step's terms: m, B, V and Q, then the derivatives of m, B and V in each column, then the scores.
    DERIVATIVES = 4
    SCORES = 24
    N_TERMS = 32
    MAX_POINTS = 32
    MAX_ROWS = 127

cdef enum Lookup:
    LEVELS, CURVES, EACH_STEP


cdef struct Table:
    Lookup lookup
    int size  # the number of points
    int enough  # the number of Chebyshev points that the series has needed so far
    int n_rows
    double middle, half  # of the range of the log scale
    double points[MAX_POINTS + 1]  # log scales, ascending under LEVELS
    CacheLine boundary
    # Values at the points, or under CURVES the coefficients. The moments are over the mean, and Q is also
    # over the square of that V, which leaves little to interpolate.
    double moments[MAX_POINTS * SCORES]
    double scores[MAX_ROWS * MAX_POINTS * 8]
    double times[MAX_ROWS]  # how often the count of each row occurs
    signed char row_of[BINS]  # −1 for a count without a row


cdef inline int padded(int k) noexcept nogil:
    return (k + LANES - 1) // LANES * LANES


cdef inline void spell_out(const Moments* moments, int width, double mean, double* terms) noexcept nogil:
    cdef double unit = 1 / mean
    cdef int j
    for j in range(SCORES):
        terms[j] = 0
    terms[0], terms[1], terms[2] = unit * moments.m, unit * moments.B, unit * moments.V
    terms[3] = unit * moments.Q / (terms[2] * terms[2])
    for j in range(width):
        terms[DERIVATIVES + 3 * j] = unit * moments.dm[j]
        terms[DERIVATIVES + 3 * j + 1] = unit * moments.dB[j]
        terms[DERIVATIVES + 3 * j + 2] = unit * moments.dV[j]


cdef inline int nearest_level(const Table* table, double log_scale) noexcept nogil:
    """The first point that is not below this scale, but for rounding."""
    cdef int i, place = 0
    for i in range(table.size):
        place += table.points[i] < log_scale - 1e-11
    return place


cdef inline bint find_levels(Table* table, const double* log_scales, int64_t n, int most) noexcept nogil:
    """Make the distinct scales the points, unless there are more than `most`."""
    cdef int64_t t
    cdef int i, place
    table.size, table.points[0] = 0, INFINITY
    for t in range(n):
        place = nearest_level(table, log_scales[t])
        if table.points[place] > log_scales[t] + 1e-11:
            if table.size == most:
                return False
            for i in range(table.size, place - 1, -1):
                table.points[i + 1] = table.points[i]
            table.points[place] = log_scales[t]
            table.size += 1
    return True


cdef inline void fill_points(
    Table* table, const Model* model, const Tally* tally, Nodes* nodes,
) noexcept nogil:
    cdef double run[6 * RUN]
    cdef double means[MAX_POINTS]
    cdef Remainders remainders[MAX_POINTS]
    cdef Moments moments
    cdef double times
    cdef double* cell
    cdef int i, j, point, first = 0, last, size = table.size, stride = padded(model.width)
    cdef bint worth
    for point in range(size):
        means[point] = model.mu * exp(table.points[point])
    table.n_rows = 0
    while first < tally.size:
        last, times = first, 0
        while last < tally.size and tally.counts[last] < tally.counts[first] + RUN:
            times += tally.times[last]
            last += 1
        worth = times >= size and table.n_rows + last - first <= MAX_ROWS
        for point in range(size if worth else 0):
            run_scores(
                model, means[point], &tally.counts[first], last - first, run, nodes,
                NULL if table.n_rows else &remainders[point],
            )
            for i in range(last - first):
                cell = table.scores + ((table.n_rows + i) * size + point) * stride
                for j in range(stride):
                    cell[j] = run[6 * i + j] if j < model.width else 0
        for i in range(first, last):
            table.row_of[<int>tally.counts[i]] = table.n_rows if worth else -1
            if worth:
                table.times[table.n_rows] = tally.times[i]
                table.n_rows += 1
        first = last
    for point in range(size):
        if table.n_rows:
            set_moments(&moments, model, means[point], &remainders[point])
        else:
            find_moments(&moments, model, means[point], nodes)
        spell_out(&moments, model.width, means[point], table.moments + point * SCORES)


cdef inline void to_coefficients(double* values, int size, int stride, const double* cosines) noexcept nogil:
    """Replace `size` rows of values at the Chebyshev points by rows of coefficients."""
    cdef vec given[MAX_POINTS]
    cdef vec total
    cdef int i, j, degree
    for j in range(stride // LANES):
        for i in range(size):
            given[i] = vload(values + i * stride + j * LANES)
        for degree in range(size):
            total = splat(0)
            for i in range(size):
                total += cosines[degree * size + i] * given[i]
            vstore(values + degree * stride + j * LANES, total * ((2. if degree else 1.) / size))


cdef inline double relative_error(const Table* table, const Model* model, const double* least) noexcept nogil:
    """The largest share that a last coefficient has of its function's size. The error is a few times less.

    `least` holds the smallest m, B, V and Q, which must keep their relative accuracy everywhere.
    """
    cdef int i, j, row, size = table.size, stride = padded(model.width)
    cdef const double* last = table.moments + (size - 1) * SCORES
    cdef const double* cell
    cdef double worst = 0, tail, usual
    for j in range(3 + model.quadratic):
        worst = max(fabs(last[j]) / least[j] * (0.1 if j == 3 else 1), worst)  # Q is only a weight
    for j in range(DERIVATIVES, DERIVATIVES + 3 * model.width):
        usual = fabs(table.moments[j]) + fabs(table.moments[SCORES + j]) + table.moments[(j - 1) % 3]
        worst = max(fabs(last[j]) / usual, worst)
    for j in range(model.width):
        tail, usual = 0, 1e-200
        for row in range(table.n_rows if j != RHO else 0):
            cell = table.scores + row * size * stride + j
            tail += table.times[row] * cell[(size - 1) * stride] * cell[(size - 1) * stride]
            for i in range(2):
                usual += table.times[row] * cell[i * stride] * cell[i * stride]
        if not tail <= worst * worst * usual:
            worst = sqrt(tail / usual)
    return worst


cdef inline double fit_curves(
    Table* table, const Model* model, const Tally* tally, Nodes* nodes,
) noexcept nogil:
    """Interpolate at `size` Chebyshev points, and return the relative error."""
    cdef double cosines[MAX_POINTS * MAX_POINTS]
    cdef double least[DERIVATIVES]
    cdef double z
    cdef int i, j, size = table.size, stride = padded(model.width)
    for i in range(size):
        z = cos(M_PI * (i + 0.5) / size)
        cosines[i], cosines[size + i], table.points[i] = 1, z, table.middle + table.half * z
        for j in range(2, size):
            cosines[j * size + i] = 2 * z * cosines[(j - 1) * size + i] - cosines[(j - 2) * size + i]
    fill_points(table, model, tally, nodes)
    for j in range(DERIVATIVES):
        least[j] = INFINITY
        for i in range(size):
            least[j] = min(least[j], fabs(table.moments[i * SCORES + j]))
    to_coefficients(table.moments, size, SCORES, cosines)
    for i in range(table.n_rows):
        to_coefficients(table.scores + i * size * stride, size, stride, cosines)
    return relative_error(table, model, least)


cdef inline void make_table(
    Table* table, const Model* model, const Series* series, const Tally* tally, const double* gamma,
    Nodes* nodes, double* log_scales,
) noexcept nogil:
    """The sums over the series come out right to 0.003 standard errors, and mostly far better."""
    cdef double tolerance = 0.08 / sqrt(min(<double>tally.observed, 1e5)), error
    cdef double low = INFINITY, high = -INFINITY
    cdef vec lows = splat(low), highs = splat(high)
    cdef int64_t block
    cdef int i, size
    set_log_scales(series, gamma, log_scales)
    for block in range((series.n + LANES - 1) // LANES):
        lows = vmin(vload(log_scales + block * LANES), lows)
        highs = vmax(vload(log_scales + block * LANES), highs)
    for i in range(LANES):
        low, high = min(low, lane(lows, i)), max(high, lane(highs, i))
    table.middle, table.half = 0.5 * (low + high), 0.5 * (high - low)
    tolerance /= max(table.half, 1.)  # over a wide range, a function is far below its usual size in places
    size = max(table.enough, <int>(3 + 2 * table.half))
    while not find_levels(table, log_scales, series.n, min(size + size // 2, <int>MAX_POINTS)):
        table.lookup, table.size = EACH_STEP, size
        if size > MAX_POINTS:
            return
        error = fit_curves(table, model, tally, nodes)
        if error <= tolerance:
            table.lookup = CURVES
            return
        size = table.enough = size + (
            1 if error < 4 * tolerance else 2 if error < 15 * tolerance else 1 + size // 2
        )
    table.lookup = LEVELS
    fill_points(table, model, tally, nodes)


cdef inline void interpolate(const Table* table, int width, int row, double z, double* out) noexcept nogil:
    """Sum the Chebyshev series of the moments, and of a row of scores, at z in [−1, 1]."""
    cdef int i, j, stride = padded(width), vectors = padded(DERIVATIVES + 3 * width) // LANES
    cdef const double* moments = &table.moments[0]
    cdef const double* scores = table.scores + row * table.size * stride
    cdef double now = 1, before = z
    cdef vec sums[N_TERMS]
    for j in range(vectors + stride // LANES):
        sums[j] = splat(0)
    for i in range(table.size):
        for j in range(vectors):
            sums[j] += now * vload(moments + i * SCORES + j * LANES)
        for j in range(stride // LANES):
            sums[vectors + j] += now * vload(scores + i * stride + j * LANES)
        now, before = 2 * z * now - before, now
    for j in range(vectors):
        vstore(out + j * LANES, sums[j])
    for j in range(stride // LANES):
        vstore(out + SCORES + j * LANES, sums[vectors + j])


cdef inline void look_up(
    const Table* table, const Model* model, int width, double log_scale, double mean, double y, Nodes* nodes,
    double* out,
) noexcept nogil:
    """Write the terms of one step into one lane of their vectors. `width` is the model's, as a constant."""
    cdef double found[N_TERMS]
    cdef const double* moments = found
    cdef const double* scores = found + SCORES
    cdef int i, place, size = table.size, count = DERIVATIVES + 3 * width
    cdef int row = table.row_of[<int>y] if y < BINS and table.lookup != EACH_STEP else -1
    cdef Remainders remainders
    cdef Moments exact
    if table.lookup == LEVELS:
        place = min(nearest_level(table, log_scale), size - 1)
        moments = table.moments + place * SCORES
        if row >= 0:
            scores = table.scores + (row * size + place) * padded(width)
    elif table.lookup == CURVES:
        interpolate(table, width, max(row, 0), (log_scale - table.middle) / table.half, found)
    else:
        count_scores(model, mean, y, found + SCORES, nodes, &remainders)
        set_moments(&exact, model, mean, &remainders)
        spell_out(&exact, width, mean, found)
    if row < 0 and table.lookup != EACH_STEP:
        count_scores(model, mean, y, found + SCORES, nodes, NULL)
    for i in range(count):
        out[i * LANES] = mean * moments[i]
    out[3 * LANES] *= moments[2] * moments[2]
    for i in range(width):
        out[(SCORES + i) * LANES] = scores[i]
