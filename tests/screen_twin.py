"""The odds of a closure and of a peak, in plain Python, for a series with one cycle and no other effects."""

from collections import defaultdict
from math import log, sqrt
from statistics import NormalDist
from types import SimpleNamespace

# Of closures.pxd, and the prior odds of a slot in occasions.py.
LEAST_Q, Q_WEIGHT, KEEP, LEAST_ODDS, LIKELY = 0.02, 2, 0.99, 0.25, 0.5
EXCEPTIONS, EXCEPTION_KEEPS, SHORT_RUN, SLOT_ODDS = 0.2, 0.1, 1.5, 0.005
# Of peaks.pxd, and the prior odds of a step in a counted cycle.
SURPRISING, SIZE_VARIANCE, SIZE_CHANGE, SURPRISES, AMONG = 3, 1, 0.1, 0.5, 30
SKIPS, MOST_ODDS, LEAST_CHANCE, LEAST_GAIN, GIVEN_UP, PEAK_ODDS = 0.2, 50, 0.15, 0.2, 3, 3e-4


class Share:
    """A faded sum of values, and one of their weights."""

    total = weight = 0

    def add(self, value, weight=1):
        self.total, self.weight = KEEP * self.total + weight * value, KEEP * self.weight + weight


def chances_of_being_open(counts, period):
    """The first count is positive, and the series is never silent for a whole period."""
    runs, smallness, chances = defaultdict(float), 0, []
    unexplained, after_open, exceptions, was_open = Share(), Share(), Share(), set()
    for t, y in enumerate(counts):
        slot, overall = t % period, unexplained.total / (unexplained.weight + 1)
        q = max((after_open.total + Q_WEIGHT * overall) / (after_open.weight + Q_WEIGHT), LEAST_Q)
        odds = SLOT_ODDS / q ** runs[slot]
        belief = odds / (1 + odds) if odds > LEAST_ODDS else 0
        closed = belief * (1 - (exceptions.total + EXCEPTIONS) / (exceptions.weight + runs[slot] + 1))
        chances.append(1 - closed)
        if belief:
            exceptions.add(y > 0, belief)
        if slot in was_open:
            after_open.add(y == 0)
        was_open.discard(slot)
        if y == 0:
            runs[slot] += 1 - smallness
        elif belief and runs[slot] > SHORT_RUN:
            runs[slot] = min(EXCEPTION_KEEPS * runs[slot], 1)
        else:
            runs[slot] = 0
            was_open.add(slot)
        if y > 0 or closed <= LIKELY:
            unexplained.add(y == 0)
        if y > 0:
            smallness = (smallness + 1 / y**2) / 2
    return chances


def density(x, variance):
    return NormalDist(0, sqrt(variance)).pdf(x)


def foreseen_peaks(counts, means, dispersions, period):
    """Return the chance of a peak at each step after the first, or 0, and the log of its factor.

    The means and dispersions are the filter's without a peak. Surprises are more than three steps apart.
    """
    peaks, n_surprises, foreseen = {}, 0, []
    for t in range(1, len(counts)):
        y, m, c, peak = counts[t], means[t], dispersions[t], peaks.get(t % period)
        error, noise = log((y + 0.5) / (m + 0.5)), c + 1 / (y + 1)
        rate, large = (n_surprises + SURPRISES) / (t + AMONG), density(error, SIZE_VARIANCE + noise)
        without = (1 - rate) * density(error, c + 2 / (y + m + 1)) + rate * large
        surprising, shown = y > 0 and abs(y - m) > SURPRISING * sqrt((y + m) / 2 + c * y * m), False
        foreseen.append((0, 0))
        if peak:
            comes, believed = 1 - SKIPS / (peak.n_seen + 1), peak.odds > 1
            if (chance := comes * peak.odds / (1 + peak.odds)) > LEAST_CHANCE:
                foreseen[-1] = chance, peak.size
            spread = peak.variance + (SIZE_CHANGE * peak.size) ** 2 + noise
            came = comes * density(error - peak.size, spread)
            peak.odds = min(peak.odds * (came + (1 - comes) * without) / without, MOST_ODDS)
            if shown := came > without:
                gain = max(peak.variance / spread, LEAST_GAIN)
                peak.size += gain * (error - peak.size)
                peak.variance *= 1 - gain
                surprising = surprising and not believed
            elif peak.odds < GIVEN_UP * PEAK_ODDS:
                del peaks[t % period]
            peak.n_seen = peak.n_seen + 1 if shown else 0
        n_surprises += surprising
        if surprising and not shown:
            odds = PEAK_ODDS * large / without
            peaks[t % period] = SimpleNamespace(odds=odds, size=error, variance=noise, n_seen=1)
    return foreseen
