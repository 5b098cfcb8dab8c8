"""Redo the paper's analysis of the weekly syphilis counts of Maryland, 2007 to 2010.

The counts are the CDC's, and are the column a33 of the data set syph in the R package ZIM.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import chi2
from study import SYMBOLS, gar_model, print_table

import zmscd
from zmscd import diagnostics

TABLE_5 = {
    "observed": 209,
    "minimum": 0,
    "mean": 3.474,
    "median": 3,
    "maximum": 15,
    "zeros": 59,
    "variance": 9.2793,
}
TABLE_6 = {"rho": 0.7492, "omega": 0.2723, "beta": 2.1275, "p": 9.9184}
TABLE_6_ERRORS = {"rho": 0.00154, "omega": 0.00936, "beta": 0.05432, "p": 0.15874}


def describe_series(y: pd.Series) -> None:
    found = diagnostics.describe(y)
    rows = [[name, printed, f"{found[name]:.5g}"] for name, printed in TABLE_5.items()]
    box_pierce = chi2.sf(found["observed"] * diagnostics.acf(y, 1)[1] ** 2, 1)
    rows += [
        ["share of zeros", 0.2823, f"{found['zeros'] / found['observed']:.4f}"],
        ["P(0) at the paper's estimates", 0.2882, f"{gar_model(**TABLE_6).pmf(0):.4f}"],
        ["Ljung–Box p-value at lag 1", 0.04104, f"{diagnostics.ljung_box(y, 1).pvalue:.5f}"],
        ["Box–Pierce p-value at lag 1", "", f"{box_pierce:.5f}"],
    ]
    print_table("The series (Table 5)", ["", "paper", "here"], rows)


def compare_fits(y: pd.Series, fits: dict[str, zmscd.ZeroModifiedPoisson], n_boot: int) -> None:
    def intervals(bounds: pd.DataFrame) -> list[str]:
        return [
            "{:.2f} to {:.2f}".format(*bounds.loc[name]) if name in bounds.index else "" for name in TABLE_6
        ]

    rows = [["paper: estimate", *TABLE_6.values()], ["paper: standard error", *TABLE_6_ERRORS.values()]]
    for method, fit in fits.items():
        spread = fit.bootstrap(n_boot, random_state=0)[list(TABLE_6)].std()
        for what, values in {
            "estimate": fit.params_,
            "standard error": fit.bse_,
            "bootstrap s.d.": spread,
        }.items():
            rows.append([f"{method}: {what}", *(f"{values[name]:.3g}" for name in TABLE_6)])
        rows.append([f"{method}: 95% Wald", *intervals(fit.conf_int())])
    rows.append(
        [
            "95% profile likelihood",
            *intervals(fits["ml"].conf_int(method="profile", parameters=list(TABLE_6))),
        ]
    )
    print_table("The estimates (Table 6)", ["", *(SYMBOLS[name] for name in TABLE_6)], rows)

    rows = [["paper", f"{gar_model(**TABLE_6).loglik(y):.2f}", 0.2882, 0.4852, ""]]
    for method, fit in fits.items():
        tests = [
            diagnostics.ljung_box(diagnostics.residuals(fit, kind), 20) for kind in ("pearson", "quantile")
        ]
        rows.append(
            [method, f"{fit.loglik_:.2f}", f"{fit.model_.pmf(0):.4f}", *(f"{t.pvalue:.4f}" for t in tests)]
        )
    header = ["", "log-likelihood", "P(0)", "Ljung–Box p at lag 20: Pearson residuals", "quantile residuals"]
    print_table("The fit", header, rows)


def draw(y: pd.Series, fit: zmscd.ZeroModifiedPoisson, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figures = {
        "1-model-acf": zmscd.plots.model_acf(fit, omega=[0, fit.omega_, 0.6]),
        "2-overview": zmscd.plots.overview(y),
        "3-intensity-histogram": zmscd.plots.intensity_histogram(fit),
        "3-filtered-intensity": zmscd.plots.filtered_intensity(fit),
        "4-residuals": zmscd.plots.residuals(fit, "pearson"),
        "5-probabilities": zmscd.plots.probabilities(fit),
    }
    for name, axes in figures.items():
        np.ravel(axes)[0].figure.savefig(folder / f"figure-{name}.png", dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", help="a file with the counts, and dates if it has them")
    parser.add_argument("--figures", type=Path, help="a folder for the paper's Figures 1 to 5")
    parser.add_argument("--replicates", type=int, default=1000, help="for the bootstrap")
    options = parser.parse_args()
    warnings.simplefilter("ignore", zmscd.IdentificationWarning)  # the summaries say the same
    y = zmscd.read_counts(options.csv).set_index("ds")["y"]
    fits = {method: zmscd.ZeroModifiedPoisson(method=method).fit(y) for method in ("ef", "ml")}
    describe_series(y)
    compare_fits(y, fits, options.replicates)
    for fit in fits.values():
        print(f"\n{fit.summary()}")
    if options.figures:
        draw(y, fits["ef"], options.figures)


if __name__ == "__main__":
    main()
