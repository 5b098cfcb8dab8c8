# What is kept of one series for its alarms: a row of doubles, and names for its parts.
#
# The baseline is a negative binomial count with the mean m = scale · slot's factor · exp(x·θ), and the
# variance m·(1 + d). x has 1, a trend that is 0 at the last step that was learnt, and the year's harmonics.

cdef enum:
    MOST_HARMONICS = 4
    MOST_TERMS = 2 + 2 * MOST_HARMONICS
    RECORDS = 6  # of the latest p-values, from which any rate's alarm finds its first step

cdef struct Shape:
    int harmonics
    int delay  # steps that a count waits before it is learnt
    int slots  # parts of a short cycle, such as weekdays; 0 for none
    int covariates
    int memory  # steps that a fit sees, and over which the spread is averaged later

cdef struct Evidence:
    double latest  # the last step's normal score
    double older  # the fading sum of those before it
    double rise  # steps for which the sum has been clearly on one side, with that side's sign
    double side  # 1 in an outbreak, −1 in a slump such as a closure, and otherwise 0

cdef struct Head:
    double steps  # since the series' first
    double learnt  # counts, at least 1 once θ has a value
    double waiting  # steps in the queue
    double period  # of the harmonics, in steps
    double drift  # the variance that a step adds to the level
    double curve  # 1 + d is about squares/weight · (1 + curve·m)
    double squares
    double weight
    double faded  # the fading sum of the learnt counts' Pearson residuals
    double products  # Σ residual · faded
    double norm  # Σ residual²
    double slot_prior  # the precision of a slot's log factor before its counts
    double lean  # a slow mean of the scores, which shows a new level
    double leaning  # steps for which that has been on one side
    double departed  # those of them that were left out
    Evidence evidence
    double record_p[RECORDS]  # falling; 0 where unused
    double record_step[RECORDS]  # no p since this step has been above record_p

cdef struct Watch:
    Shape shape
    int terms
    Head* head
    double* theta
    double* covariance  # of θ: the lower triangle, by rows
    double* counts  # the queue, oldest first. NaN is missing
    double* scales
    double* kept  # 0 for a count of an outbreak or a slump
    double* seen  # a slot's factor is (seen + slot_prior) / (expected + slot_prior)
    double* expected
    double* effects  # of the covariates on the log of the scale, which is 0 at the centres
    double* centres


cdef inline void lay_out(Watch* watch, Shape shape, double* row) noexcept nogil:
    """`_decisions/watch_rows.py` names the same parts in the same order."""
    watch.shape, watch.terms, watch.head = shape, 2 + 2 * shape.harmonics, <Head*>row
    watch.theta = row + sizeof(Head) // sizeof(double)
    watch.covariance = watch.theta + watch.terms
    watch.counts = watch.covariance + watch.terms * (watch.terms + 1) // 2
    watch.scales = watch.counts + shape.delay
    watch.kept = watch.scales + shape.delay
    watch.seen = watch.kept + shape.delay
    watch.expected = watch.seen + shape.slots
    watch.effects = watch.expected + shape.slots
    watch.centres = watch.effects + shape.covariates


cdef inline double* covariance_at(const Watch* watch, int i, int j) noexcept nogil:
    return watch.covariance + (i * (i + 1) // 2 + j if i >= j else j * (j + 1) // 2 + i)
