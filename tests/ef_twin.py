"""The estimating functions in plain NumPy: brute-force sums, SciPy's laws and numerical derivatives."""

from functools import cache, cached_property
from types import MappingProxyType

import numpy as np
from scipy import stats
from scipy.special import gammaln

from zmscd._core.codes import Process
from zmscd.families import GeneralizedPoisson, PoissonInverseGaussian, PoissonLindley

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def intensity_law(process, theta):
    """The law of u/μ, and the lag-one correlation."""
    rho, shape, q = theta[[2, 3, 5]]
    if process == Process.LOGNORMAL:
        return stats.lognorm(shape**0.5, scale=np.exp(-shape / 2)), np.expm1(rho * shape) / np.expm1(shape)
    p = 1 / shape
    if process == Process.INVERSE_GAMMA:
        return stats.invgamma(p + 2, scale=p + 1), rho
    if process != Process.GAMMA_PAR:
        return stats.gamma(p, scale=shape), rho
    law = stats.gengamma(p, 1 / q, scale=np.exp(gammaln(p) - gammaln(p + q)))
    product = gammaln(p + q + rho * q) + gammaln(p) - gammaln(p + rho * q) - gammaln(p + q)
    return law, np.expm1(product) / law.var()


class Twin:
    def __init__(self, process, c, theta):
        self.c, self.theta = c, theta
        self.law, self.r = intensity_law(process, theta)
        self.cv2 = self.law.var()
        self.integrand, self.density = cache(self.integrand), cache(self.density)

    @cached_property
    def ends(self):
        return np.log([max(self.law.ppf(1e-13), 1e-60), self.law.isf(1e-15)])

    def density(self, *kinks):
        """Nodes of u/μ and their probabilities. The kinks are logs of values at which a panel must end."""
        edges = np.sort(np.append(np.linspace(*self.ends, 250), np.clip(kinks, *self.ends)))
        half = np.diff(edges)[:, None] / 2
        ratio = np.exp(edges[:-1, None] + half * (NODES + 1)).ravel()
        return ratio, (half * WEIGHTS).ravel() * ratio * self.law.pdf(ratio)

    def integrand(self, mean):
        """Nodes λ, their probabilities, the dispersion d and the saturated 1 − ω."""
        omega, a = self.theta[[0, 4]]
        kinks = []
        if -np.inf < omega < 0:
            depth = np.log1p(-1 / omega)
            kink = depth if a == 0 else np.expm1(a * depth) / a if self.c else depth * a / np.log1p(a)
            kinks = [np.log(kink / mean)]
        ratio, mass = self.density(*kinks)
        lam = mean * ratio
        d = a * lam**self.c
        positive = -np.expm1(-lam * np.log1p(d) / d if a else -lam)
        return lam, mass, d, np.minimum(1 - omega, 1 / positive)

    def log_marginal(self, mean, k):
        lam, mass, d, w = self.integrand(mean)
        f = stats.nbinom.pmf(k, lam / d, 1 / (1 + d)) if self.theta[4] else stats.poisson.pmf(k, lam)
        if k:
            return np.log(mass @ (w * f))
        return np.log(mass @ np.maximum(1 - w + w * f, 0))

    def moments(self, mean):
        """m, B, V and E μ₄ − V², from the factorial moments of the count given λ."""
        lam, mass, d, w = self.integrand(mean)
        f1, f2, f3, f4 = w * np.cumprod([lam + j * d for j in range(4)], axis=0)
        second, third, fourth = f2 + f1, f3 + 3 * f2 + f1, f4 + 6 * f3 + 7 * f2 + f1
        m = mass @ f1
        B = mass @ (f1 * (lam / mean - 1)) / self.cv2**0.5
        V = mass @ second - m**2 - B**2
        return m, B, V, mass @ (fourth - 4 * f1 * third + 6 * f1**2 * second - 3 * f1**4) - V**2

    def run(self, y, scale):
        """Rows: h, J, Var(h²), log P(y), then the intensity's predicted and filtered mean and variance."""
        means = self.theta[1] * scale
        moments = {mean: self.moments(mean) for mean in set(means)}
        marginal = {
            cell: self.log_marginal(*cell) for cell in set(zip(means, y, strict=True)) if cell[1] >= 0
        }
        v, C, rows = 0, 1, []
        for mean, count in zip(means, y, strict=True):
            m, B, V, Q = moments[mean]
            v, C = self.r * v, self.r**2 * C + 1 - self.r**2
            h, P, variance = count - m - B * v, B**2 * C, mean**2 * self.cv2
            row = [h, P + V, Q + 4 * V * P + 2 * P**2, marginal.get((mean, count), np.nan)]
            row += [mean + v * variance**0.5, C * variance]
            if not np.isnan(count):
                v, C = v + C * B * h / (P + V), C - (C * B) ** 2 / (P + V)
            rows.append([*row, mean + v * variance**0.5, C * variance])
        return np.array(rows).T


class SummedTwin(Twin):
    """For the families beyond the negative binomial: every moment is a sum over a table of the pmf."""

    FAMILIES = MappingProxyType({2: GeneralizedPoisson, 3: PoissonInverseGaussian, 4: PoissonLindley})
    COUNTS = np.arange(250.0)

    @cached_property
    def ends(self):
        return np.log([self.law.ppf(1e-9), self.law.isf(1e-9)])

    def table(self, mean, counts):
        """Nodes λ, their probabilities, and the pmf at each."""
        family = self.FAMILIES[self.c]._from_values(self.theta[0], self.theta[4], 1)
        edges = np.log(mean) + np.linspace(*self.ends, 12)
        kinks = [family._saturation_point] if self.theta[0] < 0 else []
        kinks += [4 - 4 * np.sqrt(1 + self.theta[4])] if self.theta[4] < 0 else []
        edges = np.sort(np.append(edges, np.clip(np.log(kinks), edges[0], edges[-1])))
        half = np.diff(edges)[:, None] / 2
        lam = np.exp(edges[:-1, None] + half * (NODES + 1)).ravel()
        mass = (half * WEIGHTS).ravel() * lam / mean * self.law.pdf(lam / mean)
        return lam, mass, family.pmf(counts, lam[:, None])

    def log_marginal(self, mean, k):
        _, mass, pmf = self.table(mean, np.array([k]))
        return np.log(mass @ pmf[:, 0])

    def moments(self, mean):
        lam, mass, pmf = self.table(mean, self.COUNTS)
        first = pmf @ self.COUNTS
        m, B = mass @ first, mass @ (first * (lam / mean - 1)) / self.cv2**0.5
        V = mass @ pmf @ self.COUNTS**2 - m**2 - B**2
        return m, B, V, mass @ (pmf * (self.COUNTS - first[:, None]) ** 4).sum(axis=1) - V**2


def equations(process, c, theta, y, columns, log_exposure=None, covariates=None):
    """The score and information in the given columns of theta, with log μ for μ."""

    def run(row):
        log_scale = np.zeros(len(y)) if log_exposure is None else log_exposure
        if covariates is not None:
            log_scale = log_scale + covariates @ row[6:]
        return (Twin if c < 2 else SummedTwin)(process, c, row).run(y, np.exp(log_scale))[:4, ~np.isnan(y)]

    h, J, spread, _ = run(theta)
    slopes = []
    for column in columns:
        step = 1e-5 * np.eye(len(theta))[column] * (theta[1] if column == 1 else 1)
        slopes.append((run(theta + step) - run(theta - step)) / 2e-5)
    dh, dJ, _, marginal = np.transpose(slopes, (1, 0, 2))
    score = -dh @ (h / J) + dJ @ ((h**2 - J) / spread) + marginal.sum(axis=1)
    return score, dh / J @ dh.T + dJ / spread @ dJ.T + marginal @ marginal.T
