"""AutoZM's filter for one series and one class, in doubles, with matrices and scipy.stats.

It follows the equations of docs/automatic.md, whose constants it names again. What the screen says of each
step is given, and there are no peaks: screen_twin.py has those.
"""

import copy
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

LOADS = np.array([1.0, 0, 1, 0])  # of the log intensity on the level, the slope, the swing and the wave
LEVEL = np.array([1.0, 0, 0, 0])
WAVE_VARIANCE_IN_MEAN, MOST_LOGNORMAL, WIDEST_LEVEL, REACHES_TRUSTED = 1, 1, 3, 4
CEILING_FACTOR, EXCESS_REACH, HARMONIC_RENEWAL, WORST_SCORE = 3, 10, 0.003, -50
WIDEST_WAVE = 2
MISS_WEIGHT, HEAT_WEIGHT, RECENT_WEIGHT, MOST_LEARNT = 0.5, 0.4, 0.5, 0.999
BIAS_MEMORY, TOLERATED, BELIEVED, HALF_AGAIN = 300, 0.7, 0.65, 2
NARROW_MEMORY, FIRST_DOUBT, MOST_NARROWED, WIDEST_POINTS, ROUNDING = 100, 2.5, 0.98, 9, 1 / 6
JUMP, FOLLOWED = 2, 2
QUADRATURE = np.polynomial.hermite_e.hermegauss(60)


def negative_binomial(y, mean, dispersion):
    """The textbook's formula, which is many times quicker than ``stats.nbinom``. A test compares the two."""
    k, r, odds = np.maximum(y, 0), 1 / dispersion, dispersion * mean
    log_ways = -special.betaln(k + 1, r) - np.log(k + r)
    return (k == y) * np.exp(log_ways + special.xlogy(k, odds) - (k + r) * np.log1p(odds))


def tail(y, mean, dispersion):
    """P(Y ≥ y). Where the chance of a success would round to 1, it is taken from that of a failure."""
    odds, r = dispersion * mean, 1 / dispersion
    return np.where(
        odds > 1, stats.nbinom.sf(y - 1, r, 1 / (1 + odds)), stats.beta.cdf(odds / (1 + odds), y, r)
    )


def slopes_of_log_tail(y, mean, dispersion):
    """Return the score and the information of a lower bound on the log mean, by central differences."""
    h = 1e-3 * np.minimum(np.sqrt(dispersion + 1 / mean), 1)
    low, middle, high = (
        np.log(np.maximum(tail(y, mean * np.exp(k * h), dispersion), 1e-300)) for k in (-1, 0, 1)
    )
    return (high - low) / (2 * h), (2 * middle - high - low) / h**2


def truncated_poisson(m):
    """Return the mean and the variance of a positive Poisson count."""
    mean = m / stats.poisson.sf(0, m)
    return mean, mean * (1 + m - mean)


def narrow_pmf(y, mean, variance):
    """A positive count with these moments: a normal variate rounded at random, or else a shifted one."""
    if variance > min(WIDEST_POINTS, mean - 1):
        shift = np.floor(max(mean - variance, 1))
        rest = mean - shift
        return negative_binomial(y - shift, rest, max(variance / rest - 1, 1e-6) / rest)
    errors = np.sqrt(max(variance - ROUNDING, 0)) * stats.norm.ppf((np.arange(500) + 0.5) / 500)
    return np.maximum(1 - np.abs(y[:, None] - mean - np.clip(errors, 1 - mean, mean - 1)), 0).mean(axis=1)


def mixture_pmf(y, predictions, weights):
    """A class's narrowed counts are replaced by one count with their mean and variance."""
    return weights @ [
        wide + (mass and mass * narrow_pmf(y, first / mass, second / mass - (first / mass) ** 2))
        for wide, (mass, first, second) in (each.forecast_pmf(y) for each in predictions)
    ]


def transition(theta):
    """Return the matrix of a step, and the variances of its noises in calm times."""
    rates = np.array([1, theta.damping, theta.persistence, theta.momentum])
    stationary = np.array([0, theta.slope_variance, theta.swing_variance, theta.wave_variance])
    return np.diag(rates) + np.diag([1, 0, 1], 1), stationary * (1 - rates**2) + theta.drift * LEVEL


class Prediction:
    """The distribution of the next count, with a gamma intensity."""

    def __init__(self, state, effect, variance, offset, noise, seasonal):
        theta, own = state.theta, LOADS @ state.P @ LOADS
        counted = min(own, state.P[0, 0] + theta.swing_variance + WAVE_VARIANCE_IN_MEAN)
        log_m = LOADS @ state.x + counted / 2 + effect + np.log1p(noise) / 2
        self.m, self.capped = (
            np.exp(np.clip(min(log_m, state.ceiling) + offset, -12, 39)),
            log_m > state.ceiling,
        )
        self.v = np.clip(own + variance, 1e-7, 30)
        self.from_waves = own - state.P[0, 0] - theta.swing_variance
        self.c = self.v + (theta.dispersion + noise) * (1 + self.v) + theta.small_dispersion / (self.m + 1)
        self.odd, self.odd_c = theta.odd, self.c + theta.widening
        rise = max(seasonal, 0) * (theta.surge > 0)
        surge = theta.surge / (1 + rise + rise**2)
        self.usual_m, self.odd_m = self.m / (1 + theta.odd * surge) * np.array([1, 1 + surge])
        self.on, self.deflation = state.on, state.deflation
        self.ceiling = np.exp(state.ceiling + offset)
        excess = min(state.excess, EXCESS_REACH * state.excess_intensity / self.m)
        self.omega = (theta.omega * theta.omega_weight + excess) / (
            theta.omega_weight + state.excess + state.ordinary
        )
        self.modify_zeros()

    def modify_zeros(self):
        self.f0 = self.f(0)
        self.undeflated_zero = self.omega + (1 - self.omega) * self.f0
        self.zero = self.deflation * self.undeflated_zero
        self.weight = (1 - self.zero) / (1 - self.f0)  # the paper's 1 − ω
        self.mean = self.on * self.weight * self.m

    def f(self, y):
        return self.kinds(np.expand_dims(y, -1), False).sum(axis=-1)

    def pmf(self, y):
        return np.where(y == 0, 1 - self.on + self.on * self.zero, self.on * self.weight * self.f(y))

    def kinds(self, y, at_least):
        """Return the chance under f of a usual and of an odd step with this count, or with no smaller one."""
        means, dispersions = np.array([[self.usual_m, self.odd_m], [self.c, self.odd_c]])
        return [1 - self.odd, self.odd] * (tail if at_least else negative_binomial)(y, means, dispersions)

    def score(self, y, at_least):
        discounts = [1, min(self.usual_m / self.odd_m, 1) ** 0.25]  # of a spike that is cut off
        chance = self.on * self.weight * self.kinds(y, True) @ discounts if at_least else self.pmf(y)
        return max(np.log(max(chance, 1e-300)), WORST_SCORE)

    def given(self, factor, variance):
        """Return the prediction given a factor of the intensity that had this relative variance."""
        other = copy.copy(self)
        other.usual_m, other.odd_m = factor * self.usual_m, factor * self.odd_m
        other.c, other.odd_c = (1 + np.array([self.c, self.odd_c])) / (1 + variance) - 1
        return other

    def as_forecast(self, unbiasing, narrowing, is_open):
        other = copy.copy(self)
        other.narrowing, other.open = narrowing, is_open
        other.v = min(self.v, max(self.v - max(self.from_waves - WIDEST_WAVE, 0), WIDEST_WAVE))
        other.c = (1 + self.c) * (1 + other.v) / (1 + self.v) - 1
        other.odd_c = other.c + self.odd_c - self.c
        other.modify_zeros()
        share = min(self.ceiling / (other.weight * other.m), unbiasing)
        other.m, other.usual_m, other.odd_m = share * np.array([other.m, other.usual_m, other.odd_m])
        other.modify_zeros()
        other.mean *= is_open
        return other

    def far_score(self, y, at_least):
        taken = min(self.v, MOST_LOGNORMAL) / 2
        factors = np.exp([-np.sqrt(taken), np.sqrt(taken)]) / np.cosh(np.sqrt(taken))
        nodes = [self.given(factor, taken / (1 + self.v - taken)) for factor in factors]
        for node in nodes:
            node.modify_zeros()
        return np.log(np.mean([np.exp(node.score(y, at_least)) for node in nodes]))

    def forecast_pmf(self, y):
        """The same with a log-normal intensity, by a fine quadrature.

        The narrowed counts are left out of it, and given apart as their sums of 1, y and y².
        """
        v = min(self.v, MOST_LOGNORMAL)
        v /= 1 + 30 * (1 - self.deflation) * negative_binomial(0, self.m, self.c)
        z, chances = QUADRATURE
        factors, node = np.exp(z * np.sqrt(v) - v / 2), self.given(1, v)

        def kind(k, chance, mean, dispersion):
            pmf = negative_binomial(np.expand_dims(k, -1), factors * mean, dispersion)
            return chance * pmf @ chances / chances.sum()

        kinds = (1 - self.odd, self.usual_m, node.c), (self.odd, self.odd_m, node.odd_c)
        mixed = copy.copy(self)
        mixed.f = lambda k: sum(kind(k, *each) for each in kinds)
        mixed.modify_zeros()
        share = (self.narrowing > 0) * MOST_NARROWED * np.clip(2 - self.usual_m * self.c, 0, 1)
        usual = kind(y, *kinds[0])
        narrowed = share * self.on * mixed.weight * usual * (y > 0)
        sums = narrowed @ y[:, None] ** np.arange(3)
        sums[2] -= sums[0] * self.narrowing * truncated_poisson(self.usual_m)[1]
        return self.open * (mixed.pmf(y) - narrowed) + (1 - self.open) * (y == 0), self.open * sums


class State:
    """Level, slope, swing and wave with their covariances, the effects, and the zeros."""

    def __init__(self, theta, effects, variances, reach):
        self.theta, self.reach, self.effects, self.variances = theta, reach, effects.copy(), variances.copy()
        self.on, self.spell, self.miss, self.heat = 1.0, 0.0, 0.0, 0.0
        self.excess = self.excess_intensity = self.ordinary = self.n_counts = 0
        self.sum_of_counts = self.sum_of_means = self.errors = self.poisson_errors = self.n_positive = 0
        self.start(0, 0)
        self.forget_zeros()

    def start(self, log_mean, variance):
        theta = self.theta
        self.P = np.diag([variance, theta.slope_variance, theta.swing_variance, theta.wave_variance])
        self.x, self.ceiling = LEVEL * (log_mean - LOADS @ self.P @ LOADS / 2), np.inf

    def forget_zeros(self):
        self.zeros = self.expected_zeros = self.zeros_variance = 0.0
        self.had_zero, self.deflation = False, 1.0

    def predict(self, design, novel, offset, noise=0, seasonal=0):
        """``novel`` is the part of the design that the level has not taken up."""
        return Prediction(self, design @ self.effects, novel**2 @ self.variances, offset, noise, seasonal)

    def learn_errors(self, p, y, at_least):
        """Sum up how far the means are too high, and how far the positive counts vary too little."""
        if at_least:
            means, dispersions = np.array([[p.usual_m, p.odd_m], [p.c, p.odd_c]])
            scores = slopes_of_log_tail(y, means, dispersions)[0]
            y = np.average(means + (1 + dispersions * means) * scores, weights=p.kinds(y, True))
        self.sum_of_counts += y - self.sum_of_counts / BIAS_MEMORY
        self.sum_of_means += p.mean - self.sum_of_means / BIAS_MEMORY
        if y > 0:
            mean = max(p.m / max(1 - p.f0, 1e-4), 1)
            poisson = mean * max(1 + p.m - mean, 0)
            self.errors += (
                min((y - mean) ** 2 + at_least * poisson, 9 * poisson + 1) - self.errors / NARROW_MEMORY
            )
            self.poisson_errors += poisson - self.poisson_errors / NARROW_MEMORY

    def unbiasing(self, n_unseen):
        share = (self.sum_of_counts + 1) / (self.sum_of_means + 1)
        share = np.interp(share, [0, BELIEVED, TOLERATED], [0, BELIEVED, 1])
        return max(np.average([share, share**2], weights=[HALF_AGAIN, n_unseen]), np.exp(-self.P[2, 2]))

    def narrowing(self):
        """The lack is believed from FIRST_DOUBT standard errors on, and in full at one more."""
        lack = max(1 - self.errors / (self.poisson_errors + 1e-6), 0)
        z = lack / np.sqrt(2) * np.sqrt(min(self.n_positive, self.poisson_errors, 2 * NARROW_MEMORY))
        return lack * np.interp(z**2, [FIRST_DOUBT**2, (FIRST_DOUBT + 1) ** 2], [0, 1])

    def learn_zeros(self, p, y):
        """Return the chance that the count came from f."""
        from_f, self.on = 1.0, 1.0
        if y == 0:
            from_f, self.on = p.on * min(p.zero, p.weight * p.f0) / p.pmf(0), p.on * p.zero / p.pmf(0)
            self.excess += self.on - from_f
            self.excess_intensity += (self.on - from_f) * p.m
            self.zeros, self.had_zero = self.zeros + self.on, True
        keep = 1 - self.theta.forgetting
        self.excess, self.excess_intensity, self.ordinary, self.zeros = keep * np.array(
            [self.excess, self.excess_intensity, self.ordinary + from_f, self.zeros]
        )
        expected, keep = (self.on * p.f0, keep) if self.had_zero else (p.undeflated_zero, 1)
        self.expected_zeros = (self.expected_zeros + expected) * keep
        self.zeros_variance = (self.zeros_variance + expected * (1 - p.f0)) * keep**2
        shortfall = max(self.expected_zeros - self.zeros, 0)
        belief = shortfall**2 / (shortfall**2 + 4 * self.zeros_variance + 1e-9)
        ratio = 1 - belief * shortfall / (self.expected_zeros + self.theta.deflation_weight)
        self.deflation = max(ratio if self.had_zero else min(ratio, 50 / (50 + shortfall**4)), 1e-3)
        return from_f

    def gain(self, p, y, at_least=False):
        """Take in whether the count is 0. Return its shift and information, and its two errors."""
        from_f, count = self.learn_zeros(p, y), y / max(p.weight, 1)
        means, dispersions = np.array([[p.usual_m, p.odd_m], [p.c, p.odd_c]])
        kinds = p.kinds(y, at_least)
        kinds /= kinds.sum()
        weights = from_f * (not (p.capped and count > p.m)) * kinds / (1 + dispersions * means)
        score, trust = weights @ (count - means), weights @ (1 + p.c * means)
        information = trust * (count / (1 + p.c * count) + p.usual_m / (1 + p.c * p.usual_m)) / 2
        if at_least:
            scores, informations = slopes_of_log_tail(y, means, dispersions)
            score, spread = weights @ ((1 + dispersions * means) * scores), 1 + p.c * p.usual_m
            # Deflation scales the bound down, in the information as it does in an exact count's score.
            information = trust * max(informations[0] + scores[0] * (y - count) / spread, 0)
            count = p.usual_m + spread * scores[0]  # its mean, given the bound
        information = min(information, MOST_LEARNT / max(p.v, LOADS @ self.P @ LOADS))
        shift = np.log1p(max(p.v * score, -MOST_LEARNT)) / p.v + p.v * information / 2
        standardised = np.clip((count - p.m) / np.sqrt(p.usual_m * (1 + p.c * p.usual_m)), -3, 3)
        return shift, information, from_f * (count - p.m) / (count + p.m + 4), from_f * standardised

    def condition(self, novel, shift, information, miss, heat):
        k = self.P @ LOADS
        self.x, self.P = self.x + k * shift, self.P - information * np.outer(k, k)
        np.fill_diagonal(self.P, np.maximum(self.P.diagonal(), 0))
        self.widen(self.theta.alertness * max(miss * self.miss, 0) ** 2)
        self.miss, self.heat = self.miss + MISS_WEIGHT * (miss - self.miss), self.heat + HEAT_WEIGHT * heat
        k = novel * self.variances
        self.effects = self.effects + k * (shift - novel * k * information / 2)
        self.variances = self.variances - k**2 * information

    def widen(self, variance):
        self.x[0], self.P[0, 0] = self.x[0] - variance / 2, self.P[0, 0] + variance

    def follow(self, move, variance):
        self.x[0] += self.theta.sharing * move
        self.P[0, 0] = max(self.P[0, 0] + self.theta.sharing**2 * variance, 0)

    def move(self):
        (step, noise), before = transition(self.theta), self.P[0, 0]
        agitated = 1 + self.theta.agitation * self.heat**2
        noise = noise * [agitated * (before < WIDEST_LEVEL), agitated, 1, agitated]
        self.x, self.P = step @ self.x, step @ self.P @ step.T + np.diag(noise)
        self.x[0] -= (self.P[0, 0] - before) / 2
        self.heat *= 1 - HEAT_WEIGHT

    def switch(self):
        theta = self.theta
        resume = theta.resume / (1 + theta.resume * self.spell) / (1 + 2 * self.spell / self.reach) ** 2
        leave = theta.leave * self.deflation / (1 if self.had_zero else 1 + 10 * theta.leave * self.n_counts)
        stays, leaves = (1 - self.on) * (1 - resume), self.on * leave
        self.spell, self.on = (self.spell + 1) * stays / (stays + leaves + 1e-30), 1 - stays - leaves


class Twin:
    """Filters series ``i`` of ``steps`` under class ``j``, and keeps each step's prediction and the score."""

    def __init__(self, classes, j, steps, i, keep, far=0):
        theta = SimpleNamespace(**{name: values[j] for name, values in classes.named.items()})
        predictors, n_covariates = classes.predictors, len(classes.predictors.covariates)
        self.prior = np.concatenate(
            [
                np.full(predictors.n_slots, theta.season_variance),
                theta.harmonic_variance / predictors.harmonics**2,
                np.full(predictors.n_loadings, theta.loading_variance),
                np.minimum(
                    classes.spreads * theta.coefficient_variance, predictors.covariates.most_variances
                ),
            ]
        )
        effects = np.append(np.zeros(len(self.prior) - len(classes.slopes)), classes.slopes)
        self.now = State(theta, effects, self.prior, classes.reach)
        self.stale, self.n_harmonics = copy.deepcopy(self.now), len(predictors.harmonics)
        self.n_slots, self.keep, self.far, self.centres = (
            predictors.n_slots,
            keep,
            far,
            np.zeros(n_covariates),
        )
        self.taken_up = np.zeros(len(self.prior))
        self.signs = np.append(np.zeros(len(self.prior) - n_covariates), steps.signs)
        self.score, self.n_leading_zeros, self.n_unseen, self.predictions = 0.0, 0, 0, []
        self.until_renewal = (steps.lengths[i] + steps.staggers[i]) % classes.reach
        self.until_scored, self.steps = steps.staggers[i] % 2, steps
        counts = steps.counts[steps.starts[i] :][: steps.lengths[i]]
        self.usual_root = np.nanmean(np.sqrt(counts + 1)) if far else 0
        self.recent = self.usual_root**2 - 1 if far else 0
        for t, y in enumerate(counts):
            entry, row = steps.starts[i] + t, steps.first_rows[i] + t
            seasons = (steps.slots[row], steps.terms[row]) if predictors.cycles else ([], [])
            covariates = steps.covariates[entry].astype(float) if n_covariates else np.empty(0)
            self.at_least = steps.censored is not None and bool(steps.censored[entry])
            self.jumps, self.open = steps.marks[entry] == JUMP, float(steps.open[entry])
            self.step(
                y, 0 if steps.log_exposure is None else steps.log_exposure[entry], row, *seasons, covariates
            )

    def design(self, slots, terms, covariates, widest):
        centred = np.clip(covariates - self.centres, -widest, widest)
        return np.concatenate([np.isin(np.arange(self.n_slots), slots), terms, centred]).astype(float)

    def noise_and_season(self, design):
        seasons, covariates = np.split(design * self.now.effects, [len(design) - len(self.centres)])
        theta, boost = self.now.theta, max(covariates.sum(), 0)
        return min(theta.effect_noise * boost**2 + theta.small_effect_noise * boost, 2), seasons.sum()

    def predict(self, state, design, offset):
        return state.predict(design, design - self.taken_up, offset, *self.noise_and_season(design))

    def weight(self):
        return np.sqrt(self.recent + 1) / self.usual_root

    def follow_panel(self, row):
        """Return the surprise in the shared step and its variance, or zeros if the panel will not show it."""
        s = self.now
        if self.steps.course is None:
            return 0, 0
        foreseen, variance, surprise, age = self.steps.course[row].astype(float)
        if age > self.n_unseen:
            s.widen(s.theta.sharing**2 * self.steps.usual_variance * (s.P[0, 0] < WIDEST_LEVEL))
            return 0, 0
        s.follow(foreseen, variance)
        return (0, 0) if np.isnan(surprise) else (surprise, variance)

    def step(self, y, offset, row, slots, terms, covariates):
        s, launched = self.now, self.now.n_counts > 0
        design = self.design(slots, terms, covariates, 30 if launched else 3)
        surprise, variance = self.follow_panel(row) if launched else (0, 0)
        if not launched:
            s.start(s.theta.start_level, s.theta.start_variance)
            if self.n_leading_zeros:
                s.ceiling, s.on = np.log(4) - offset, 0.1 / self.n_leading_zeros
        p = self.predict(s, design, offset)
        self.predictions.append(p.as_forecast(s.unbiasing(self.n_unseen), s.narrowing(), self.open))
        if launched and self.jumps:
            p, surprise, variance = self.start_again(y, offset, design), 0, 0
        if not launched and y > 0:
            self.centres = covariates
            design = self.design(slots, terms, covariates, 3)
            p = self.launch(y, offset, design)
        if self.far:
            self.score_far(y, offset, row, design)
        if not (launched or y > 0):
            self.n_leading_zeros += y == 0
            return
        if np.isnan(y):
            self.n_unseen += 1
            s.follow(surprise, -variance)
        else:
            if launched:
                self.score = self.score * self.keep + (1 - self.far) * self.weight() * p.score(
                    y, self.at_least
                )
            s.learn_errors(p, y, self.at_least)
            shift, information, *errors = s.gain(p, y, self.at_least)
            # The count is a normal measurement, from which the shared step is taken out once it is known.
            left = max(1 - information * s.theta.sharing**2 * variance, 1 - MOST_LEARNT)
            gain = (shift - information * s.theta.sharing * surprise) / left, information / left, *errors
            s.follow(surprise, -variance)
            self.take_in(y, offset, gain, design, slots, covariates)
        if self.n_unseen > REACHES_TRUSTED * s.reach:
            s.x[1] = s.P[1] = s.P[:, 1] = 0
        else:
            s.switch()
        s.move()

    def launch(self, y, offset, design):
        s, theta, n_zeros = self.now, self.now.theta, min(self.n_leading_zeros, 40)
        spread = theta.dispersion + theta.odd * theta.widening + theta.swing_variance
        s.start(np.log(y) - offset - 0.7 * np.log1p(spread), 1)
        s.on = 0.8
        for _ in range(n_zeros):
            s.P[3, 3] = 0
            p = s.predict(0 * design, 0 * design, offset)
            self.score = self.score * self.keep + np.log(p.pmf(0))
            s.condition(0 * design, *s.gain(p, 0))
            s.move()
        self.one_off = (1 - s.on) * 0.1 * n_zeros / (n_zeros + 8)
        s.x[0], s.P[3, 3], s.heat, s.on = s.x[0] - design @ s.effects, theta.wave_variance, 0, 1.0
        s.forget_zeros()
        p = self.predict(s, design, offset)
        s.ceiling = np.log(CEILING_FACTOR * (y + 1)) - offset
        return p

    def start_again(self, y, offset, design):
        s, p = self.now, self.predict(self.now, design, offset)
        if not 1 / FOLLOWED <= y / p.m <= FOLLOWED:
            premium = np.log1p(self.noise_and_season(design)[0]) / 2
            s.start(np.log(y) - offset - design @ s.effects - premium, 1)
            s.miss = s.heat = 0
        s.ceiling, s.sum_of_counts, s.sum_of_means, self.until_renewal = np.inf, 0, 0, 0
        p = self.predict(s, design, offset)
        s.ceiling = np.log(CEILING_FACTOR * (y + 1)) - offset
        return p

    def take_in(self, y, offset, gain, design, slots, covariates):
        s = self.now
        s.n_counts, s.n_positive, self.n_unseen = s.n_counts + 1, s.n_positive + (y > 0), 0
        s.ceiling = max(s.ceiling, np.log(CEILING_FACTOR * (y + 1)) - offset)
        self.recent += RECENT_WEIGHT * (y - self.recent)
        self.usual_root += 0 if self.far else (np.sqrt(y + 1) - self.usual_root) / s.n_counts
        harmonics, lost = slice(self.n_slots, self.n_slots + self.n_harmonics), self.prior - s.variances
        # A unit of error in this count's log moves the next step's level and swing by `followed`.
        novel, before = design - self.taken_up, s.effects
        followed = np.clip([1, 0, s.theta.persistence, 0] @ s.P @ LOADS * gain[1], 0, 1)
        s.condition(novel, *gain)
        s.effects = np.where(self.signs * s.effects < 0, 0, s.effects)
        s.x[0] -= self.taken_up @ (s.effects - before)
        if s.n_counts == 1:
            s.on = 1 - self.one_off
        s.variances[slots] += s.theta.renewal * lost[slots]
        s.variances[harmonics] += HARMONIC_RENEWAL * lost[harmonics]
        s.variances = np.maximum(s.variances, 0)
        moved = (covariates - self.centres) / s.n_counts
        self.centres = self.centres + moved
        own = slice(len(design) - len(moved), None)
        self.taken_up[own] += followed * novel[own] - moved
        for each in (s, self.stale):
            each.x[0] += moved @ each.effects[own]

    def score_far(self, y, offset, row, design):
        """Every second count is also scored by a copy of the filter that is renewed once in a reach."""
        self.until_renewal, self.until_scored, reach = (
            self.until_renewal - 1,
            self.until_scored - 1,
            self.now.reach,
        )
        if self.now.n_counts < 3 or self.until_renewal < 0:
            self.stale, self.stale_weight, self.origin = copy.deepcopy(self.now), self.weight(), row
        elif self.steps.far_course is not None:
            self.stale.follow(*self.steps.far_course[self.origin, row - self.origin].astype(float))
        if self.until_renewal < 0:
            self.until_renewal, self.until_scored = reach - 1, self.until_scored + (reach % 2 == 0)
        if self.until_scored < 0:
            self.until_scored = 1
            if self.now.n_counts and not np.isnan(y):
                p = self.predict(self.stale, design, offset)
                self.score += 2 * self.far * self.stale_weight * p.far_score(y, self.at_least)
        self.stale.move()
        self.stale.switch()
