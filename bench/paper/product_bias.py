"""Measure the bias of both methods for the processes whose autocorrelation is not geometric."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np
from study import fit_runs, print_table

from zmscd import Model
from zmscd.families import Poisson
from zmscd.intensities import GeneralizedGammaPAR, LogNormalPAR

OMEGA = 0.2
PROCESSES = [
    LogNormalPAR(rho=0.5, meanlog=1.0, sdlog=0.5),
    LogNormalPAR(rho=0.8, meanlog=1.0, sdlog=0.5),
    LogNormalPAR(rho=0.5, meanlog=1.0, sdlog=1.0),
    LogNormalPAR(rho=0.8, meanlog=1.0, sdlog=1.0),
    LogNormalPAR(rho=0.8, meanlog=0.5, sdlog=1.5),
    GeneralizedGammaPAR(rho=0.8, beta=0.3, p=1.0, power=0.5),
    GeneralizedGammaPAR(rho=0.8, beta=3.0, p=3.0, power=2.0),
]


def rows(options: argparse.Namespace) -> Iterator[list]:
    for number, process in enumerate(PROCESSES):
        model, generator = Model(Poisson(OMEGA), process), np.random.default_rng([options.seed, number])
        runs = model.simulate(options.length, n_series=options.runs, random_state=generator)
        row = [f"`{process!r}`"]
        for method, count in (("ef", options.runs), ("ml", options.ml_runs)):
            found = fit_runs(model, method, runs[:count], options.jobs).params_
            for error in (
                found["rho"] - process.rho,
                found["omega"] - OMEGA,
                found["mu"] / process.mean() - 1,
            ):
                row.append(f"{error.mean(skipna=False):+.3f} ± {error.sem():.3f}")
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--ml-runs", type=int, default=10)
    parser.add_argument("--length", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=1, help="threads")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header = [
        "process",
        *(f"{method}: {name}" for method in ("ef", "ml") for name in ("ρ", "ω", "μ, relative")),
    ]
    print_table(f"Bias ± its standard error at n = {options.length:,}, ω = {OMEGA}", header, rows(options))


if __name__ == "__main__":
    main()
