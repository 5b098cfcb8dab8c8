"""The paper's filtering and estimation algorithm as its section 4 prints it, for many series at once.

This is here to show why the package departs from it; it is not a way to fit. Where the paper leaves a choice
open, this script chooses as follows:

- Step 3 solves for ω, μ and ρ with the filtered values of step 2, as the Maryland section describes.
- Its three equations have rank 2, so step 3 has a curve of solutions. The one next to the current values
  is taken, by Newton's method with a pseudo-inverse.
- A value outside the parameter space is pulled inside, where the paper drops the run or restarts it next to
  the truth.
- A run stops after 50 passes, or once σ² is below a millionth of μ².

Run alone, it shows the rank and what one pass does to σ² when everything starts at the truth.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from study import gar_model

COLLAPSED = 1e-6
MOST_PASSES = 50


def moment_start(y, dispersed):
    """Solve the factorial moments and the lag-1 correlation. The fourth moment picks a from a grid."""
    m1, m2, m3, m4 = (np.maximum(np.prod([y - j for j in range(k)], 0).mean(1), 1e-9) for k in (1, 2, 3, 4))
    a = np.linspace(0, 2, 41)[:, None] if dispersed else np.zeros((1, 1))
    second, third = m2 / m1 / (1 + a), m3 / m2 / (1 + 2 * a)  # (p + 1)/β and (p + 2)/β
    scale = np.clip(third - second, 0.02 * second, 0.95 * second)
    best = np.abs(m4 / m3 / (1 + 3 * a) - second - 2 * scale).argmin(axis=0)
    second, scale = (values[best, range(len(y))] for values in (second, scale))
    mu = second - scale
    omega, sigma2 = np.clip(1 - m1 / mu, -0.99, 0.99), mu * scale
    centred = y - m1[:, None]
    rho = (centred[:, 1:] * centred[:, :-1]).mean(axis=1) / ((1 - omega) ** 2 * sigma2)
    return np.array([omega, mu, np.clip(rho, 0.01, 0.99), sigma2, a[best, 0]])


def run_filter(y, theta, first):
    """Steps 1 and 2; y has a row a step. Return the filtered values, λ₀ first, and the printed weights."""
    omega, mu, rho, sigma2, a = theta
    keep, noise = 1 - omega, (1 - rho**2) * sigma2
    v = np.maximum(mu + (omega + a) * (sigma2 + mu**2), 1e-6)
    filtered, weights, variance = np.empty((len(y) + 1, y.shape[1])), np.empty(y.shape), noise
    filtered[0] = first
    for t, count in enumerate(y):
        P = keep * variance
        J = keep * (P + v)
        predicted = rho * filtered[t] + (1 - rho) * mu
        filtered[t + 1] = predicted + P / J * (count - keep * predicted)
        weights[t] = keep * P / J**2
        variance = rho**2 * (1 - keep * P / J) * variance + noise
    return filtered, weights


def linear_system(y, theta, filtered, weights):
    """Return g* and its expected derivative in (ω, μ, ρ).

    Both h and its three derivatives are linear in the last filtered value, so five sums are all they need.
    """
    omega, mu, rho = theta[:3]
    last, keep, weights = filtered[:-1], 1 - omega, weights / weights.sum(axis=0)
    s1, s2, sy, sxy = ((weights * term).sum(axis=0) for term in (last, last**2, y, last * y))
    gram = np.array([[np.ones_like(s1), s1], [s1, s2]]).transpose(2, 0, 1)
    slopes = np.array([[(1 - rho) * mu, rho], [-keep * (1 - rho), 0 * rho], [keep * mu, -keep]])
    slopes = slopes.transpose(2, 0, 1)
    h = np.array([sy, sxy]).T[:, :, None] - keep[:, None, None] * gram @ slopes[:, 0, :, None]
    return slopes @ h, slopes @ gram @ slopes.transpose(0, 2, 1)


def solve_dispersion(y, omega, a, filtered):
    """One step on the quadratic estimating function for c = 1, with its variance as printed."""
    lam, w = np.maximum(filtered[1:], 1e-6), omega
    cubic = 4 * w**3 - 4 * w**2 + w + 6 * a**3 + (2 + 9 * w) * a**2 + (8 * w**2 - 2 * w) * a
    square = 8 * w**2 - 2 * w + 12 * a**2 + (4 + 14 * w) * a
    variance = (1 - w) * lam * (((cubic * lam + square) * lam + 5 * w + 2) * lam + 1)
    slope = (1 - w) * lam**2
    weights = slope / np.maximum(variance, 1e-6)
    h = (y - (1 - w) * lam) ** 2 - (1 - w) * (1 + (w + a) * lam) * lam
    return np.clip(a + (weights * h).sum(axis=0) / (weights * slope).sum(axis=0), 0, 100)


def one_pass(y, theta, first, dispersed):
    """Steps 2 to 4."""
    filtered, weights = run_filter(y, theta, first)
    new = theta.copy()
    for _ in range(3):
        g, derivative = linear_system(y, new, filtered, weights)
        new[:3] -= (np.linalg.pinv(derivative, rcond=1e-10) @ g)[:, :, 0].T
        new[:3] = np.clip(new[:3].T, [-0.99, 1e-3, 0], [0.99, 1e3, 0.999]).T
    omega, mu, rho, _, a = new
    new[3] = ((filtered[1:] - rho * filtered[:-1] - (1 - rho) * mu) ** 2).mean(axis=0) / (1 - rho**2)
    new[3] = np.maximum(new[3], COLLAPSED * mu**2)
    if dispersed:
        new[4] = solve_dispersion(y, omega, a, filtered)
    return new


def fit(runs, dispersed, generator):
    """Return a row of estimates for each row of counts, with a status like the package's."""
    theta = moment_start(runs.astype(float), dispersed)
    y = np.ascontiguousarray(runs.T, dtype=float)
    first = generator.gamma(theta[1] ** 2 / theta[3], theta[3] / theta[1])
    status, active = np.full(len(runs), "iteration did not settle", dtype=object), np.arange(len(runs))
    for _ in range(MOST_PASSES):
        new = one_pass(y[:, active], theta[:, active], first[active], dispersed)
        settled = np.isclose(new, theta[:, active], rtol=1e-4, atol=1e-8).all(axis=0)
        collapsed = new[3] <= COLLAPSED * new[1] ** 2
        theta[:, active] = new
        status[active[settled]], status[active[collapsed]] = "converged", "sigma2 at lower bound"
        active = active[~(settled | collapsed)]
        if not len(active):
            break
    omega, mu, rho, sigma2, a = theta
    columns = {"rho": rho, "omega": omega, "beta": mu / sigma2, "p": mu**2 / sigma2, "a": a}
    return pd.DataFrame(columns | {"status": status})


def main():
    y = gar_model(0.8, 0.2, 2, 4).simulate(100_000, random_state=0)[:, None].astype(float)
    theta, first = np.array([[0.2], [2.0], [0.8], [1.0], [0.0]]), np.array([2.0])
    _, derivative = linear_system(y, theta, *run_filter(y, theta, first))
    print("ρ = 0.8, ω = 0.2, μ = 2, σ² = 1; n = 100,000; started at the truth")
    print("Singular values of the three equations:", *(f"{s:.2g}" for s in np.linalg.svd(derivative[0])[1]))
    for number in range(1, 5):
        theta = one_pass(y, theta, first, dispersed=False)
        print("Pass {}: ω = {:.3f}, μ = {:.3f}, ρ = {:.3f}, σ² = {:.3g}".format(number, *theta[:4, 0]))


if __name__ == "__main__":
    main()
