"""AutoZM's filter for one series and one class, in doubles, with matrices and scipy.stats."""

import copy
from types import SimpleNamespace

import numpy as np
from scipy import stats

LOADS = np.array([1.0, 0.0, 1.0])  # of the log intensity on the level, the slope and the swing


def negative_binomial(y, mean, dispersion):
    return stats.nbinom.pmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))


class Prediction:
    """The distribution of the next count."""

    def __init__(self, state, effect, variance, offset, noise, seasonal):
        c, effect = state.traits, effect + np.log1p(noise) / 2
        self.m = np.exp(np.clip(min(LOADS @ state.x + effect, state.ceiling) + offset, -12, 39))
        self.capped = LOADS @ state.x + effect > state.ceiling
        self.v = np.clip(LOADS @ state.P @ LOADS + variance, 1e-7, 30)
        self.c = self.v + (c.dispersion + noise) * (1 + self.v) + c.small_dispersion / (self.m + 1)
        self.odd, self.odd_c = c.odd, self.c + c.widening
        rise = max(seasonal, 0) * (c.surge > 0)
        surge = c.surge / (1 + rise + rise**2)
        self.usual_m, self.odd_m = self.m / (1 + c.odd * surge) * np.array([1, 1 + surge])
        self.on, self.deflation = state.on, state.deflation
        self.omega = (c.omega * c.omega_weight + state.excess) / (
            c.omega_weight + state.excess + state.ordinary
        )
        self.f0 = self.f(0)
        self.undeflated_zero = self.omega + (1 - self.omega) * self.f0
        self.zero = self.deflation * self.undeflated_zero
        self.weight = (1 - self.zero) / (1 - self.f0)  # the paper's 1 − ω
        self.mean = self.on * self.weight * self.m

    def usual(self, y):
        return (1 - self.odd) * negative_binomial(y, self.usual_m, self.c)

    def f(self, y):
        return self.usual(y) + self.odd * negative_binomial(y, self.odd_m, self.odd_c)

    def pmf(self, y):
        return np.where(y == 0, 1 - self.on + self.on * self.zero, self.on * self.weight * self.f(y))

    def score(self, y):
        return max(np.log(max(self.pmf(y), 1e-300)), -50)


class State:
    """Level, slope and swing with their covariances, the effects with their variances, and the zeros."""

    def __init__(self, traits, effects, variances, reach):
        self.traits, self.reach = traits, reach
        self.x, self.P = np.zeros(3), np.diag([0, traits.slope_variance, traits.swing_variance])
        self.effects, self.variances = effects.copy(), variances.copy()
        self.on, self.spell, self.deflation, self.ceiling, self.miss = 1.0, 0.0, 1.0, np.inf, 0.0
        self.excess = self.ordinary = self.n_counts = 0
        self.forget_zeros()

    def forget_zeros(self):
        self.zeros = self.expected_zeros = self.zeros_variance = 0.0
        self.had_zero, self.deflation = False, 1.0

    def predict(self, design, offset, noise=0, seasonal=0):
        return Prediction(self, design @ self.effects, design**2 @ self.variances, offset, noise, seasonal)

    def learn_zeros(self, p, y):
        """Return the chance that the count came from f."""
        from_f, self.on = 1.0, 1.0
        if y == 0:
            from_f, self.on = p.on * min(p.zero, p.weight * p.f0) / p.pmf(0), p.on * p.zero / p.pmf(0)
            self.excess, self.zeros, self.had_zero = (
                self.excess + self.on - from_f,
                self.zeros + self.on,
                True,
            )
        keep = 1 - self.traits.forgetting
        self.excess, self.ordinary, self.zeros = keep * np.array(
            [self.excess, self.ordinary + from_f, self.zeros]
        )
        expected, keep = (self.on * p.f0, keep) if self.had_zero else (p.undeflated_zero, 1)
        self.expected_zeros = (self.expected_zeros + expected) * keep
        self.zeros_variance = (self.zeros_variance + expected * (1 - p.f0)) * keep**2
        shortfall = max(self.expected_zeros - self.zeros, 0)
        belief = shortfall**2 / (shortfall**2 + 4 * self.zeros_variance + 1e-9)
        ratio = 1 - belief * shortfall / (self.expected_zeros + self.traits.deflation_weight)
        self.deflation = max(ratio if self.had_zero else min(ratio, 50 / (50 + shortfall**4)), 1e-3)
        return from_f

    def learn(self, p, y, design, n_covariates=0):
        from_f, count = self.learn_zeros(p, y), y / max(p.weight, 1)
        means, dispersions = np.array([[p.usual_m, p.odd_m], [p.c, p.odd_c]])
        kinds = np.array([p.usual(y), p.f(y) - p.usual(y)]) / p.f(y)
        weights = from_f * (not (p.capped and count > p.m)) * kinds / (1 + dispersions * means)
        score, trust = weights @ (count - means), weights @ (1 + p.c * means)
        shift = np.log1p(max(p.v * score, -0.9999)) / p.v
        information = trust * (count / (1 + p.c * count) + p.usual_m / (1 + p.c * p.usual_m)) / 2
        k, steepest = self.P @ LOADS, 1 - self.traits.damping
        self.x, self.P = self.x + k * shift, self.P - information * np.outer(k, k)
        self.x += (np.log1p(max(k[0] * score, -0.9999)) - k[0] * shift) * np.array([1, 0, -1])
        self.x[1] = np.clip(self.x[1], -3 * steepest, steepest)
        np.fill_diagonal(self.P, np.maximum(self.P.diagonal(), 0))
        miss = from_f * (count - p.m) / (count + p.m + 4)
        self.P[0, 0] += self.traits.alertness * max(miss * self.miss, 0) ** 2
        self.miss = (miss + self.miss) / 2
        k = design * self.variances
        own = np.where(np.arange(len(k)) < len(k) - n_covariates, p.v, np.maximum(k * design, 1e-7))
        shift = np.log1p(np.maximum(own * score, -0.9999)) / own
        self.effects, self.variances = self.effects + k * shift, self.variances - k**2 * information

    def move(self):
        c = self.traits
        step = np.array([[1, 1, 0], [0, c.damping, 0], [0, 0, c.persistence]])
        noise = [c.drift * (self.P[0, 0] < 3), c.slope_variance, c.swing_variance] * (
            1 - np.array([0, c.damping, c.persistence]) ** 2
        )
        self.x[2] -= self.P[0, 2] + (self.P[2, 2] - c.swing_variance) / 2  # from a log mean to a mean log
        self.x, self.P = step @ self.x, step @ self.P @ step.T + np.diag(noise)
        self.x[2] += self.P[0, 2] + (self.P[2, 2] - c.swing_variance) / 2

    def switch(self):
        c = self.traits
        resume = c.resume / (1 + c.resume * self.spell) / (1 + 2 * self.spell / self.reach) ** 2
        leave = c.leave * self.deflation / (1 if self.had_zero else 1 + 10 * c.leave * self.n_counts)
        stays, leaves = (1 - self.on) * (1 - resume), self.on * leave
        self.spell, self.on = (self.spell + 1) * stays / (stays + leaves + 1e-30), 1 - stays - leaves


class Twin:
    """Filters series ``i`` of ``steps`` under class ``j``, and keeps each step's prediction and the score."""

    def __init__(self, classes, j, steps, i, keep, far=0):
        traits = SimpleNamespace(**{name: values[j] for name, values in classes.named.items()})
        predictors, n_covariates = classes.predictors, len(classes.predictors.scales)
        self.prior = np.concatenate(
            [
                np.full(predictors.n_slots, traits.season_variance),
                traits.wave_variance / predictors.wave_numbers**2,
                np.full(predictors.n_loadings, traits.loading_variance),
                np.full(n_covariates, traits.coefficient_variance),
            ]
        )
        effects = np.append(np.zeros(len(self.prior) - len(classes.slopes)), classes.slopes)
        self.now = State(traits, effects, self.prior, classes.reach)
        self.stale, self.n_waves = copy.deepcopy(self.now), len(predictors.wave_numbers)
        self.n_slots, self.keep, self.far, self.centres = (
            predictors.n_slots,
            keep,
            far,
            np.zeros(n_covariates),
        )
        self.score, self.n_leading_zeros, self.n_unseen, self.predictions = 0.0, 0, 0, []
        self.until_renewal = (steps.lengths[i] + steps.staggers[i]) % classes.reach
        self.until_far = steps.staggers[i] % 2
        for t in range(steps.lengths[i]):
            entry, row = steps.starts[i] + t, steps.first_rows[i] + t
            seasons = (steps.slots[row], steps.terms[row]) if predictors.cycles else ([], [])
            covariates = steps.covariates[entry].astype(float) if n_covariates else np.empty(0)
            offset = 0 if steps.log_exposure is None else steps.log_exposure[entry]
            self.step(steps.counts[entry], offset, *seasons, covariates)

    def design(self, slots, terms, covariates, widest):
        centred = np.clip(covariates - self.centres, -widest, widest)
        return np.concatenate([np.isin(np.arange(self.n_slots), slots), terms, centred]).astype(float)

    def noise_and_season(self, design):
        seasons, covariates = np.split(design * self.now.effects, [len(design) - len(self.centres)])
        return min(self.now.traits.fickleness * max(covariates.sum(), 0) ** 2, 2), seasons.sum()

    def step(self, y, offset, slots, terms, covariates):
        s, launched = self.now, self.now.n_counts > 0
        design = self.design(slots, terms, covariates, 30 if launched else 3)
        if not launched:
            s.x[0], s.P[0, 0] = s.traits.start_level, s.traits.start_variance
            if self.n_leading_zeros:
                s.ceiling, s.on = np.log(4) - offset, 0.1 / self.n_leading_zeros
        p = s.predict(design, offset, *self.noise_and_season(design))
        self.predictions.append(p)
        if not launched and y > 0:
            self.centres = covariates
            design = self.design(slots, terms, covariates, 3)
            p = self.launch(y, offset, design)
        if self.far:
            self.score_far(y, offset, design)
        if not (launched or y > 0):
            self.n_leading_zeros += y == 0
            return
        if np.isnan(y):
            self.n_unseen += 1
        else:
            if launched:
                self.score = self.score * self.keep + (1 - self.far) * p.score(y)
            self.take_in(y, offset, p, design, slots, covariates)
        if self.n_unseen > 4 * s.reach:
            s.x[1] = s.P[1] = s.P[:, 1] = 0
        else:
            s.switch()
        s.move()

    def launch(self, y, offset, design):
        s, c = self.now, self.now.traits
        s.x[0] = np.log(y) - offset - 0.7 * np.log1p(c.dispersion + c.odd * c.widening + c.swing_variance)
        s.P[0, 0], s.ceiling, s.on = 1, np.inf, 0.8
        for _ in range(min(self.n_leading_zeros, 40)):
            p = s.predict(0 * design, offset)
            self.score = self.score * self.keep + np.log(p.pmf(0))
            s.learn(p, 0, 0 * design)
            s.move()
        n_zeros = min(self.n_leading_zeros, 40)
        self.one_off = (1 - s.on) * 0.1 * n_zeros / (n_zeros + 8)
        s.x[0], s.on = s.x[0] - design @ s.effects, 1.0
        s.forget_zeros()
        p, s.ceiling = s.predict(design, offset, *self.noise_and_season(design)), np.log(3 * y + 3) - offset
        return p

    def take_in(self, y, offset, p, design, slots, covariates):
        s = self.now
        s.n_counts, self.n_unseen, s.ceiling = s.n_counts + 1, 0, max(s.ceiling, np.log(3 * y + 3) - offset)
        waves = slice(self.n_slots, self.n_slots + self.n_waves)
        lost = self.prior - s.variances
        s.learn(p, y, design, len(covariates))
        if s.n_counts == 1:
            s.on = 1 - self.one_off
        s.variances[slots] += s.traits.renewal * lost[slots]
        s.variances[waves] += 0.003 * lost[waves]
        s.variances = np.maximum(s.variances, 0)
        moved = (covariates - self.centres) / s.n_counts
        self.centres = self.centres + moved
        for each in (s, self.stale):
            each.x[0] += moved @ each.effects[len(design) - len(moved) :]

    def score_far(self, y, offset, design):
        """Every second count is also scored by a copy of the filter that is renewed once in a reach."""
        self.until_renewal, self.until_far, reach = self.until_renewal - 1, self.until_far - 1, self.now.reach
        if self.now.n_counts < 3 or self.until_renewal < 0:
            self.stale = copy.deepcopy(self.now)
        if self.until_renewal < 0:
            self.until_renewal, self.until_far = reach - 1, self.until_far + (reach % 2 == 0)
        if self.until_far < 0:
            self.until_far = 1
            if self.now.n_counts and not np.isnan(y):
                self.score += (
                    2 * self.far * self.stale.predict(design, offset, *self.noise_and_season(design)).score(y)
                )
        self.stale.move()
        self.stale.switch()
