# The baseline's start: a regression on a series' past, which leaves out the outbreaks that it then sees.
#
# Its columns are the terms of θ, the covariates, and a shift of the level at each of a few knots. Each kind's
# prior variance is learnt by MacKay's rule, so a series without a season or a trend does not pay for them.
from libc.math cimport INFINITY, exp, fabs, fmax, fmin, isnan, log
from libc.string cimport memcpy, memset

from zmscd._core.alarms.baseline cimport (
    DRIFT_VARIANCE, RARE, TREND_VARIANCE, Spread, dispersion, harmonic_variance, persistence, set_harmonics,
    slot_factor, spread_of, tamed, worth,
)
from zmscd._core.alarms.evidence cimport OVERLAP, add_score, leave_out, score
from zmscd._core.alarms.ridge cimport MOST_KNOTS, Past, dot, settled, solve
from zmscd._core.alarms.state cimport MOST_HARMONICS, Evidence, Head, Watch, covariance_at
from zmscd._core.math.simd cimport (
    LANES, splat, vec, vload, vlog, vmax, vmin, vsqrt, vstore, vsum,
)

cdef enum:
    FEWEST_COUNTS = 8
    ROBUST_SWEEPS = 6
    SWEEPS = 5  # twice as many found no more outbreaks

cdef extern from *:
    const double FAR "12.0"  # a squared error of the first guess, in variances
    const double CLEAR_JUMP "4.5"  # standard errors
    const double SMOOTH "1.9"  # Σ OVERLAP^(k − 1)·ρ_k for such terms
    const double LONGEST_STEP "2.0"  # in the log of a mean, since scoring overshoots from below
    const double PRIOR_WEIGHT "0.25"  # of each prior variance, in coefficients
    const double SHIFT_FREEDOM "2.0"  # of a shift's Student prior, which lets a few be large


cdef inline vec error_at(const Past* past, Spread spread, Py_ssize_t t, vec* m, vec* ratio) noexcept nogil:
    """Return the tamed count less its mean. Set that mean, and 1 + d."""
    m[0] = vload(past.m + t)
    ratio[0] = vmax(spread.constant + spread.slope * m[0], splat(1))
    return vmin(vload(past.y + t) - m[0], RARE * (vsqrt(m[0] * ratio[0]) + ratio[0]))


cdef inline void keep_marked(Past* past) noexcept nogil:
    """Keep the steps that `work` marks, unless they are too few."""
    cdef double n_kept = 0
    cdef Py_ssize_t t
    for t in range(past.n):
        n_kept += past.work[t]
    if n_kept >= FEWEST_COUNTS and 3 * n_kept >= past.n_counts:
        past.n_kept = n_kept
        memcpy(past.kept, past.work, past.n * sizeof(double))


cdef inline void fit_counts(Past* past, const Head* head) noexcept nogil:
    """One step of Fisher's scoring. Counts that are serially correlated are worth less."""
    cdef Py_ssize_t t
    cdef double each = worth(head)
    cdef Spread spread = spread_of(head)
    cdef vec m, ratio, error, weight
    for t from 0 <= t < past.padded by LANES:
        error = error_at(past, spread, t, &m, &ratio)
        weight = each * vload(past.kept + t) * m / ratio
        vstore(past.weight + t, weight)
        vstore(past.pull + t, weight * (vload(past.eta + t) + error / m))
    solve(past, LONGEST_STEP)


cdef inline double learnt_variance(
    const Past* past, int first, int n, double prior, double weight,
) noexcept nogil:
    cdef double squares = weight * prior
    cdef int j
    for j in range(first, first + n):
        squares, weight = squares + past.coefficients[j] ** 2, weight + settled(past, j)
    return squares / weight


cdef inline void fit_priors(Past* past, const Watch* watch) noexcept nogil:
    """A trend is kept modest, since it goes on. A single year cannot tell its season from its outbreaks."""
    cdef int i, j, larger, first = past.dense, n_knots = past.k - past.dense
    cdef double squares = 0, weight = 0, length = past.n / (4.0 * watch.shape.delay * (n_knots + 1))
    cdef double caution = PRIOR_WEIGHT * (1 + (1.5 * watch.head.period / past.n_kept) ** 4)
    past.priors[1] = fmin(learnt_variance(past, 1, 1, TREND_VARIANCE, PRIOR_WEIGHT), TREND_VARIANCE)
    for j in range(watch.shape.harmonics):
        past.priors[2 + 2 * j] = learnt_variance(past, 2 + 2 * j, 2, harmonic_variance(j), caution)
        past.priors[3 + 2 * j] = past.priors[2 + 2 * j]
    for j in range(first, past.k):
        larger = 0
        for i in range(first, past.k):
            larger += fabs(past.coefficients[i]) > fabs(past.coefficients[j])
        if 3 * larger >= n_knots:  # the largest third may be events, such as a new definition of a case
            squares, weight = squares + past.coefficients[j] ** 2, weight + settled(past, j)
    past.drift = (squares + PRIOR_WEIGHT * DRIFT_VARIANCE * length) / (weight + PRIOR_WEIGHT)
    for j in range(first, past.k):
        past.priors[j] = learnt_variance(past, j, 1, past.drift, SHIFT_FREEDOM)


cdef inline double roughness(Past* past, const double* u) noexcept nogil:
    """The variance of the noise in u, from the changes between neighbours. Large ones count little."""
    cdef double size = 1e9, total, n = 1
    cdef Py_ssize_t t
    cdef int _pass
    for _pass in range(3):
        total, n = 0, 1
        for t in range(1, past.n):
            total += past.kept[t] * past.kept[t - 1] * fmin(fabs(u[t] - u[t - 1]), 3 * size)
            n += past.kept[t] * past.kept[t - 1]
        size = (total + 0.01) / n
    return 0.8 * size * size  # π/4, for normal noise


cdef inline void move_knots(Past* past, double noise, Py_ssize_t reach) noexcept nogil:
    """Move each knot to the largest clear jump near it, between the mean logs of `reach` steps either way."""
    cdef Py_ssize_t t, n_knots = past.k - past.dense, knot
    cdef double* sums = past.pull
    cdef double* counts = past.work
    cdef double before, after, jump
    cdef double largest[MOST_KNOTS]
    sums[0] = counts[0] = 0
    for t in range(past.n):
        sums[t + 1], counts[t + 1] = sums[t] + past.kept[t] * past.logs[t], counts[t] + past.kept[t]
    for knot in range(n_knots):
        largest[knot] = CLEAR_JUMP * CLEAR_JUMP * noise
    for t in range(reach, (past.n - reach) * (n_knots > 0)):
        before, after = counts[t] - counts[t - reach], counts[t + reach] - counts[t]
        jump = (sums[t + reach] - sums[t]) * before - (sums[t] - sums[t - reach]) * after
        knot = min(max((2 * t * (n_knots + 1) // past.n - 1) // 2, 0), n_knots - 1)
        if jump * jump > largest[knot] * before * after * (before + after):
            largest[knot], past.knots[knot] = jump * jump / (before * after * (before + after)), t


cdef inline void level_slots(Past* past, Watch* watch) noexcept nogil:
    """Move each slot's mean residual from the logs to the scale. The watch's sums serve as room."""
    cdef Py_ssize_t t
    cdef int j
    memset(watch.seen, 0, 2 * watch.shape.slots * sizeof(double))
    for t in range(past.n):
        watch.seen[past.slots[t]] += past.weight[t] * (past.logs[t] - past.eta[t])
        watch.expected[past.slots[t]] += past.weight[t]
    for j in range(watch.shape.slots):
        watch.seen[j] /= watch.expected[j] + 1
        watch.expected[j] = exp(watch.seen[j])
    for t in range(past.n):
        past.logs[t] -= watch.seen[past.slots[t]]
        past.scale[t] *= watch.expected[past.slots[t]]
        past.m[t] *= watch.expected[past.slots[t]]


cdef inline void drop_epidemics(Past* past, const double* squares) noexcept nogil:
    """Take as missing each stretch between knots whose level fits far worse than two thirds of them do."""
    cdef double misfits[MOST_KNOTS + 1]
    cdef Py_ssize_t edges[MOST_KNOTS + 2]
    cdef Py_ssize_t t, n_blocks = past.k - past.dense + 1, j, i, n_better
    cdef double n_counts
    edges[0] = 0
    for j in range(n_blocks):
        edges[j + 1], misfits[j], n_counts = past.knots[j] if j + 1 < n_blocks else past.n, 0, 1
        for t in range(edges[j], edges[j + 1]):
            misfits[j], n_counts = misfits[j] + squares[t], n_counts + past.kept[t]
        misfits[j] /= n_counts
    for j in range(n_blocks):
        n_better = 0
        for i in range(n_blocks):
            n_better += misfits[i] > 0 and 2.5 * fmax(misfits[i], 1) < misfits[j]
        if 3 * n_better >= 2 * n_blocks:
            for t in range(edges[j], edges[j + 1]):
                past.n_kept -= past.kept[t]
                past.exposure[t] = past.kept[t] = past.weight[t] = 0


cdef inline void fit_logarithms(Past* past, Watch* watch) noexcept nogil:
    """The first guess, with Student's errors on a scale that no fit has inflated. Keep the counts near it.

    An epidemic would else raise the spread so much that it no longer stood out.
    """
    cdef Py_ssize_t t
    cdef double added = 0.5, noise = 0
    cdef double* u = past.logs
    cdef vec variance, error
    cdef int sweep
    for t in range(past.n):
        added += fmin(past.y[t], 1)
    added /= 2 * past.n_kept
    for t from 0 <= t < past.padded by LANES:
        vstore(u + t, vlog((vload(past.y + t) + added) / vmax(vload(past.scale + t), splat(1e-200))))
        vstore(past.weight + t, 2 * vload(past.kept + t))
    for sweep in range(ROBUST_SWEEPS):
        for t from 0 <= t < past.padded by LANES:
            vstore(past.pull + t, vload(past.weight + t) * vload(u + t))
        solve(past, INFINITY)
        if watch.shape.slots:
            level_slots(past, watch)
        if sweep:
            fit_priors(past, watch)
        else:
            noise = roughness(past, u)
            move_knots(past, noise, watch.shape.delay // 2)
        for t from 0 <= t < past.padded by LANES:
            error, variance = vload(u + t) - vload(past.eta + t), noise + 1 / (vload(past.m + t) + 1)
            vstore(past.weight + t, vload(past.kept + t) / (variance + 0.5 * error * error))
            vstore(past.pull + t, vload(past.kept + t) * vmin(error * error / variance, splat(FAR)))
        if sweep == ROBUST_SWEEPS - 3:
            drop_epidemics(past, past.pull)
    for t in range(past.n):
        past.work[t] = past.kept[t] and past.pull[t] < FAR
    keep_marked(past)


cdef inline void fit_curve(Past* past, Head* head) noexcept nogil:
    """Choose how the variance grows with the mean, by normal likelihood; halfway if m hardly varies."""
    cdef double centre = dot(past.kept, past.m, past.padded) / past.n_kept + 2
    cdef double best = -1e300, curve, value, weight
    cdef Spread spread = spread_of(head)
    cdef vec m, ratio, error, squares, logs
    cdef Py_ssize_t t
    cdef int j
    for t from 0 <= t < past.padded by LANES:
        error = error_at(past, spread, t, &m, &ratio)
        vstore(past.weight + t, vload(past.kept + t) * m / (m + 0.5 * ratio))
        vstore(past.work + t, vload(past.weight + t) * error * error / m)
    weight = dot(past.weight, past.kept, past.padded)
    for j in range(-2, 3):
        curve, squares, logs = 4.0 ** j / centre * (j > -2), splat(0), splat(0)
        for t from 0 <= t < past.padded by LANES:
            ratio = 1 + curve * vload(past.m + t)
            squares += vload(past.work + t) / ratio
            logs += vload(past.weight + t) * vlog(ratio)
        value = -weight * log(vsum(squares) + 1e-9) - vsum(logs) - fabs(j)
        if value > best:
            best, head.curve, head.squares, head.weight = value, curve, vsum(squares), weight


cdef inline void fit_spread(Past* past, Head* head) noexcept nogil:
    """The sums of `learn_spread`, over all kept steps at once."""
    cdef double taken = fmin(past.freedom / (worth(head) * past.n_kept), 0.4)  # of the variance, by the fit
    cdef double excess = fmax(1 - taken - past.slot_freedom / past.n_kept, 0.3)
    cdef Spread spread = spread_of(head)
    cdef vec m, ratio, error, weight, squares = splat(0), weights = splat(0)
    cdef Py_ssize_t t
    for t from 0 <= t < past.padded by LANES:
        error = error_at(past, spread, t, &m, &ratio)
        weight = vload(past.kept + t) * m / (m + 0.5 * ratio)
        squares += weight * error * error / (m * (1 + head.curve * m))
        weights += weight
        vstore(past.work + t, error * vsqrt(weight / (m * ratio)))
    head.squares, head.weight, head.learnt = vsum(squares) / excess, vsum(weights), past.n_kept
    head.norm, head.products, head.faded = dot(past.work, past.work, past.padded), 0, 0
    for t in range(past.n):
        head.products += past.work[t] * head.faded
        head.faded = OVERLAP * head.faded + past.work[t]
    # What the fit has taken is smooth, so nearly all of it was common to neighbours.
    head.products += head.norm * taken / (1 - taken) * SMOOTH
    head.norm /= 1 - taken


cdef inline void fit_slots(Past* past, Watch* watch) noexcept nogil:
    cdef Py_ssize_t t
    cdef int j
    cdef double d, squares = 0.25, weight = 1
    memset(watch.seen, 0, 2 * watch.shape.slots * sizeof(double))
    for t in range(past.n):
        if past.kept[t]:
            d = dispersion(watch.head, past.m[t])
            watch.seen[past.slots[t]] += tamed(past.y[t], past.m[t], d) / (1 + d)
            watch.expected[past.slots[t]] += past.rate[t] * past.exposure[t] / (1 + d)
    for j in range(watch.shape.slots):
        squares += (slot_factor(watch, j) - 1) ** 2
        weight += watch.expected[j] / (watch.expected[j] + watch.head.slot_prior)
    watch.head.slot_prior, past.slot_freedom = fmax(weight / squares, 0.5), weight - 1
    for t in range(past.n):
        past.scale[t] = past.exposure[t] * slot_factor(watch, past.slots[t])
        past.m[t] = fmin(fmax(past.rate[t] * past.scale[t], 1e-9), 1e17)


cdef inline void find_outbreaks(Past* past, Head* head) noexcept nogil:
    """Keep all steps but those of outbreaks and slumps."""
    cdef Evidence evidence = Evidence(0, 0, 0, 0)
    cdef double factor = persistence(head), z
    cdef Py_ssize_t t
    for t in range(past.n):
        past.work[t], z = past.exposure[t] > 0, 0
        if past.work[t]:
            z = score(past.y[t], past.m[t], dispersion(head, past.m[t]))
        leave_out(&evidence, add_score(&evidence, z, 0, factor), past.work + t, t)
    keep_marked(past)


cdef inline void set_season(Past* past, const Watch* watch) noexcept nogil:
    """Each step's harmonics are those of two steps before it, by Chebyshev's rule."""
    cdef Py_ssize_t t, n = past.padded
    cdef double turn[2 * MOST_HARMONICS]
    cdef double* X = past.X + 2 * n
    cdef int j
    set_harmonics(turn, 1, watch.shape.harmonics, 1, watch.head.period)
    for t in range(2):
        set_harmonics(X + t, n, watch.shape.harmonics, past.first + t, watch.head.period)
    for t in range(2, n):
        for j in range(2 * watch.shape.harmonics):
            X[j * n + t] = 2 * turn[j - j % 2] * X[j * n + t - 1] - X[j * n + t - 2]


cdef inline double misfit(const Past* past, const Head* head) noexcept nogil:
    """Nearly the deviance."""
    cdef Spread spread = spread_of(head)
    cdef vec m, ratio, error, total = splat(0)
    cdef Py_ssize_t t
    for t from 0 <= t < past.padded by LANES:
        error = error_at(past, spread, t, &m, &ratio)
        error = vsqrt(m + error + 0.375) - vsqrt(m + 0.375)
        total += vload(past.kept + t) * 4 * error * error / ratio
    return vsum(total)


cdef inline void try_period(Past* past, Watch* watch, double other) noexcept nogil:
    """Weeks may follow a year of exactly 52, as in many reports. In doubt they follow the calendar's."""
    cdef Head* head = watch.head
    cdef double usual = head.period, before = misfit(past, head)
    head.period = other
    set_season(past, watch)
    fit_counts(past, head)
    if not misfit(past, head) < before - 1:
        head.period = usual
        set_season(past, watch)


cdef inline void set_columns(
    Past* past, Watch* watch, const double* covariates, int n_covariates,
) noexcept nogil:
    cdef Py_ssize_t t, n = past.padded
    cdef int j
    cdef double year = 4 * watch.shape.delay, extreme
    cdef double* column
    cdef int n_knots = <int>fmin(fmax(past.n // (2 * watch.shape.delay) - 1, 0), MOST_KNOTS)
    past.dense, past.k = watch.terms + n_covariates, watch.terms + n_covariates + n_knots
    past.stride, past.drift = (past.k + LANES - 1) // LANES * LANES, DRIFT_VARIANCE
    for t in range(n):
        past.X[t], past.X[n + t] = 1, (t + 1 - past.n) / year
    past.priors[0], past.priors[1] = 1e6, TREND_VARIANCE
    set_season(past, watch)
    for j in range(2, watch.terms):
        past.priors[j] = harmonic_variance(j // 2 - 1)
    for j in range(n_knots):
        past.knots[j] = (j + 1) * past.n // (n_knots + 1)
    for j in range(n_covariates):
        column, extreme = past.X + (watch.terms + j) * n, 0
        for t in range(n):
            column[t] = covariates[t * n_covariates + j] - covariates[j] if t < past.n else 0
        watch.centres[j] = dot(column, past.kept, n) / past.n_kept
        for t in range(n):
            column[t] = (column[t] - watch.centres[j]) * past.kept[t]
            extreme = fmax(extreme, fabs(column[t]))
        watch.centres[j] += covariates[j]
        # From its centre to its extreme, a covariate may well change the mean by a factor of e.
        watch.effects[j] = 1 / extreme if extreme > 1e-9 * fabs(watch.centres[j]) + 1e-300 else 0
        for t in range(n):
            column[t] *= watch.effects[j]
    for j in range(watch.terms, past.k):
        past.priors[j] = 1


cdef inline bint regress(
    Past* past, Watch* watch, const double* covariates, int n_covariates, double other_period,
) noexcept nogil:
    """`past` has its steps, their counts and exposures. Return whether there were enough of them."""
    cdef Py_ssize_t t
    cdef int j, sweep
    past.padded, past.n_kept, past.slot_freedom = (past.n + LANES - 1) // LANES * LANES, 0, 0
    for t in range(past.padded):
        if t >= past.n or isnan(past.y[t]) or not past.exposure[t] > 0:
            past.y[t] = past.exposure[t] = 0
        past.scale[t], past.kept[t] = past.exposure[t], past.exposure[t] > 0
        past.n_kept += past.kept[t]
    if past.n_kept < FEWEST_COUNTS:
        return False
    set_columns(past, watch, covariates, n_covariates)
    past.n_counts = past.n_kept
    fit_logarithms(past, watch)
    fit_spread(past, watch.head)
    for sweep in range(SWEEPS):
        if sweep % 2:
            find_outbreaks(past, watch.head)
        if watch.shape.slots:
            fit_slots(past, watch)
        if sweep % 2:
            fit_curve(past, watch.head)
        fit_spread(past, watch.head)
        if sweep == 2 and other_period and past.n > 2 * other_period:
            try_period(past, watch, other_period)
        if sweep:
            fit_priors(past, watch)
        fit_counts(past, watch.head)
    fit_spread(past, watch.head)
    for j in range(n_covariates):
        watch.effects[j] *= past.coefficients[watch.terms + j]
    return True


cdef inline void hand_over(const Past* past, Watch* watch) noexcept nogil:
    """Start the filter where the regression ends. The level has drifted within the last stretch too."""
    cdef double length = past.n / (past.k - past.dense + 1.0)
    cdef int i, j
    for i in range(watch.terms):
        watch.theta[i] = past.coefficients[i]
        for j in range(i + 1):
            covariance_at(watch, i, j)[0] = past.inverse[i * past.stride + j]
    watch.head.drift = past.drift / length
    watch.covariance[0] += past.drift / 3
    watch.head.steps = past.first + past.n
