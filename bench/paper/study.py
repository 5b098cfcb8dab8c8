"""What the simulation studies share: the paper's settings, seeded series and Markdown tables."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from zmscd import FitWarning, Model, Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import GAR

PUBLISHED = pd.read_csv(Path(__file__).with_name("published.csv"), comment="#")
SYMBOLS = {"rho": "ρ", "omega": "ω", "beta": "β", "p": "p", "a": "a", "mu": "μ", "sigma2": "σ²"}


def true_values(cell: pd.Series) -> dict[str, float]:
    return cell[["rho", "omega", "beta", "p", "a"]].dropna().to_dict()


def gar_model(rho: float, omega: float, beta: float, p: float, a: float | None = None) -> Model:
    family = Poisson(omega) if a is None else NegativeBinomial(omega, a=a, c=1)
    return Model(family, GAR(rho=rho, beta=beta, p=p))


def estimator_for(model: Model, method: str) -> ZeroModifiedPoisson | ZeroModifiedNegativeBinomial:
    kind = ZeroModifiedPoisson if isinstance(model.family, Poisson) else ZeroModifiedNegativeBinomial
    return kind(model.intensity.name, method)


def fit_runs(model: Model, method: str, runs: Any, n_jobs: int) -> Panel:
    """Fit every row of ``runs``. The estimator learns the model's form, and none of its values."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the studies read the statuses
        return Panel(estimator_for(model, method), n_jobs=n_jobs).fit(runs)


def setting(values: dict[str, float]) -> str:
    return ", ".join(f"{value:g}" for value in values.values())


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print each row as soon as it is known."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
