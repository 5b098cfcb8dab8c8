"""Rerun Tables 1 to 4 of the paper by both methods and by its algorithm as printed. Every run is counted."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import as_printed
import numpy as np
import pandas as pd
from study import PUBLISHED, SYMBOLS, fit_runs, gar_model, print_table, setting, true_values

TITLES = {
    1: "zero-inflated Poisson",
    2: "zero-inflated negative binomial",
    3: "zero-deflated Poisson",
    4: "zero-deflated negative binomial",
}


def entry(mean: float, mse: float) -> str:
    return f"{mean:.3g} ({mse:.2g})"


def summarise(estimates: pd.DataFrame, truth: dict[str, float]) -> list[str | int]:
    """A run without an estimate would make its column NaN: none is skipped."""
    columns = {name: estimates[name].to_numpy() for name in truth}
    entries = [entry(values.mean(), ((values - truth[name]) ** 2).mean()) for name, values in columns.items()]
    tallies = [estimates["status"].str.contains(words).sum() for words in ("sigma2 at lower", "not settle")]
    return [*entries, *tallies]


def rows(cells: pd.DataFrame, options: argparse.Namespace) -> Iterator[list]:
    for number, cell in cells.iterrows():
        truth, generator = true_values(cell), np.random.default_rng([options.seed, number])
        model, n = gar_model(**truth), int(cell["n"])
        runs = model.simulate(n, n_series=max(options.runs, options.ml_runs), random_state=generator)
        published = [f"{cell[f'{name}_mean']:.3g} ({cell[f'{name}_mse']:g})" for name in truth]
        yield [n, setting(truth), "paper", *published, "", ""]
        for method, count in (("ef", options.runs), ("ml", options.ml_runs)):
            estimates = fit_runs(model, method, runs[:count], options.jobs).params_
            yield ["", "", method, *summarise(estimates, truth)]
        printed = as_printed.fit(runs[: options.runs], "a" in truth, generator)
        yield ["", "", "as printed", *summarise(printed, truth)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="runs a cell")
    parser.add_argument("--ml-runs", type=int, default=100, help='runs a cell for "ml"')
    parser.add_argument("--tables", type=int, nargs="+", choices=TITLES, default=list(TITLES))
    parser.add_argument("--jobs", type=int, default=1, help="threads")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(f'Mean (mean squared error) of {options.runs:,} runs a cell; {options.ml_runs:,} for "ml".')
    for table in options.tables:
        cells = PUBLISHED[PUBLISHED["table"] == table]
        symbols = [SYMBOLS[name] for name in true_values(cells.iloc[0])]
        header = ["n", "true " + ", ".join(symbols), "by", *symbols, "σ² ≈ 0", "unsettled"]
        print_table(f"Table {table}: {TITLES[table]}", header, rows(cells, options))


if __name__ == "__main__":
    main()
