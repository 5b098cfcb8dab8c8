"""Set the mean squared errors of "ef" beside those of an independent NumPy implementation."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from study import SYMBOLS, fit_runs, gar_model, print_table, setting

NAMES = ("rho", "omega", "beta", "p")
# The true values, and the other implementation's errors from 400 runs of 1,000 counts.
REFERENCE = {
    (0.95, 0.3, 0.5, 2): (0.0004, 0.0006, 0.023, 0.36),
    (0.9, 0.2, 1.5, 3): (0.0014, 0.0008, 0.11, 0.54),
    (0.8, 0.2, 2, 4): (0.0046, 0.0007, 0.21, 0.89),
    (0.6, 0.2, 1.5, 1.5): (0.013, 0.0092, 0.16, 0.27),
    (0.5, 0.4, 0.75, 3.5): (0.022, 0.0003, 0.013, 0.31),
    (0.9, -0.2, 1.5, 3): (0.0006, 0.0036, 0.10, 0.46),
    (0.6, -0.2, 0.75, 1.5): (0.0025, 0.0071, 0.014, 0.063),
}


def rows(options: argparse.Namespace) -> Iterator[list]:
    for values, reference in REFERENCE.items():
        truth, model = dict(zip(NAMES, values, strict=True)), gar_model(*values)
        runs = model.simulate(1000, n_series=options.runs, random_state=options.seed)
        found = fit_runs(model, "ef", runs, options.jobs).params_
        errors = [((found[name] - truth[name]) ** 2).mean(skipna=False) for name in NAMES]
        yield [
            setting(truth),
            *(f"{ours / theirs:.2f}" for ours, theirs in zip(errors, reference, strict=True)),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=1, help="threads")
    parser.add_argument("--seed", type=int, default=99)
    options = parser.parse_args()
    symbols = [SYMBOLS[name] for name in NAMES]
    header = ["true " + ", ".join(symbols), *symbols]
    print_table("Mean squared error as a multiple of the reference", header, rows(options))


if __name__ == "__main__":
    main()
