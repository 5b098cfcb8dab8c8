# Counts that vary less than Poisson counts, such as the occupied beds of a ward.
from zmscd._core.auto.counts cimport Count, Prediction
from zmscd._core.auto.floats cimport every, floats, greatest, if_less, least
from zmscd._core.auto.seats cimport in_seats

cdef extern from *:
    const float NARROW_MEMORY "100.f"  # counts
    const float FIRST_DOUBT "2.5f"  # standard errors from which a lack is believed, in full at 1 more

cdef struct Spread:  # faded sums over the positive counts
    floats errors  # squared
    floats poisson  # what they would be for Poisson counts


cdef inline void learn_spread(Spread* s, const Prediction* p, floats y, const Count* count) noexcept nogil:
    """No error counts for more than 9 Poisson variances, so that the first few are soon outweighed.

    A count that is only a lower bound has a variance of its own.
    """
    cdef floats mean = greatest(p.m / greatest(1 - p.f0, every(1e-4)), every(1))
    cdef floats poisson = mean * greatest(1 + p.m - mean, every(0)), keep = every(1 - 1 / NARROW_MEMORY)
    cdef floats error = (y - mean) * (y - mean) + in_seats(count.at_least, poisson, every(0))
    s.errors = if_less(every(0), count.y, keep * s.errors + least(error, 9 * poisson + 1), s.errors)
    s.poisson = if_less(every(0), count.y, keep * s.poisson + poisson, s.poisson)


cdef inline floats narrowing(const Spread* s, floats n_positive) noexcept nogil:
    """Return the share of the Poisson variance that the counts lack."""
    cdef floats lack = greatest(1 - s.errors / (s.poisson + every(1e-6)), every(0))
    cdef floats n = least(least(n_positive, s.poisson), every(2 * NARROW_MEMORY))
    cdef floats belief = (lack * lack * n * every(0.5) - every(FIRST_DOUBT ** 2)) / every(2 * FIRST_DOUBT + 1)
    return lack * least(greatest(belief, every(0)), every(1))
