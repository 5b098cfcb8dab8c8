"""Measure the coverage of the 95% Wald intervals, and how often the tests reject a true null at 5%."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from study import PUBLISHED, SYMBOLS, gar_model, print_table, setting, true_values

from zmscd import FitWarning, ZeroModifiedPoisson
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.inference import standard_errors
from zmscd._engines.paper.inference.wald import wald_intervals
from zmscd._engines.paper.spec import Spec
from zmscd._util.threads import Threads

COVERED = ("omega", "mu", "rho", "sigma2")
SETTINGS = [true_values(cell) for _, cell in PUBLISHED.query("table == 1 and n == 200").iterrows()]
# Each test, with the parameter that is 0 under its null. a is 0 in all of these settings.
TESTS = {"zero_modification": "omega", "dispersion": "a", "serial_dependence": "rho"}


def percent(share: float) -> str:
    return f"{100 * share:.1f}"


def coverage(options: argparse.Namespace) -> Iterator[list]:
    """These are the intervals of ``conf_int()``, for all runs at once."""
    for n in options.lengths:
        for number, truth in enumerate(SETTINGS):
            generator = np.random.default_rng([options.seed, n, number])
            runs = gar_model(**truth).simulate(n, n_series=options.runs, random_state=generator)
            batch, threads = Batch(runs.ravel(), n * np.arange(len(runs) + 1)), Threads(options.jobs)
            values = truth | {"mu": truth["p"] / truth["beta"], "sigma2": truth["p"] / truth["beta"] ** 2}
            row = [n, setting(truth)]
            for method in ("ef", "ml"):
                fits = operations.fit(Spec(method=method), batch, threads)
                bounds = wald_intervals(fits, standard_errors(fits, batch, threads), 95)
                for name in COVERED:
                    lower, upper = bounds[:, list(fits.columns()).index(name)].T
                    row.append(percent(np.mean((lower <= values[name]) & (values[name] <= upper))))
            yield row


def levels(options: argparse.Namespace) -> Iterator[list]:
    """The estimating functions stand in for the likelihood on long series, and on those with large counts."""
    designs = [(n, 1) for n in options.lengths] + [(10_001, 1), (1000, 1000)]
    for n, exposure in designs:
        rates = np.empty((len(SETTINGS), len(TESTS)))
        for number, truth in enumerate(SETTINGS):
            methods = set()
            for place, (test, name) in enumerate(TESTS.items()):
                generator = np.random.default_rng([options.seed, n, number, 1 + place])
                model = gar_model(**(truth if name == "a" else truth | {name: 0}))
                runs = model.simulate(
                    n, n_series=options.test_runs, exposure=exposure, random_state=generator
                )
                results = [getattr(ZeroModifiedPoisson().fit(y), f"test_{test}")() for y in runs]
                rates[number, place] = np.mean([each.conclusion != "no evidence" for each in results])
                methods |= {"ratio" if "ratio" in each.method else "EF" for each in results}
            yield [n, exposure, setting(truth), *map(percent, rates[number]), " and ".join(sorted(methods))]
        yield [n, exposure, "all five", *(f"**{percent(rate)}**" for rate in rates.mean(axis=0)), ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="runs a setting for coverage; 0 skips it")
    parser.add_argument("--test-runs", type=int, default=200, help="runs a setting and test; 0 skips them")
    parser.add_argument("--lengths", type=int, nargs="+", default=[1000, 200])
    parser.add_argument("--jobs", type=int, default=1, help="threads for coverage")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    if options.runs:
        header = ["n", "ρ, ω, β, p"] + [
            f"{method}: {SYMBOLS[name]}" for method in ("ef", "ml") for name in COVERED
        ]
        print_table(f"Coverage in percent, {options.runs:,} runs", header, coverage(options))
    if options.test_runs:
        header = ["n", "intensity times", "ρ, ω, β, p", *(f"{SYMBOLS[x]} = 0" for x in TESTS.values()), "by"]
        print_table(
            f"Rejections of a true null in percent, {options.test_runs:,} runs", header, levels(options)
        )


if __name__ == "__main__":
    main()
