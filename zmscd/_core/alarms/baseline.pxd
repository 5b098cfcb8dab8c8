# The baseline from step to step: a Kalman filter on θ that runs `delay` steps behind the counts.
from libc.math cimport M_PI, cos, exp, fabs, fmax, fmin, fmod, isnan, log, sin, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memmove

from zmscd._core.alarms.evidence cimport OVERLAP, Count
from zmscd._core.alarms.state cimport MOST_TERMS, Evidence, Head, Watch, covariance_at

cdef extern from *:
    # Prior variances. The trend and the drift are per four delays, which is a year of weeks or months.
    const double TREND_VARIANCE "0.015"
    const double FIRST_HARMONIC_VARIANCE "0.25"
    const double DRIFT_VARIANCE "0.001"
    const double TREND_DRIFT "1e-5"
    # Before any count, 1 + d = PRIOR_SPREAD·(1 + PRIOR_CURVE·m), with the weight of half a count.
    const double PRIOR_SPREAD "1.5"
    const double PRIOR_CURVE "0.02"
    # Leaving out the highest quiet counts makes the others' variance too small by about these factors.
    const double TRIMMED "1.03"
    const double TRIMMED_SLOPE "1.1"  # the part that grows with m has the longer tail
    # A departure that lasts so many delays is a new level.
    const double PATIENCE "3.0"
    const double LEAST_LEAN "0.15"
    # A count pulls no harder than one that is so many standard deviations and clusters above the mean.
    const double RARE "5.0"
    const double LARGEST_CLUSTER "1e5"  # d over m, past which the tail's digits are lost

cdef struct Spread:  # 1 + d = max(1, constant + slope·m)
    double constant
    double slope


cdef inline double harmonic_variance(int k) noexcept nogil:
    return FIRST_HARMONIC_VARIANCE / (k + 1) ** 3


cdef inline void start(Watch* watch, double period) noexcept nogil:
    """The row is all zeros."""
    cdef int j
    watch.head.period, watch.head.drift = period, DRIFT_VARIANCE / (4 * watch.shape.delay)
    watch.head.curve, watch.head.slot_prior = PRIOR_CURVE, 4
    covariance_at(watch, 1, 1)[0] = TREND_VARIANCE
    for j in range(2, watch.terms):
        covariance_at(watch, j, j)[0] = harmonic_variance(j // 2 - 1)


cdef inline void set_harmonics(
    double* x, Py_ssize_t stride, int n, double step, double period,
) noexcept nogil:
    cdef double angle = 2 * M_PI * fmod(step, period) / period if n else 0
    cdef double c = cos(angle), s = sin(angle), cosine = 1, sine = 0
    cdef int k
    for k in range(n):
        cosine, sine = cosine * c - sine * s, sine * c + cosine * s
        x[2 * k * stride], x[(2 * k + 1) * stride] = cosine, sine


cdef inline Spread spread_of(const Head* head) noexcept nogil:
    cdef double weight = head.weight + 0.5, prior = 0.5 * PRIOR_SPREAD
    return Spread(
        TRIMMED * (head.squares + prior) / weight,
        TRIMMED_SLOPE * (head.squares * head.curve + prior * PRIOR_CURVE) / weight,
    )


cdef inline double dispersion(const Head* head, double m) noexcept nogil:
    cdef Spread spread = spread_of(head)
    return fmax(spread.constant + spread.slope * m - 1, 0)


cdef inline double persistence(const Head* head) noexcept nogil:
    """Var S over that of independent steps, 1 + 2·Σ OVERLAP^k·ρ_k, less what chance alone would show."""
    cdef double chance = 2 * OVERLAP / sqrt((1 - OVERLAP * OVERLAP) * (head.learnt + 1))
    return fmax(1, 1 + 2 * OVERLAP * head.products / (head.norm + 1) - chance)


cdef inline double worth(const Head* head) noexcept nogil:
    """What a count tells of slow things, beside an independent one: (1 − ρ)/(1 + ρ), were ρ_k = ρ^k."""
    cdef double factor = persistence(head), rho = fmin((factor - 1) / (OVERLAP * (factor + 1)), 0.85)
    return (1 - rho) / (1 + rho)


cdef inline double tamed(double y, double m, double d) noexcept nogil:
    return fmin(y, m + RARE * (sqrt(m * (1 + d)) + 1 + d))


cdef inline void learn_spread(Head* head, double y, double m, double excess, double keep) noexcept nogil:
    """`excess` is the factor by which the error of m raises the variance of y − m."""
    cdef double d = dispersion(head, m), error = (tamed(y, m, d) - m) / sqrt(excess)
    cdef double weight = m / (m + 0.5 * (1 + d)), residual = error * sqrt(weight / (m * (1 + d)))
    head.squares = keep * head.squares + weight * error * error / (m * (1 + head.curve * m))
    head.weight = keep * head.weight + weight
    head.products = keep * head.products + residual * head.faded
    head.norm = keep * head.norm + residual * residual
    head.faded = OVERLAP * head.faded + residual


cdef inline double slot_factor(const Watch* watch, int slot) noexcept nogil:
    if not watch.shape.slots:
        return 1
    return (watch.seen[slot] + watch.head.slot_prior) / (watch.expected[slot] + watch.head.slot_prior)


cdef inline double slot_variance(const Watch* watch, int slot) noexcept nogil:
    return 1 / (watch.seen[slot] + watch.head.slot_prior) if watch.shape.slots else 0


cdef inline double look_ahead(const Watch* watch, double ahead, double* v, double* gains) noexcept nogil:
    """Return exp(x·θ) so many steps after the last that was learnt. Set v = Var(x·θ), and Cov(θ, x·θ)."""
    cdef double x[MOST_TERMS]
    cdef double eta = 0, total
    cdef const double* row = watch.covariance
    cdef const Head* head = watch.head
    cdef int i, j
    x[0], x[1], v[0] = 1, ahead / (4 * watch.shape.delay), ahead * head.drift
    set_harmonics(x + 2, 1, watch.shape.harmonics, head.steps - head.waiting - 1 + ahead, head.period)
    for i in range(watch.terms):
        eta, total = eta + x[i] * watch.theta[i], row[i] * x[i]
        for j in range(i):
            total += row[j] * x[j]
            gains[j] += row[j] * x[i]
        gains[i], row = total, row + i + 1
    for i in range(watch.terms):
        v[0] += x[i] * gains[i]
    return exp(fmin(fmax(eta, -200), 200))


cdef inline double bounded(double m) noexcept nogil:
    return fmin(fmax(m, 1e-9), 1e17)


cdef inline Count expect(
    const Watch* watch, double scale, int slot, double share, double doubt,
) noexcept nogil:
    """The next count, of which `share` is reported so far. `doubt` is the variance of that share's log."""
    cdef double gains[MOST_TERMS]
    cdef double v, m = look_ahead(watch, watch.head.waiting + 1, &v, gains)
    m = bounded(m * scale * slot_factor(watch, slot))
    cdef double d = share * (dispersion(watch.head, m) + (v + slot_variance(watch, slot) + doubt) * m)
    m *= share
    return Count(m, fmin(d, LARGEST_CLUSTER * m), v * m / (1 + d))


cdef inline void move_on(Watch* watch) noexcept nogil:
    """Take the oldest step from the queue, and let θ's level be that step's."""
    cdef double h = 1.0 / (4 * watch.shape.delay)
    cdef double* P = watch.covariance
    cdef int j
    watch.theta[0] += h * watch.theta[1]
    P[0] += h * (2 * P[1] + h * P[2]) + watch.head.drift
    for j in range(1, watch.terms):
        covariance_at(watch, j, 0)[0] += h * covariance_at(watch, j, 1)[0]
    P[2] += h * TREND_DRIFT
    watch.head.waiting -= 1
    # The queue's three arrays lie end to end.
    memmove(watch.counts, watch.counts + 1, (3 * watch.shape.delay - 1) * sizeof(double))
    watch.counts[watch.shape.delay - 1] = watch.scales[watch.shape.delay - 1] = 0


cdef inline void learn(Watch* watch, double y, double scale, int slot) noexcept nogil:
    """Condition θ on the count of its own step, as if exp(x·θ) were gamma and y/noise Poisson."""
    cdef Head* head = watch.head
    cdef double gains[MOST_TERMS]
    cdef double* P = watch.covariance
    cdef double keep = 1 - 1.0 / watch.shape.memory, factor = slot_factor(watch, slot)
    cdef double v, m, d, noise, ratio, shrink
    cdef int i, j
    if not head.learnt:
        watch.theta[0], P[0] = log((y + 0.5) / scale), P[0] + 2
    m = bounded(look_ahead(watch, 0, &v, gains) * scale * factor)
    d = dispersion(head, m)
    noise = (1 + d) / worth(head)
    if head.learnt:
        learn_spread(head, y, m, 1 + (v + slot_variance(watch, slot)) * m / (1 + d), keep)
    y = tamed(y, m, d + v * m)
    ratio = (noise + v * y) / (noise + v * m)
    shrink = ratio * m / (noise + v * ratio * m)
    v = log(ratio) / v
    for i in range(watch.terms):
        watch.theta[i] += gains[i] * v
        for j in range(i + 1):
            P[j] -= gains[i] * gains[j] * shrink
        P += i + 1
    if watch.shape.slots:
        keep = fmax(1 - watch.shape.slots * (1 - keep), 0.9)
        watch.seen[slot] = keep * watch.seen[slot] + y / (1 + d)
        watch.expected[slot] = keep * watch.expected[slot] + ratio * m / (factor * (1 + d))
    head.learnt += 1


cdef inline void learn_queue(Watch* watch, double left, const int32_t* slots, bint everything) noexcept nogil:
    """Learn the oldest steps until so many are `left`. `slots` points at that of the next step."""
    cdef double y, scale, kept
    cdef int slot
    while watch.head.waiting > left:
        y, scale, kept = watch.counts[0], watch.scales[0], watch.kept[0]
        slot = slots[-<Py_ssize_t>watch.head.waiting] if watch.shape.slots else 0
        move_on(watch)
        if not isnan(y) and (kept or everything):
            learn(watch, y, scale, slot)


cdef inline bint has_lasted(Watch* watch, double z, Count count) noexcept nogil:
    """Tell whether an outbreak or a slump has lasted so long, but for short breaks, that it is a new level.

    A change that is too small to be left out makes the scores lean to one side. The level then learns faster.
    """
    cdef Head* head = watch.head
    cdef double before = head.lean, delay = watch.shape.delay
    head.lean += (fmin(fmax(z, -1), 1) - head.lean) * 2 / (delay + 1)
    if head.lean * before > 0 and fabs(head.lean) > LEAST_LEAN:
        head.leaning, head.departed = head.leaning + 1, head.departed + (head.evidence.side * head.lean > 0)
    else:
        head.leaning = head.departed = 0
    if head.leaning >= 2 * delay and not head.evidence.side:
        watch.covariance[0] += (2 * head.lean / delay) ** 2 * fmin((1 + count.d) / count.m, 1)
    return head.departed >= PATIENCE * delay and head.evidence.side * head.lean > 0


cdef inline void accept_level(Watch* watch, const int32_t* slots) noexcept nogil:
    """Move the level to that of the queue, and learn it and the spread afresh from there.

    While the queue's two halves differ, this is an epidemic that still rises or falls. It gets as long again.
    """
    cdef Head* head = watch.head
    cdef double gains[MOST_TERMS]
    cdef double seen[2]
    cdef double expected[2]
    cdef double v, change, doubt, keep = fmin(1, watch.shape.delay / (head.weight + 1))
    cdef int j, n = <int>head.waiting
    seen[0] = seen[1] = 0.5
    expected[0] = expected[1] = 0
    for j in range(n):
        if not isnan(watch.counts[j]):
            v = look_ahead(watch, j + 1, &v, gains) * watch.scales[j]
            expected[2 * j // n] += bounded(v * slot_factor(watch, slots[j - n] if watch.shape.slots else 0))
            seen[2 * j // n] += watch.counts[j]
    if expected[0] > 0 and expected[1] > 0 and head.departed < 2 * PATIENCE * watch.shape.delay:
        change = log(seen[1] * expected[0] / (seen[0] * expected[1]))
        doubt = (1 + dispersion(head, (seen[0] + seen[1]) / n)) * (1 / seen[0] + 1 / seen[1])
        if change * change > fmin(4 * doubt, 4 / seen[0] + 4 / seen[1] + 0.1) + 0.01:
            return
    watch.theta[0] += log((seen[0] + seen[1]) / (expected[0] + expected[1]))
    watch.covariance[0] += 1
    head.squares, head.weight = keep * head.squares, keep * head.weight
    learn_queue(watch, 0, slots, True)
    head.lean = head.leaning = head.departed = 0
    head.evidence = Evidence(0, 0, 0, 0)
