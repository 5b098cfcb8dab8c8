# The hidden intensity in each lane of a vector; docs/automatic.md states the model.
#
# Its log is L + F + the effects. The level L has the slope D, and the swing F has the wave W. The filter
# keeps their means and their covariances P, whose entries are LL, LD and so on.
from zmscd._core.auto.counts cimport Count, Outcome, Prediction
from zmscd._core.auto.floats cimport (
    every, exponential, floats, greatest, if_less, least, log_one_plus, square_root,
)
from zmscd._core.auto.parameters cimport Parameters
from zmscd._core.auto.rows cimport WAVE_VARIANCE_IN_MEAN
from zmscd._core.auto.seats cimport in_seats

cdef extern from *:
    # What single precision can hold: log m, v, and the share of v that one count may take away.
    const float LEAST_LOG "-12.f", MOST_LOG "39.f", LEAST_V "1e-7f", MOST_V "30.f", MOST_LEARNT "0.999f"
    const float NO_CEILING "60.f"  # a log above any mean's, whose exponential a float can hold
    const float WIDEST_LEVEL "3.f"  # LL at which the drift stops, so that a long gap leaves a usable level
    const float SMALL_COUNTS "4.f"  # are added below a relative miss, since theirs are large by chance
    const float MISS_WEIGHT "0.5f", HEAT_WEIGHT "0.4f"  # of the newest count in the two running means
    const float MOST_HEAT "3.f"  # standard deviations, so that one wild count is no run

cdef struct Intensity:
    floats L, D, F, W
    floats LL, LD, LF, LW, DD, DF, DW, FF, FW, WW
    floats miss, heat  # running means of the counts' relative and standardised errors
    floats ceiling  # of log m at an exposure of 1

cdef struct Effects:
    # What the seasons and covariates add to a step's log m, to its v and to its dispersion.
    floats mean, variance, noise
    floats peak  # roughly the factor by which the seasons raise the intensity, and at least 1

cdef struct Gain:
    # An error whose covariance with the log intensity is k moves by k·shift,
    # and loses the variance k²·information.
    floats shift, information
    floats miss, heat  # the count's relative and standardised error


cdef inline void start(
    Intensity* x, const Parameters* theta, floats log_mean, floats variance,
) noexcept nogil:
    """Start the level with this variance, so that the intensity has this mean."""
    x.LL, x.DD, x.FF, x.WW = variance, theta.slope_variance, theta.swing_variance, theta.wave_variance
    x.L, x.ceiling = log_mean - every(0.5) * (x.LL + x.FF), every(2 * MOST_LOG)


cdef inline void predict(
    const Intensity* x, const Parameters* theta, Effects effects, floats offset, Prediction* p,
) noexcept nogil:
    """m = exposure·exp(L + F + Var(L + F)/2 + effects),  v = Var(L + F + effects),
    c = v + (a + noise)·(1 + v) + φ/(m + 1).

    Waves add only so much variance to m, or the mean of a dying epidemic would rise with its uncertainty.
    """
    cdef floats swing = 2 * x.LF + x.FF
    cdef floats counted = least(swing, theta.swing_variance + every(<int>WAVE_VARIANCE_IN_MEAN))
    p.unbounded = x.L + x.F + every(0.5) * (x.LL + counted) + effects.mean
    cdef floats log_m = least(p.unbounded, x.ceiling) + offset
    p.m = exponential(least(greatest(log_m, every(LEAST_LOG)), every(MOST_LOG)))
    p.v = least(greatest(x.LL + swing + effects.variance, every(LEAST_V)), every(MOST_V))
    p.c = p.v + (theta.dispersion + effects.noise) * (1 + p.v) + theta.small_dispersion / (p.m + 1)
    p.odd, p.odd_c = theta.odd, p.c + theta.widening
    # A spike is no larger at a season's peak: an event that fills a street at night adds little at noon.
    cdef floats peak = if_less(every(0), theta.surge, effects.peak, every(1))
    cdef floats unit = p.m / (peak + theta.odd * theta.surge)
    p.usual_m, p.odd_m = unit * peak, unit * (peak + theta.surge)


cdef inline void find_gain(
    const Intensity* x, const Prediction* p, const Outcome* outcome, const Count* seen, floats from_f,
    Gain* gain,
) noexcept nogil:
    """score = (y − m)/(1 + c·m),  information = (y/(1 + c·y) + m/(1 + c·m))/2,
    shift = log(1 + v·score)/v + v·information/2.

    The score is averaged over the kinds of step, and an odd one informs by the ratio of the two variances.
    The shift takes m to m·(1 + v·score), which is exact for a gamma intensity.

    A lower bound y has the score s = y·f(y)/P(Y ≥ y), and the information s·(s − (y − m)/(1 + c·m)).
    """
    cdef floats count = seen.y / greatest(p.weight, every(1)), inverse = p.usual_share
    # A count above a mean that the ceiling has held down does not show that the state is too low.
    cdef floats trust = if_less(every(0), least(p.unbounded - x.ceiling, count - p.m), every(0), from_f)
    cdef floats usual = trust * outcome.usual, odd = (trust - usual) * p.odd_share
    cdef floats score = usual * inverse * (count - p.usual_m) + odd * (count - p.odd_m)
    cdef floats information = every(0.5) * (count / (1 + p.c * count) + p.usual_m * inverse)
    cdef floats s = outcome.usual_score, of_bound
    if seen.at_least:
        score = in_seats(seen.at_least, usual * s + (trust - usual) * outcome.odd_score, score)
        of_bound = greatest(s * (s - inverse * (count - p.usual_m)), every(0))
        information = in_seats(seen.at_least, of_bound, information)
        count = in_seats(seen.at_least, p.usual_m + s / inverse, count)  # its mean, given the bound
    information *= usual + odd * (1 + p.c * p.odd_m)
    gain.information = least(information, every(MOST_LEARNT) / greatest(p.v, x.LL + 2 * x.LF + x.FF))
    gain.shift = log_one_plus(greatest(p.v * score, every(-MOST_LEARNT))) * (1 / p.v)
    gain.shift += every(0.5) * p.v * gain.information
    gain.miss = from_f * (count - p.m) / (count + p.m + every(SMALL_COUNTS))
    cdef floats standardised = (count - p.m) * square_root(inverse / p.usual_m)
    gain.heat = from_f * least(greatest(standardised, every(-MOST_HEAT)), every(MOST_HEAT))


cdef inline void condition(Intensity* x, const Parameters* theta, const Gain* gain) noexcept nogil:
    """x ← x + k·shift,  P ← P − k·kᵀ·information,  where k has the states' covariances with L + F."""
    cdef floats L = x.LL + x.LF, D = x.LD + x.DF, F = x.LF + x.FF, W = x.LW + x.FW
    cdef floats shift = gain.shift, i = gain.information
    x.L, x.D, x.F, x.W = x.L + L * shift, x.D + D * shift, x.F + F * shift, x.W + W * shift
    x.LL, x.DD = greatest(x.LL - L * i * L, every(0)), greatest(x.DD - D * i * D, every(0))
    x.FF, x.WW = greatest(x.FF - F * i * F, every(0)), greatest(x.WW - W * i * W, every(0))
    x.LD, x.LF, x.LW = x.LD - L * i * D, x.LF - L * i * F, x.LW - L * i * W
    x.DF, x.DW, x.FW = x.DF - D * i * F, x.DW - D * i * W, x.FW - F * i * W
    # Two misses in a row on the same side suggest that the level has jumped.
    cdef floats run = greatest(gain.miss * x.miss, every(0))
    widen_level(x, theta.alertness * run * run)
    x.miss += every(MISS_WEIGHT) * (gain.miss - x.miss)
    x.heat += every(HEAT_WEIGHT) * gain.heat


cdef inline void widen_level(Intensity* x, floats variance) noexcept nogil:
    """The intensity keeps its mean."""
    x.L, x.LL = x.L - every(0.5) * variance, x.LL + variance


cdef inline floats unless_widest(const Intensity* x, floats variance) noexcept nogil:
    return if_less(x.LL, every(WIDEST_LEVEL), variance, every(0))


cdef inline void move(Intensity* x, const Parameters* theta) noexcept nogil:
    """L ← L + D + noise,  D ← δ·D + noise,  F ← ρ·F + W + noise,  W ← ψ·W + noise.

    A run of errors on one side raises all noises but the swing's. The level's uncertainty does not raise
    its mean, but that of the swing does.
    """
    cdef floats delta = theta.damping, rho = theta.persistence, psi = theta.momentum
    cdef floats agitated = 1 + theta.agitation * x.heat * x.heat
    widen_level(x, 2 * x.LD + x.DD + unless_widest(x, agitated * theta.drift))
    x.L, x.D = x.L + x.D, delta * x.D
    x.F, x.W = rho * x.F + x.W, psi * x.W
    x.LD = delta * (x.LD + x.DD)
    x.DD = delta * delta * x.DD + (1 - delta * delta) * agitated * theta.slope_variance
    x.LF, x.LW = rho * (x.LF + x.DF) + (x.LW + x.DW), psi * (x.LW + x.DW)
    x.DF, x.DW = delta * (rho * x.DF + x.DW), delta * psi * x.DW
    x.FF = rho * (rho * x.FF + 2 * x.FW) + x.WW + (1 - rho * rho) * theta.swing_variance
    x.FW = psi * (rho * x.FW + x.WW)
    x.WW = psi * psi * x.WW + (1 - psi * psi) * agitated * theta.wave_variance
    x.heat *= every(1 - HEAT_WEIGHT)


cdef inline void follow_panel(Intensity* x, floats sharing, floats foreseen, floats variance) noexcept nogil:
    """L ← L + β·Δg, where Δg is the step of the shared intensity. It is not known yet, but forecast."""
    x.L += sharing * foreseen
    x.LL += sharing * sharing * variance


cdef inline void see_panel(
    Intensity* x, floats sharing, float surprise, float variance, Gain* gain,
) noexcept nogil:
    """Now Δg is known. Take its error out of the level, and out of what the count says of the series' own."""
    cdef floats moved = sharing * every(surprise), known = sharing * sharing * every(variance)
    cdef floats factor = 1 / greatest(1 - gain.information * known, every(1 - MOST_LEARNT))
    x.L, x.LL = x.L + moved, greatest(x.LL - known, every(0))
    gain.shift, gain.information = (gain.shift - gain.information * moved) * factor, gain.information * factor
