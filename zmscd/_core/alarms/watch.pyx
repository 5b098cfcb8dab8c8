"""Watch series for outbreaks: start each one's baseline from its past, and judge and learn later steps."""
from libc.math cimport INFINITY, NAN, exp, fmax, fmin, isnan
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from zmscd._core.alarms.baseline cimport accept_level, expect, has_lasted, learn_queue, persistence, start
from zmscd._core.alarms.evidence cimport (
    Count, add_score, chance, least_alarming, leave_out, record, score, steps_on,
)
from zmscd._core.alarms.hindsight cimport hand_over, regress
from zmscd._core.alarms.ridge cimport Past, lay_out_past
from zmscd._core.alarms.state cimport Head, Shape, Watch, lay_out

cdef enum:
    FEWEST_LEARNT = 3  # counts, before which nothing is judged

cdef enum:
    EXPECTED, THRESHOLD, CHANCE, STEPS_ON  # the columns of the verdicts

cdef struct Steps:  # those of one series; a pointer may be NULL
    Py_ssize_t n
    const double* counts
    const double* exposure
    const double* covariates
    const uint8_t* censored
    const int32_t* slots
    const double* shares  # by step: the share that is reported, and the variance of its log
    double* verdicts


cdef inline double scale_at(const Watch* watch, const Steps* steps, Py_ssize_t t) noexcept nogil:
    cdef int j, k = watch.shape.covariates
    cdef double effect = 0, exposure = steps.exposure[t] if steps.exposure else 1
    for j in range(k):
        effect += watch.effects[j] * (steps.covariates[t * k + j] - watch.centres[j])
    return exposure * exp(fmin(fmax(effect, -10), 10)) if k else exposure


cdef void follow_series(Watch* watch, const Steps* steps, Py_ssize_t first, double rate) noexcept nogil:
    cdef Head* head = watch.head
    cdef Py_ssize_t t, last
    cdef double y, scale, share, doubt, z, sum_, factor, freedom, p
    cdef double* verdict
    cdef bint is_exact, is_new_level
    cdef Count count
    for t in range(first, steps.n):
        y, scale, is_new_level = steps.counts[t], scale_at(watch, steps, t), False
        share = steps.shares[2 * t] if steps.shares else 1
        is_exact = scale > 0 and share == 1 and not (steps.censored and steps.censored[t])
        last = <Py_ssize_t>head.waiting
        watch.counts[last], watch.scales[last], watch.kept[last] = y if is_exact else NAN, scale, 1
        verdict = steps.verdicts + 4 * t if steps.verdicts else NULL
        factor, freedom = persistence(head), head.learnt + 2
        if isnan(y) or not scale * share > 0 or head.learnt < FEWEST_LEARNT:
            if scale > 0:  # evidence fades while counts are missing, and waits while all is closed
                add_score(&head.evidence, 0, 0, factor)
            if verdict and not share > 0:
                verdict[<int>EXPECTED], verdict[<int>THRESHOLD], verdict[<int>CHANCE] = 0, INFINITY, 1
        else:
            doubt = steps.shares[2 * t + 1] if steps.shares else 0
            count = expect(watch, scale, steps.slots[t] if steps.slots else 0, share, doubt)
            if verdict:
                verdict[<int>THRESHOLD] = least_alarming(head.evidence, count, factor, freedom, rate)
            z = score(y, count.m, count.d)
            sum_ = add_score(&head.evidence, z, count.shared, factor)
            p = chance(sum_, freedom)
            record(head, p)
            if verdict:
                verdict[<int>EXPECTED], verdict[<int>CHANCE] = count.m, p
                verdict[<int>STEPS_ON] = steps_on(head, rate)
            if is_exact:
                leave_out(&head.evidence, sum_, watch.kept + last, last)
                is_new_level = has_lasted(watch, z, count)
        if not head.learnt and isnan(watch.counts[last]):
            continue  # a series begins with its first count
        head.steps, head.waiting = head.steps + 1, head.waiting + 1
        if is_new_level:
            accept_level(watch, steps.slots + t + 1)
        # A young series cannot wait so long.
        learn_queue(watch, fmin(watch.shape.delay - 1, head.learnt // 4), steps.slots + t + 1, False)


cdef bint look_back(
    Watch* watch, Past* past, const Steps* steps, Py_ssize_t last, bint with_covariates, double other_period,
) noexcept nogil:
    """Regress on the steps before `last`: on the covariates too, or else with the effects that they have."""
    cdef Py_ssize_t t, first = max(last - watch.shape.memory, 0)
    cdef int k = watch.shape.covariates * with_covariates
    past.n, past.first, past.slots = last - first, first, steps.slots + first
    for t in range(first, last):
        past.y[t - first] = NAN if steps.censored and steps.censored[t] else steps.counts[t]
        past.exposure[t - first] = scale_at(watch, steps, t)
    return regress(past, watch, steps.covariates + first * k, k, other_period)


cdef void fit_series(Watch* watch, Past* past, const Steps* steps, double other_period) noexcept nogil:
    """The last steps go through the filter, as they may hold an outbreak that is still on, or a new level."""
    cdef Head blank = watch.head[0]
    cdef Py_ssize_t last = steps.n - min(4 * watch.shape.delay, steps.n // 4)
    if watch.shape.covariates:
        look_back(watch, past, steps, steps.n, True, 0)
        watch.head[0] = blank
        memset(watch.seen, 0, 2 * watch.shape.slots * sizeof(double))
    if look_back(watch, past, steps, last, False, other_period):
        hand_over(past, watch)
    else:
        last = 0
    follow_series(watch, steps, last, 0)


def start_row(Shape shape, double[::1] zeros, double period):
    """Make the row of a series that has had no step."""
    cdef Watch watch
    lay_out(&watch, shape, &zeros[0])
    start(&watch, period)


def follow(
    Shape shape, double[:, ::1] rows, const int64_t[::1] offsets, const double[::1] counts,
    const double[::1] exposure, const double[:, ::1] covariates, const uint8_t[::1] censored,
    const int32_t[::1] slots, const int64_t[::1] first_slots, const double[:, ::1] shares=None,
    double[:, ::1] verdicts=None, double rate=0, bint hindsight=False, double other_period=0,
):
    """Move the rows on in place. With `hindsight` they are new, and the steps are the series' past.

    Series i has its steps' slots from slots[first_slots[i]] on, and those of its queue before them.
    A row of `verdicts` gets the expected count, the threshold, p, and the steps since the alarm began.
    """
    cdef Watch watch
    cdef Past past
    cdef Steps steps
    cdef Py_ssize_t i, at
    _owner = lay_out_past(&past, shape) if hindsight else None
    memset(&steps, 0, sizeof(Steps))
    with nogil:
        for i in range(rows.shape[0]):
            at = offsets[i]
            if at == offsets[i + 1]:
                continue
            steps.n, steps.counts = offsets[i + 1] - at, &counts[at]
            if exposure is not None:
                steps.exposure = &exposure[at]
            if covariates is not None:
                steps.covariates = &covariates[at, 0]
            if censored is not None:
                steps.censored = &censored[at]
            if slots is not None:
                steps.slots = &slots[first_slots[i]]
            if shares is not None:
                steps.shares = &shares[at, 0]
            if verdicts is not None:
                steps.verdicts = &verdicts[at, 0]
            lay_out(&watch, shape, &rows[i, 0])
            if hindsight:
                fit_series(&watch, &past, &steps, other_period)
            else:
                follow_series(&watch, &steps, 0, rate)
