"""Measure how often intervals cover the truth, and how often a fit of the right model is called a misfit.

The corrections and thresholds were chosen on other settings than these. No run is dropped.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from zmscd import FitWarning, Model, Panel, ZeroModifiedPoisson
from zmscd.families import Poisson
from zmscd.intensities import GAR, LogNormalPAR

STEP_EFFECT = 0.4


def gar(omega: float, rho: float, mu: float, p: float) -> Model:
    return Model(Poisson(omega), GAR(rho, p / mu, p))


def lognormal(omega: float, rho: float, meanlog: float, sdlog: float) -> Model:
    return Model(Poisson(omega), LogNormalPAR(rho, meanlog, sdlog))


INTERVALS = [
    ("rho", gar(0.1, 0.7, 0.4, 1.5)),
    ("rho", gar(0.4, 0.85, 0.7, 2.5)),
    ("rho", gar(0.25, 0.4, 1.2, 1.2)),
    ("step", gar(0.1, 0.85, 6, 4)),
    ("step", gar(0.3, 0.92, 3, 2.5)),
    ("step", lognormal(0.15, 0.75, 1.2, 0.7)),
    ("sigma2", lognormal(0.3, 0.7, 1.0, 0.8)),
    ("sigma2", lognormal(0.1, 0.93, 1.5, 0.5)),
    ("sigma2", lognormal(0.2, 0.85, 0.3, 1.2)),
]
TOTALS = [
    (gar(0.1, 0.7, 5, 3), 6),
    (gar(0.3, 0.85, 3, 2), 10),
    (gar(0.2, 0.92, 6, 5), 4),
    (gar(0.4, 0.6, 1, 1.5), 12),
]
MISFITS = [
    (gar(0.2, 0.75, 3, 2), 150),
    (gar(0.1, 0.98, 8, 3), 150),
    (gar(0.0, 0.995, 20, 6), 400),
    (gar(0.5, 0.6, 0.25, 0.8), 300),
    (gar(0.0, 0.92, 6, 0.45), 100),
    (gar(-0.3, 0.85, 1.5, 3), 60),
    (lognormal(0.1, 0.8, 0.5, 1.2), 250),
]


def described(model: Model) -> str:
    process = model.intensity
    if isinstance(process, LogNormalPAR):
        rest = f"meanlog {process.meanlog:g}, sdlog {process.sdlog:g}"
    else:
        rest = f"μ {process.mean():g}, p {process.p:g}"
    return f"ω {model.family.omega:g}, ρ {process.rho:g}, {rest}"


def intervals(runs: dict[str, int], generator: np.random.Generator) -> Iterator[list]:
    """For each method: the coverage of the default 95% interval, and the share that the summary marks."""
    step = (np.arange(200) >= 120).astype(float)
    for name, model in INTERVALS:
        X, exposure = (step[:, None], np.exp(STEP_EFFECT * step)) if name == "step" else (None, None)
        truth = {"rho": model.intensity.rho, "sigma2": model.intensity.var(), "step": STEP_EFFECT}[name]
        row = [name, described(model)]
        for method, n_runs in runs.items():
            found = []
            for y in model.simulate(200, n_series=n_runs, exposure=exposure, random_state=generator):
                fit = ZeroModifiedPoisson(model.intensity.name, method).fit(X, y)
                line = fit.summary(tests=False).parameters.loc["x0" if name == "step" else name]
                found.append((line["lower"] <= truth <= line["upper"], line["note"] != ""))
            row += [f"{100 * share:.0f}" for share in np.mean(found, axis=0)]
        yield row


def totals(runs: dict[str, int], generator: np.random.Generator) -> Iterator[list]:
    """The true model gives the chance that each interval covers, which is less noisy than one future is."""
    for model, horizon in TOTALS:
        row = [described(model), horizon]
        for method, n_runs in runs.items():
            found = np.empty((n_runs, 2))
            for i, y in enumerate(model.simulate(30, n_series=n_runs, random_state=generator)):
                fit, truth = ZeroModifiedPoisson(method=method).fit(y), model.forecast(y, horizon).total()
                for j, uncertain in enumerate((False, True)):
                    low, high = fit.forecast(horizon, parameter_uncertainty=uncertain).total().interval(0.9)
                    found[i, j] = truth.cdf(high) - truth.cdf(low - 1)
            row += [f"{100 * share:.0f}" for share in found.mean(axis=0)]
        yield row


def misfits(runs: dict[str, int], generator: np.random.Generator) -> Iterator[list]:
    """The series are given weekly dates, so that a yearly season is looked for, or daily ones if short."""
    for model, n in MISFITS:
        row = [described(model), n]
        times = pd.date_range("2010-01-03", periods=n, freq="W" if n > 110 else "D")
        for method, n_runs in runs.items():
            y = model.simulate(n, n_series=n_runs, random_state=generator)
            frame = pd.DataFrame(
                {"unique_id": np.repeat(range(n_runs), n), "ds": np.tile(times, n_runs), "y": y.ravel()}
            )
            estimator = ZeroModifiedPoisson(model.intensity.name, "ef" if method == "ef" else "ml")
            statuses = Panel(estimator, pooled=method == "pooled").fit(frame).params_["status"]
            row.append(f"{100 * statuses.str.contains('misfit').mean():.1f}")
        yield row


def show(title: str, runs: dict[str, int], header: list[str], rows: Iterable[list]) -> None:
    print(f"\n{title}; runs: {', '.join(f'{method} {n:,}' for method, n in runs.items())}\n")
    print("|", " | ".join(header), "|\n|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["intervals", "totals", "misfits"])
    parser.add_argument("--times", type=float, default=1, help="a factor of the numbers of runs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    generator = np.random.default_rng(options.seed)

    def scaled(**runs: int) -> dict[str, int]:
        return {method: max(round(options.times * n), 1) for method, n in runs.items()}

    if options.table == "intervals":
        runs = scaled(ef=200, ml=200)
        header = ["parameter", "setting", "ef", "ef, marked", "ml", "ml, marked"]
        show("Coverage of 95% intervals in percent, n = 200", runs, header, intervals(runs, generator))
    elif options.table == "totals":
        runs = scaled(ef=100, ml=25)
        header = ["setting", "steps", "ef", "ef, with uncertainty", "ml", "ml, with uncertainty"]
        show("Coverage of a total's 90% interval in percent, n = 30", runs, header, totals(runs, generator))
    else:
        runs = scaled(ef=2000, ml=300, pooled=100)
        show("Percent reported as misfits", runs, ["setting", "n", *runs], misfits(runs, generator))


if __name__ == "__main__":
    main()
