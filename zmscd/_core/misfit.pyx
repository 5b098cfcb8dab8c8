"""Weigh the evidence that a fitted model does not describe the counts from which it came.

Each of five checks gives a series a number that passes 1 where the misfit is both clear and large. A departure
must be clear both by how it varies along the series and by what the fitted persistence allows, since either
alone can be too hopeful. The thresholds keep the share of reports on series drawn from the model under 2%.
"""
from libc.math cimport M_PI, cbrt, ceil, copysign, cos, exp, expm1, fabs, isnan, log, log1p, pow, sin, sqrt
from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free, malloc

from zmscd._core.codes cimport A, MU, OMEGA
from zmscd._core.families.dispatch cimport Dispersion, check_family, log_f, rough_dispersion
from zmscd._core.families.modified cimport positive_weight
from zmscd._core.families.table cimport is_negative_binomial
from zmscd._core.processes.stationary cimport (
    Stationary, check_process, lag_one_correlation, log_density, stationary_of,
)

cdef enum:
    ZEROS, MEAN, RECENT, SEASON, TREND  # the columns of the evidence

cdef enum:
    FEWEST_COUNTS = 20  # a shorter series is not judged
    FEWEST_POSITIVE = 16  # with fewer, two counts that happen to meet would make a season or a trend
    BLOCKS = 12
    MOST_PHASES = 64
    MOST_KNOTS = 24
    NODES = 32


cdef struct Model:
    Stationary process
    int family
    Dispersion dispersion
    double omega, a, r  # r is the intensity's lag-one correlation
    bint pooled, pauses  # whether it is mostly the panel's, and may switch off for a while


cdef struct Marginal:
    double lift  # the mean count over the mean intensity
    double positive  # P(Y > 0)


cdef struct Series:
    const double* y
    const double* scale  # NULL where s is 1 throughout
    const double* omega  # NULL where it is the model's throughout
    int64_t n
    # The marginal distribution at knots that are evenly spaced in log s.
    Marginal knots[MOST_KNOTS]
    int n_knots
    double first_knot, knot_spacing


cdef struct Step:
    double mean, zero  # E Y and P(Y = 0)
    double noise, signal  # E Var(Y | u), and the standard deviation of E(Y | u)


cdef struct Block:
    double n, counts, mean, zeros, zero, residuals  # sums over the observed steps


cdef struct Residuals:
    double* values  # the count's square root, or its Pearson residual if the mean varies; NaN where missing
    bint alike  # whether all steps have one distribution under the model
    double centre, variance, noise  # the noise is half the mean square of a step's change


cdef struct Season:
    double length
    int n_phases
    double cosine[MOST_PHASES]
    double sine[MOST_PHASES]


cdef struct Wave:
    double cosine, sine  # of the cycle in hand
    double cosines, sines, power  # over the closed cycles: the sums of those, and of their squares


cdef Marginal marginal_at(const Model* model, double s) noexcept nogil:
    """Integrate over log u by the trapezoid rule, from where the chance of a positive count vanishes."""
    cdef const Stationary* process = &model.process
    cdef double mean = s * process.mu, width, low, high, x, lam, log_zero, weight, positive = 0, gain = 0
    cdef int i
    cdef bint poisson = is_negative_binomial(model.family) and model.a == 0
    if model.omega >= 0 and poisson and not process.lognormal and process.q == 1:
        return Marginal(1 - model.omega, (model.omega - 1) * expm1(-process.p * log1p(mean / process.p)))
    if process.lognormal:
        low, high = process.location - 4.5 * process.sdlog, process.location + 4.5 * process.sdlog
    else:
        width = 4.5 / sqrt(process.p)
        low = process.location + process.q * (log(process.p) - width - 7 / process.p)
        high = process.location + process.q * log(process.p * (1 + width) + 7)
        low, high = min(low, high), max(low, high)
    low = max(low, min(log(1e-4 / s), high - 12))
    width = (high - low) / NODES
    for i in range(NODES):
        x = low + (i + 0.5) * width
        lam = s * exp(x)
        log_zero = log_f(0, lam, model.a, model.family)
        weight = width * exp(log_density(process, x))
        x = positive_weight(model.omega, log_zero)
        positive -= weight * x * expm1(log_zero)
        gain += weight * (x - 1) * lam
    if model.omega < -1e6:  # even the intensities below the first node give no zeros
        return Marginal(max(1 + gain / mean, 1 / mean), 1)
    return Marginal(1 - model.omega if model.omega >= 0 else 1 + gain / mean, min(positive, 1))


cdef void place_knots(Series* series, const Model* model) noexcept nogil:
    cdef double low = 1, high = 1
    cdef int64_t t
    cdef int k
    if series.scale == NULL:
        series.knots[0], series.n_knots = marginal_at(model, 1), 1
        return
    low, high = 1e300, 1e-300
    for t in range(series.n):
        if not isnan(series.y[t]):
            low, high = min(low, series.scale[t]), max(high, series.scale[t])
    series.n_knots = <int>max(2., min(ceil(2 * log(high / low)) + 1, MOST_KNOTS))
    series.first_knot, series.knot_spacing = log(low), max(log(high / low), 1e-9) / (series.n_knots - 1)
    for k in range(series.n_knots):
        series.knots[k] = marginal_at(model, exp(series.first_knot + k * series.knot_spacing))


cdef inline Step step_at(const Series* series, const Model* model, int64_t t) noexcept nogil:
    """The two parts of the variance are exact for Poisson counts with ω >= 0, and otherwise err upwards."""
    cdef Marginal here = series.knots[0]
    cdef double lam = model.process.mu, omega = model.omega, place, excess
    cdef int k
    if series.scale != NULL:
        lam *= series.scale[t]
        place = (log(series.scale[t]) - series.first_knot) / series.knot_spacing
        k = <int>max(0., min(place, series.n_knots - 2.))
        here, place = series.knots[k], place - k
        here.lift += place * (series.knots[k + 1].lift - here.lift)
        here.positive += place * (series.knots[k + 1].positive - here.positive)
    if series.omega != NULL:
        omega = series.omega[t]
        here.lift, here.positive = (1 - omega) * here.lift, (1 - omega) * here.positive
    excess = model.dispersion.d0 + (1 + model.process.cv2) * (model.dispersion.d1 + max(omega, 0.)) * lam
    return Step(
        here.lift * lam, 1 - here.positive, here.lift * lam * (1 + max(excess, 0.)),
        here.lift * lam * sqrt(model.process.cv2),
    )


cdef inline void add_block(Block* total, const Block* block) noexcept nogil:
    total[0] = Block(
        total.n + block.n, total.counts + block.counts, total.mean + block.mean, total.zeros + block.zeros,
        total.zero + block.zero, total.residuals + block.residuals,
    )


cdef inline Block sum_blocks(
    const Series* series, const Model* model, bint varies, Block* blocks, Residuals* residuals,
) noexcept nogil:
    """The one pass over a series: fill its blocks and its residuals, and return the sum of the blocks."""
    cdef Block total = Block(0, 0, 0, 0, 0, 0), block
    cdef Step step = step_at(series, model, 0)
    cdef const double* counts = series.y
    cdef double* values = residuals.values
    cdef double y, x, before = 0, squares = 0, jumps = 0
    cdef int64_t t, first, last = 0, seen, zeros
    cdef int b
    for b in range(BLOCKS):
        first, last = last, (b + 1) * series.n // BLOCKS
        block, seen, zeros = Block(0, 0, 0, 0, 0, 0), last - first, 0
        for t in range(first, last):
            y = counts[t]
            if isnan(y):
                values[t], seen = y, seen - 1
                continue
            if varies:
                step = step_at(series, model, t)
                block.mean, block.zero = block.mean + step.mean, block.zero + step.zero
                x = (y - step.mean) / sqrt(step.noise + step.signal * step.signal + 1e-12)
            else:
                x = sqrt(y)
            zeros += y < 0.5
            block.counts, block.residuals = block.counts + y, block.residuals + x
            squares, jumps = squares + x * x, jumps + (x - before) * (x - before)
            values[t] = before = x
        block.n, block.zeros = seen, zeros
        if not varies:
            block.mean, block.zero = seen * step.mean, seen * step.zero
        blocks[b] = block
        add_block(&total, &block)
    residuals.centre = total.residuals / total.n
    residuals.variance = squares / total.n - residuals.centre * residuals.centre
    jumps -= values[0] * values[0]  # the series starts with a count, and not from 0
    residuals.noise = min(jumps / (2 * total.n), residuals.variance)
    return total


cdef double memory_of(
    const Series* series, const Model* model, const Block* blocks, const Residuals* residuals,
) noexcept nogil:
    """How many steps hold as much evidence on the series' mean as one independent count would.

    A fit that is held at a wrong level takes the gap for persistence, so the blocks must show some too.
    """
    cdef Step step = step_at(series, model, series.n - 1)
    cdef double signal = step.signal * step.signal, scatter = 0, x
    cdef double memory = 1 + 2 * model.r / (1 - model.r) * signal / (signal + step.noise + 1e-300)
    cdef int b
    for b in range(BLOCKS):
        x = blocks[b].residuals - blocks[b].n * residuals.centre
        scatter += x * x / max(blocks[b].n, 1.) / (BLOCKS - 1)
    if not model.pooled and residuals.noise > 0:
        memory = min(memory, max(2 * scatter / residuals.noise, 1.))
    return min(memory, <double>series.n)


cdef double zeros_departure(const Block* blocks, const Block* total, double memory) noexcept nogil:
    """Signed: above 1 for too many zeros, and below −1 for too few."""
    cdef double gap = (total.zeros - total.zero) / total.n, squares = 0, deviation
    cdef int b
    for b in range(BLOCKS):
        deviation = blocks[b].zeros - blocks[b].zero - gap * blocks[b].n
        squares += deviation * deviation
    deviation = max(total.zero * (1 - total.zero / total.n), total.zeros * (1 - total.zeros / total.n), 1.)
    squares = max(squares * BLOCKS / (BLOCKS - 1), memory * deviation)
    return gap * min(total.n / (2.8 * sqrt(squares)), 1 / 0.08)


cdef double mean_departure(const Block* blocks, const Block* total, const Model* model) noexcept nogil:
    """Signed, and on the log scale. The sample mean of a skewed series is often well below the true one."""
    cdef double ratio = (total.counts + 1) / (total.mean + 1), squares = 0, deviation
    cdef int b
    for b in range(BLOCKS):
        deviation = blocks[b].counts - ratio * blocks[b].mean
        squares += deviation * deviation
    squares = max(squares * BLOCKS / (BLOCKS - 1), total.counts + 1)
    # A persistent series may stay far from the panel's mean throughout. One that was fitted alone pulls the
    # mean along, so persistence excuses it only as far as its blocks differ.
    cdef double error = sqrt(squares) / (total.counts + 1)
    deviation = 3 * sqrt(model.process.cv2 * min(2 * model.r / ((1 - model.r) * total.n), 1.))
    deviation = 1.5 * deviation if model.pooled else min(deviation, 10 * error)
    return log(ratio) / max(4 * error, log(1.5) + deviation)


cdef double recent_departure(const Series* series, const Model* model) noexcept nogil:
    """Signed: set the sums of the last 8, 16 and 32 steps against their stationary distributions."""
    cdef bint varies = series.scale != NULL or series.omega != NULL
    cdef double counts = 0, mean = 0, variance = 0, memory = 0, all_zero = 1, worst = 0, shape, z
    cdef Step step = step_at(series, model, series.n - 1)
    cdef int64_t back, window = 8, t
    for back in range(1, 33):
        t = series.n - back
        memory *= model.r
        if not isnan(series.y[t]):
            if varies:
                step = step_at(series, model, t)
            counts, mean, all_zero = counts + series.y[t], mean + step.mean, all_zero * step.zero
            variance += step.noise + step.signal * (step.signal + 2 * memory)
            memory += step.signal
        if back < window:
            continue
        # A gamma sum has a nearly normal cube root. Below the mean the square root is the more cautious.
        shape, z = mean * mean / max(variance, 1e-300), 0
        if counts > 1.5 * mean + 1 and shape > 1:
            z = 3 * sqrt(shape) * (cbrt((counts - 0.5) / mean) - 1) / 4.2
        elif counts < mean / 1.5 - 1 and shape > 3 and (counts > 0 or all_zero < 1e-4):
            z = 2 * sqrt(shape) * (sqrt((counts + 0.5) / mean) - 1) / 3.6
        worst = z if fabs(z) > fabs(worst) else worst
        window *= 2
        if 3 * window > series.n:
            break
    return worst


cdef inline double steadiness(const Block* total, double noise, double scatter) noexcept nogil:
    """Near 1 where the blocks scatter as independent counts would, and are long enough to show it."""
    return noise / scatter * min(total.n / (8 * BLOCKS), 1.)


cdef double shift_departure(const Block* blocks, const Block* total, double noise) noexcept nogil:
    """Signed: set the last one, two and three blocks against a steady level before them.

    A fit takes such a shift for persistence, after which `recent_departure` finds it likely enough.
    """
    cdef Block early = Block(0, 0, 0, 0, 0, 0)
    cdef double squares = 0, worst = 0, late, scatter, ratio, z
    cdef int b, used = 0
    for b in range(BLOCKS - 1):
        if not blocks[b].n:
            continue
        add_block(&early, &blocks[b])
        squares, used = squares + blocks[b].residuals * blocks[b].residuals / blocks[b].n, used + 1
        late = total.n - early.n
        if b < BLOCKS - 4 or used < 6 or late < 4:
            continue
        if early.n - early.zeros < max(FEWEST_POSITIVE, early.n / 3):  # a sparse series comes in bursts
            continue
        ratio = (total.counts - early.counts) * early.mean / (early.counts * (total.mean - early.mean))
        scatter = max((squares - early.residuals * early.residuals / early.n) / (used - 1), noise)
        z = (total.residuals - early.residuals) / late - early.residuals / early.n
        z *= sqrt(late * early.n / (total.n * scatter)) / (13 - 7.5 * steadiness(total, noise, scatter))
        worst = z if fabs(z) > fabs(worst) and not 1 / 1.3 < ratio < 1.3 else worst
    return worst


cdef double trend_departure(
    const Block* blocks, const Block* total, const Residuals* residuals,
) noexcept nogil:
    """A persistent series drifts too, so the blocks must keep closer to a line than a random walk does."""
    cdef double time = 0, spread = 0, slope = 0, squares = 0, bend = 0, x, explained, scatter
    cdef int b, used = 0
    for b in range(BLOCKS):
        time += b * blocks[b].n / total.n
    for b in range(BLOCKS):
        if blocks[b].n:
            x = blocks[b].residuals - blocks[b].n * residuals.centre
            spread, slope = spread + blocks[b].n * (b - time) * (b - time), slope + (b - time) * x
            squares, bend, used = squares + x * x / blocks[b].n, bend + (b - time) * (b - time) * x, used + 1
    # A fall that levels off is how a persistent intensity decays between its rises.
    if used < 8 or slope < 0 < bend:
        return 0
    explained = slope * slope / spread
    scatter = max((squares - explained) / (used - 2), residuals.noise)
    x = sqrt(explained / scatter) / (14 - 7.5 * steadiness(total, residuals.noise, scatter))
    if slope < 0:  # and a steady fall is likelier than a steady rise, for the same reason
        x /= 1.3
    return min(x, explained / (0.1 * total.n * residuals.variance))


cdef inline double normal_score(double ratio, double above, double below) noexcept nogil:
    """Paulson's normal quantile of a variance ratio with these degrees of freedom."""
    cdef double root = cbrt(ratio), one = 2 / (9 * above), two = 2 / (9 * below)
    return ((1 - two) * root - (1 - one)) / sqrt(one + two * root * root)


cdef inline void close_cycle(Wave* wave) noexcept nogil:
    wave[0] = Wave(
        0, 0, wave.cosines + wave.cosine, wave.sines + wave.sine,
        wave.power + wave.cosine * wave.cosine + wave.sine * wave.sine,
    )


cdef double wave_departure(Wave wave, double cycles, double squares, double spare) noexcept nogil:
    """Set the cycles' common wave against their differences, and at least against white noise.

    With m cycles to spare for the differences, the ratio has the tail (1 + ratio/m)^(−m).
    """
    cdef double common = (wave.cosines * wave.cosines + wave.sines * wave.sines) / cycles
    cdef double ratio = common / max((wave.power - common) / (cycles - 1), squares / cycles)
    return spare * log1p(ratio / spare) / log(600.)


cdef double season_departure(const Season* season, const Residuals* residuals, int64_t n) noexcept nogil:
    """Find a season of any shape in the phases' means, and a smooth one as a wave that returns each cycle.

    Both work on e, which is the residual less its lag-one correlation. Epidemics differ too much in size
    for that, so a second wave sees only the residuals' signs.
    """
    cdef double sums[MOST_PHASES]
    cdef int64_t sizes[MOST_PHASES]
    cdef double r = 1 - residuals.noise / residuals.variance, fresh = sqrt(1 - r * r), kept = fresh
    cdef double stride = season.n_phases / season.length, place = 0.5 * stride, before = 0, x, e
    cdef double total = 0, squares = 0, between = 0, evidence, least
    cdef Wave sized = Wave(0, 0, 0, 0, 0), signs = Wave(0, 0, 0, 0, 0)
    cdef bint smooth = season.n_phases >= 10
    cdef int64_t t, seen = 0, cycles = 0
    cdef int j, used = 0
    for j in range(season.n_phases):
        sums[j], sizes[j] = 0, 0
    for t in range(n):
        j, x = <int>place, residuals.values[t] - residuals.centre
        if isnan(x):
            before, kept = 0, fresh
        else:
            e = kept * x - r * before
            sums[j], sizes[j], squares = sums[j] + e, sizes[j] + 1, squares + e * e
            before, kept = x, 1
            if smooth:
                x = copysign(1, x)
                sized.cosine += e * season.cosine[j]
                sized.sine += e * season.sine[j]
                signs.cosine += x * season.cosine[j]
                signs.sine += x * season.sine[j]
        place += stride
        if place >= season.n_phases:
            place, cycles = place - season.n_phases, cycles + 1
            close_cycle(&sized)
            close_cycle(&signs)
    for j in range(season.n_phases):
        if sizes[j]:
            total, between = total + sums[j], between + sums[j] * sums[j] / sizes[j]
            seen, used = seen + sizes[j], used + 1
    between, squares = between - total * total / seen, squares - total * total / seen
    if used < 2 or seen < 2 * used or not squares > 1e-9 * seen * residuals.variance:
        return 0
    x = max(squares - between, 1e-9 * squares) / (seen - used)
    evidence = normal_score(max(between, 0.) / (used - 1) / x, used - 1, seen - used) / 3.25
    evidence = min(evidence, (between - (used - 1) * x) / (0.04 * squares))
    if not smooth:
        return evidence
    # Signs are not centred, so they need whole cycles, few missing counts and no season that is fitted.
    least = 0.5 * seen  # a wave that explains everything has a squared sum of this times `squares`
    if cycles >= 4 and seen > 0.9 * n and residuals.alike:
        x = (signs.cosines * signs.cosines + signs.sines * signs.sines) / (0.04 * least * seen)
        evidence = max(evidence, min(x, wave_departure(signs, cycles, 0.25 * seen, cycles - 1)))
    if place > 0.6 * season.n_phases:
        close_cycle(&sized)
        cycles += 1
    if cycles >= 3:  # the floor of white noise is worth about two more cycles
        x = (sized.cosines * sized.cosines + sized.sines * sized.sines) / (0.02 * least * squares)
        evidence = max(evidence, min(x, wave_departure(sized, cycles, squares, cycles + 1)))
    return evidence


cdef bint has_long_pause(const Series* series, const Block* total) noexcept nogil:
    """Whether a run of zeros is longer than independent counts would give."""
    cdef int64_t t, run = 0, longest = 0
    for t in range(series.n):
        run = 0 if series.y[t] > 0 else run + (series.y[t] == 0)
        longest = max(longest, run)
    return longest >= 4 and total.n * pow(total.zero / total.n, <double>longest) < 0.2


cdef void weigh_series(
    Series* series, const Model* model, const Season* season, double* scratch, double* out,
) noexcept nogil:
    cdef Block blocks[BLOCKS]
    cdef Residuals residuals = Residuals(scratch, series.scale == NULL and series.omega == NULL, 0, 0, 0)
    place_knots(series, model)
    cdef Block total
    if residuals.alike:  # two calls, so that each gets a loop of its own
        total = sum_blocks(series, model, False, blocks, &residuals)
    else:
        total = sum_blocks(series, model, True, blocks, &residuals)
    if total.n < FEWEST_COUNTS:
        return
    cdef double zeros = zeros_departure(blocks, &total, memory_of(series, model, blocks, &residuals))
    cdef double mean = mean_departure(blocks, &total, model), recent = recent_departure(series, model)
    cdef bint pauses = model.pauses and has_long_pause(series, &total)
    out[<int>ZEROS] = -zeros if pauses else fabs(zeros)
    out[<int>MEAN] = mean if pauses else fabs(mean)
    out[<int>RECENT] = recent if pauses else fabs(recent)
    if total.n - total.zeros < FEWEST_POSITIVE or not residuals.noise > 1e-12 * (1 + residuals.centre**2):
        return
    recent = shift_departure(blocks, &total, residuals.noise)
    out[<int>RECENT] = max(out[<int>RECENT], recent if pauses else fabs(recent))
    if not pauses:
        out[<int>TREND] = trend_departure(blocks, &total, &residuals)
    if 2 <= season.length <= series.n / 2.:
        out[<int>SEASON] = season_departure(season, &residuals, series.n)


def weigh(
    int process, int family, const double[:, ::1] parameters, const uint8_t[::1] pauses,
    const double[::1] counts, const int64_t[::1] offsets, const double[::1] scale, const double[::1] omega,
    double season_length, double[:, ::1] evidence,
):
    """Fill a row of `evidence`, which starts as zeros, for each series whose μ is not NaN.

    `scale` and `omega` have an entry a step, or are None. `pauses` is None unless the fits are pooled, and
    marks the series whose model may switch off for a while, which explains long runs of zeros. A
    `season_length` of 0 looks for no season.
    """
    cdef Series series
    cdef Model model
    cdef Season season
    cdef int64_t i, first, last, longest = 1
    cdef int j
    check_family(family)
    check_process(process)
    season.length, season.n_phases = season_length, <int>min(season_length, MOST_PHASES)
    for j in range(season.n_phases):
        season.cosine[j] = cos(2 * M_PI * j / season.n_phases)
        season.sine[j] = sin(2 * M_PI * j / season.n_phases)
    for i in range(parameters.shape[0]):
        longest = max(longest, offsets[i + 1] - offsets[i])
    cdef double* scratch = <double*>malloc(longest * sizeof(double))
    if scratch == NULL:
        raise MemoryError
    with nogil:
        for i in range(parameters.shape[0]):
            first, last = offsets[i], offsets[i + 1]
            while first < last and isnan(counts[first]):
                first += 1
            while first < last and isnan(counts[last - 1]):
                last -= 1
            if last - first < FEWEST_COUNTS or isnan(parameters[i, <int>MU]):
                continue
            series.y, series.n = &counts[first], last - first
            series.scale = NULL if scale is None else <double*>&scale[first]
            series.omega = NULL if omega is None else <double*>&omega[first]
            model.process, model.family = stationary_of(process, &parameters[i, 0]), family
            model.omega, model.a = parameters[i, <int>OMEGA] if omega is None else 0, parameters[i, <int>A]
            model.dispersion = rough_dispersion(model.a, family)
            model.r = lag_one_correlation(process, &parameters[i, 0], &model.process)
            model.pooled, model.pauses = pauses is not None, pauses is not None and pauses[i]
            weigh_series(&series, &model, &season, scratch, &evidence[i, 0])
    free(scratch)
