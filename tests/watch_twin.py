"""The alarms of one young series in plain NumPy, with whole matrices and SciPy's distributions.

It has no slots and no covariates, and does not accept a new level.
"""

import numpy as np
from scipy import stats

DELAY, MEMORY, YEAR = 13, 320, 52.1775
WEIGHTS = np.array([1, 0.75, *(0.2 * 0.6 ** np.arange(400))])


def count_law(mean, d):
    return stats.nbinom(mean / d, 1 / (1 + d)) if d > 1e-9 else stats.poisson(mean)


class Twin:
    def __init__(self):
        self.theta, self.at, self.n_learnt = np.zeros(10), -1, 0
        self.covariance = np.diag([0, 0.015, *np.repeat(0.25 / np.arange(1, 5) ** 3, 2)])
        self.drift = 0.001 / 52
        self.squares = self.weight = self.products = self.norm = self.faded = 0.0

    def terms(self, step):
        angles = 2 * np.pi * np.arange(1, 5) * step / YEAR
        return np.array(
            [1, (step - self.at) / 52, *np.column_stack([np.cos(angles), np.sin(angles)]).ravel()]
        )

    def dispersion(self, mean):
        return max((self.squares + 0.75) / (self.weight + 0.5) * (1.03 + 1.1 * 0.02 * mean) - 1, 0)

    def persistence(self):
        by_chance = 1.1 / np.sqrt((1 - 0.55**2) * (self.n_learnt + 1))
        return max(1, 1 + 1.1 * self.products / (self.norm + 1) - by_chance)

    def look(self, step, exposure):
        x = self.terms(step)
        return exposure * np.exp(x @ self.theta), x @ self.covariance @ x + (step - self.at) * self.drift

    def move_on(self):
        move = np.eye(10)
        move[0, 1], self.at = 1 / 52, self.at + 1
        self.theta = move @ self.theta
        self.covariance = move @ self.covariance @ move.T + np.diag([self.drift, 1e-5 / 52, *[0] * 8])

    def learn(self, y, exposure):
        def tamed(d):
            return min(y, mean + 5 * (np.sqrt(mean * (1 + d)) + 1 + d))

        if not self.n_learnt:
            self.theta[0] = np.log((y + 0.5) / exposure)
            self.covariance[0, 0] += 2
        (mean, v), keep = self.look(self.at, exposure), 1 - 1 / MEMORY
        d, factor = self.dispersion(mean), self.persistence()
        rho = min((factor - 1) / (0.55 * (factor + 1)), 0.85)
        noise = (1 + d) * (1 + rho) / (1 - rho)
        if self.n_learnt:
            error, weight = (tamed(d) - mean) / np.sqrt(1 + v * mean / (1 + d)), mean / (mean + (1 + d) / 2)
            residual = error * np.sqrt(weight / (mean * (1 + d)))
            self.squares = keep * self.squares + weight * error**2 / (mean * (1 + 0.02 * mean))
            self.weight, self.norm = keep * self.weight + weight, keep * self.norm + residual**2
            self.products = keep * self.products + residual * self.faded
            self.faded = 0.55 * self.faded + residual
        # The gamma prior with the shape 1/v meets a Poisson count that is worth 1/noise.
        ratio = (1 / v + tamed(d + v * mean) / noise) / (1 / v + mean / noise)
        after, gains = 1 / (1 / v + ratio * mean / noise), self.covariance @ self.terms(self.at)
        self.theta = self.theta + gains * np.log(ratio) / v
        self.covariance = self.covariance - np.outer(gains, gains) * (1 - after / v) / v
        self.n_learnt += 1


def judge(counts, exposure, rate):
    """Return the expected count, the threshold and p of each step."""
    twin, scores, sums = Twin(), [], np.zeros(len(counts))
    verdicts, kept = np.full((len(counts), 3), np.nan), ~np.isnan(counts)
    judged, lean, leaning = [], 0.0, 0
    for t, y in enumerate(counts):
        z = 0
        if not np.isnan(y) and twin.n_learnt >= 3:
            mean, v = twin.look(t, exposure[t])
            d = twin.dispersion(mean) + v * mean
            law, possible, shared = (
                count_law(mean, d),
                np.arange(max(y + 1, 40 * mean + 40)),
                v * mean / (1 + d),
            )
            each = np.maximum(stats.norm.isf(law.sf(possible) + law.pmf(possible) / 2), -5)
            factor = twin.persistence()
            part = (1 - shared) / np.sqrt(factor)
            weights = np.append(1, part * WEIGHTS[1:])
            own = weights @ weights + part * (factor - 1) * WEIGHTS @ WEIGHTS
            spread = np.sqrt((1 - shared) * own + shared * weights.sum() ** 2)
            evidence = each / spread + min(weights[1 : t + 1] @ np.clip(scores[::-1], -3, 3) / spread, 2)
            chances = stats.t.sf(evidence, twin.n_learnt + 2)
            z, sums[t] = each[int(y)], evidence[int(y)]
            verdicts[t] = (
                mean,
                np.argmax(chances <= rate) if chances.min() <= rate else np.nan,
                chances[int(y)],
            )
            judged.append(t)
            run = judged[len(judged) - np.append(sums[judged][::-1] * np.sign(sums[t]) > 1, False).argmin() :]
            before, lean = lean, lean + (np.clip(z, -1, 1) - lean) / 7
            leaning = leaning + 1 if lean * before > 0 and abs(lean) > 0.15 else 0
            if run and np.abs(sums[run]).max() > 3:
                kept[t + 1 - len(run) : t + 1] = False
            elif leaning >= 2 * DELAY:
                twin.covariance[0, 0] += (2 * lean / DELAY) ** 2 * min((1 + d) / mean, 1)
        scores.append(z)
        for _ in range(t - twin.at - min(DELAY - 1, twin.n_learnt // 4)):
            twin.move_on()
            if kept[twin.at]:
                twin.learn(counts[twin.at], exposure[twin.at])
    return verdicts
