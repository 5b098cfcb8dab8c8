# A series' own peaks and dips, which come back on a date, a day of the month or a holiday.
#
# Their prior has a heavy tail: nearly every date has no effect, and a few have a large one. So only the dates
# that have had a surprising count are kept, each with its size and the odds that it is a peak. The errors
# are those of the class that suits the series best. All classes then take the peak for a foreseen odd step.
from libc.math cimport exp, log, sqrt
from libc.stdint cimport int32_t

from zmscd._core.auto.counts cimport Prediction
from zmscd._core.auto.effects cimport term
from zmscd._core.auto.floats cimport every, exponential, floats, greatest, lanes_where_less, least
from zmscd._core.auto.rows cimport MOST_PEAKS, N_CLASSES
from zmscd._core.auto.seats cimport SEAT_LANES, SEATS, Seats, in_seats, lane_of, seat_at, undo_outside
from zmscd._core.auto.track cimport Model, Track

cdef extern from *:
    const float SURPRISING "3.f"  # standard deviations
    const float SIZE_VARIANCE "1.f"  # of the log of a peak's factor, before it is seen
    const float SIZE_CHANGE "0.1f"  # the share by which that log differs from one time to the next
    const float SURPRISES "0.5f", AMONG "30.f"  # the prior share of counts that surprise for no reason
    const float SKIPS "0.2f"  # the prior number of times that a peak stays away
    const float MOST_ODDS "50.f"  # so that one which has stayed away twice is given up
    const float LEAST_CHANCE "0.15f"  # of a peak that enters the forecast
    const unsigned JUDGE_STAYS "16"  # counts, until the best class is looked for again

cdef struct Peak:
    float axis, first, last  # it lies on one of these days; a week's count leaves seven
    float odds
    float size, variance  # of the log of its factor
    float n_seen

cdef struct Peaks:  # as long as `Limit.PEAKS_WIDTH`
    float n, judge
    float n_counts, n_surprises
    float level, since_surprise  # L + F before the last one, which may have misled the filter since
    Peak[<int>MOST_PEAKS] kept

cdef struct Axis:  # in the order of `occasions.Axis`
    float period, prior_odds


cdef inline Peak days_within(const Peak* peak, const Model* model, const int32_t* days) noexcept nogil:
    """Return the peak with only those days that the step holds. With none, `last` is before `first`."""
    cdef float first = days[2 * <int>peak.axis], last = days[2 * <int>peak.axis + 1]
    cdef float period = (<const Axis*>model.axes)[<int>peak.axis].period
    cdef float turn = period if last < peak.first else -period if first > peak.last else 0
    cdef Peak within = peak[0]
    within.first, within.last = max(peak.first, first + turn), min(peak.last, last + turn)
    return within


cdef inline float chance_if_real(const Peak* peak, const Peak* within) noexcept nogil:
    return (within.last - within.first + 1) / (peak.last - peak.first + 1) * (1 - SKIPS / (peak.n_seen + 1))


cdef inline float variance_next_time(const Peak* peak) noexcept nogil:
    return peak.variance + (SIZE_CHANGE * peak.size) * (SIZE_CHANGE * peak.size)


cdef inline floats dated_effect(const Track* track, const Model* model) noexcept nogil:
    """What the panel's patterns give this very date. A peak's size takes its place."""
    cdef floats effect = every(0)
    cdef int j
    for j in range(model.n_terms):
        effect += every(model.dated[j] * term(track, model, j)) * track.learnt[model.n_slots + j].mean
    return effect


cdef inline void add_peak(
    Track* track, Seats seats, const Model* model, const Peak* peak, float chance,
) noexcept nogil:
    cdef Prediction* p = &track.prediction
    cdef Prediction before = p[0]
    cdef float variance = variance_next_time(peak)
    cdef floats size = every(peak.size) - dated_effect(track, model)
    cdef floats factor = 1 + every(chance) * (exponential(least(greatest(size, every(-9)), every(9))) - 1)
    p.odd, p.odd_c = every(chance), p.c + every(variance) * (1 + p.c)
    p.usual_m, p.odd_m = p.m, p.m * (1 + (factor - 1) / every(chance))
    p.m *= factor
    undo_outside(seats, p, &before, sizeof(Prediction))
    track.peak_factor = in_seats(seats, factor, track.peak_factor)


cdef inline double density(double error, double variance) noexcept nogil:
    return exp(-0.5 * error * error / variance) / sqrt(variance)


cdef inline void forget(Peaks* peaks, int i) noexcept nogil:
    peaks.n -= 1
    peaks.kept[i] = peaks.kept[<int>peaks.n]


cdef inline bint explains(const Peak* peak, double size, double noise, double without) noexcept nogil:
    return density(size - peak.size, variance_next_time(peak) + noise) > without


cdef inline bint weigh_peak(
    Peak* peak, const Peak* within, double size, double noise, double without,
) noexcept nogil:
    """Return whether the count was the peak's. `without` is its density if it was not."""
    cdef double chance = chance_if_real(peak, within), spread = variance_next_time(peak) + noise
    cdef double shown = chance * density(size - peak.size, spread) / without, gain = peak.variance / spread
    peak.odds = min(peak.odds * (shown + 1 - chance), <double>MOST_ODDS)
    if shown > 1:
        peak.first, peak.last, peak.n_seen = within.first, within.last, peak.n_seen + 1
        gain = max(gain, 0.2)  # a size may drift
        peak.size, peak.variance = peak.size + gain * (size - peak.size), peak.variance * (1 - gain)
    elif within.first > peak.first:
        peak.last = within.first - 1
    elif within.last < peak.last:
        peak.first = within.last + 1
    else:
        peak.n_seen = 0
    return shown > 1


cdef inline void remember(Peaks* peaks, Peak peak) noexcept nogil:
    cdef int i, weakest = 0
    if peaks.n == <int>MOST_PEAKS:
        for i in range(MOST_PEAKS):
            if peaks.kept[i].odds < peaks.kept[weakest].odds:
                weakest = i
        if peaks.kept[weakest].odds > peak.odds:
            return
        forget(peaks, weakest)
    peaks.kept[<int>peaks.n] = peak
    peaks.n += 1


cdef inline void choose_judge(Peaks* peaks, Track** tracks, int k) noexcept nogil:
    cdef float best = -1e30, score
    cdef int j, judge = <int>peaks.judge
    for j in range(N_CLASSES):
        score = lane_of(&tracks[j // SEAT_LANES].now.score, k, j % SEAT_LANES)
        if score > best + 1e-3:  # so that rounding decides no tie
            best, judge = score, j
    peaks.judge = judge


cdef inline unsigned surprised_lanes(floats y, floats m, floats c) noexcept nogil:
    cdef floats bound = every(SURPRISING * SURPRISING) * (every(0.5) * (y + m) + c * y * m)
    return lanes_where_less(bound, (y - m) * (y - m)) & lanes_where_less(every(0), y)


cdef inline void learn_peaks(
    Peaks* peaks, const Track* judge, int k, const Model* model, const int32_t* days, bint surprising,
) noexcept nogil:
    """Take in a count that is surprising, or that a kept peak was due for."""
    cdef int i, lane = <int>peaks.judge % SEAT_LANES, shown_on = 0
    cdef float y = lane_of(&judge.count.y, k, 0)
    cdef float m = lane_of(&judge.prediction.m, k, lane), c = lane_of(&judge.prediction.c, k, lane)
    cdef bint foreseen = False
    cdef float level = lane_of(&judge.now.x.L, k, lane) + lane_of(&judge.now.x.F, k, lane)
    if surprising and peaks.since_surprise <= 3 and peaks.n_surprises:
        surprising = surprised_lanes(every(y), every(m * exp(peaks.level - level)), every(c)) != 0
    elif surprising:
        peaks.level, peaks.since_surprise = level, 0
    cdef floats dated = dated_effect(judge, model)
    cdef double error = log((y + 0.5) / (m + 0.5)), size = error + lane_of(&dated, k, lane)
    cdef double noise = c + 1 / (y + 1.), usual_noise = c + 2 / (y + m + 1.)
    cdef double rate = (peaks.n_surprises + SURPRISES) / (peaks.n_counts + AMONG)
    cdef double large = density(error, SIZE_VARIANCE + noise) + 1e-100
    cdef double without = (1 - rate) * density(error, usual_noise) + rate * large
    cdef const Axis* axes = <const Axis*>model.axes
    cdef Peak* peak
    cdef Peak within
    cdef bint believed
    cdef float most_seen = 0
    for i in range(<int>peaks.n):
        within = days_within(&peaks.kept[i], model, days)
        if within.last >= within.first and within.odds > 1 and explains(&within, size, noise, without):
            most_seen = max(most_seen, within.n_seen)
    for i in range(<int>peaks.n - 1, -1, -1):
        peak = &peaks.kept[i]
        within, believed = days_within(peak, model, days), peak.odds > 1
        if within.last < within.first:
            continue
        if peak.n_seen < most_seen and explains(peak, size, noise, without):
            continue  # the 30th gains nothing from a peak on the month's last day
        if weigh_peak(peak, &within, size, noise, without):
            shown_on, foreseen = shown_on | 1 << <int>peak.axis, foreseen or believed
        elif peak.odds < 3 * axes[<int>peak.axis].prior_odds * (peak.last - peak.first + 1):
            forget(peaks, i)
    if not surprising or foreseen:
        return
    peaks.n_surprises += 1
    for i in range(model.n_axes):
        if days[2 * i] <= days[2 * i + 1] and not shown_on >> i & 1:
            within = Peak(i, days[2 * i], days[2 * i + 1], axes[i].prior_odds, size, noise, 1)
            within.odds *= (within.last - within.first + 1) * large / without
            remember(peaks, within)


cdef inline bint are_sound(const Peaks* peaks, int n_axes) noexcept nogil:
    cdef int i
    if not (0 <= peaks.n <= <int>MOST_PEAKS and peaks.n == <int>peaks.n):
        return False
    for i in range(<int>peaks.n):
        if not 0 <= peaks.kept[i].axis < n_axes:
            return False
    return 0 <= peaks.judge < <int>N_CLASSES


cdef inline void note_judge(Track* track, int k) noexcept nogil:
    cdef int lane = <int>(<Peaks*>track.seats[k].peaks).judge - track.seats[k].first_class
    track.judges &= ~(((1 << SEAT_LANES) - 1) << k * SEAT_LANES)
    if 0 <= lane < SEAT_LANES:
        track.judges |= 1 << k * SEAT_LANES + lane


cdef inline void attend(Track** tracks, int k, const Model* model, bint has_count) noexcept nogil:
    """Add any peak of the series in seat k to its predictions, and learn the count."""
    cdef Peaks* peaks = <Peaks*>tracks[0].seats[k].peaks
    cdef const int32_t* days = model.days + 2 * model.n_axes * tracks[0].t
    cdef float chance, best = LEAST_CHANCE
    cdef Peak within, likeliest = peaks.kept[0]
    cdef bint due = False, surprising
    cdef const Track* judge
    cdef int i, lane
    for i in range(<int>peaks.n):
        within = days_within(&peaks.kept[i], model, days)
        if within.last >= within.first:
            due, chance = True, chance_if_real(&peaks.kept[i], &within) * within.odds / (1 + within.odds)
            if chance > best:
                best, likeliest = chance, within
    if has_count:
        if <unsigned>peaks.n_counts % JUDGE_STAYS == 0:
            choose_judge(peaks, tracks, k)
            for i in range(N_CLASSES // SEAT_LANES):
                note_judge(tracks[i], k)
        peaks.n_counts, peaks.since_surprise = peaks.n_counts + 1, peaks.since_surprise + 1
        judge = tracks[<unsigned>peaks.judge // SEAT_LANES]
        lane = k * SEAT_LANES + <unsigned>peaks.judge % SEAT_LANES
        surprising = surprised_lanes(judge.count.y, judge.prediction.m, judge.prediction.c) >> lane & 1
        if due or surprising:
            learn_peaks(peaks, judge, k, model, days, surprising)
    for i in range(N_CLASSES // SEAT_LANES if best > LEAST_CHANCE else 0):
        add_peak(tracks[i], seat_at(k), model, &likeliest, best)


cdef inline void watch_peaks(Track** tracks, const Model* model) noexcept nogil:
    """`tracks` has the same series under all classes. Most steps only need to be counted."""
    cdef const Track* track = tracks[0]
    cdef Seats watched = track.taken & ~track.waiting, exact = track.counted & ~track.count.at_least
    cdef unsigned surprised = 0
    cdef const Prediction* p
    cdef Peaks* peaks
    cdef int k
    for k in range(N_CLASSES // SEAT_LANES):
        p = &tracks[k].prediction
        surprised |= tracks[k].judges & surprised_lanes(track.count.y, p.m, p.c)
    for k in range(SEATS):
        peaks = <Peaks*>track.seats[k].peaks
        if not watched & seat_at(k):
            continue
        if peaks.n or surprised >> k * SEAT_LANES & 0xff or <unsigned>peaks.n_counts % JUDGE_STAYS == 0:
            attend(tracks, k, model, exact & seat_at(k))
        elif exact & seat_at(k):
            peaks.n_counts, peaks.since_surprise = peaks.n_counts + 1, peaks.since_surprise + 1
