"""A backtest's comparison with its baselines, in one sentence."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from zmscd._panel.simple_forecasts import OWN


def verdict(
    baselines: pd.DataFrame,
    titles: Mapping[str, str],
    rows: str = "series",
    measure: str = "root mean squared error",
    rule: str = "simple baseline",
) -> str:
    """Squared errors judge, since on sparse counts an absolute error is least for a forecast of 0."""
    clauses = []
    if OWN in titles:
        own = baselines.loc[OWN]
        absent = f"could not be compared with {titles[OWN]}, which are missing at all scored steps"
        clauses.append(_clause(own, titles[OWN], rows) if own["n"] else absent)
    if (best := best_baseline(baselines)) is not None:
        clauses.append(_clause(baselines.loc[best], f"the best {rule} ({titles[best]})", rows))
    said = "; it ".join(clauses) or "has no baseline to be compared with"
    return f"The model's {measure} {said}."


def best_baseline(baselines: pd.DataFrame) -> str | None:
    """The simple ones all forecast the same steps."""
    errors = baselines["rmse"].drop(OWN, errors="ignore").dropna()
    return errors.idxmin() if len(errors) else None


def _clause(row: pd.Series, title: str, rows: str) -> str:
    ours, theirs = row["model_rmse"], row["rmse"]
    if abs(ours - theirs) <= 0.005 * theirs:
        words = f"was about the same as that of {title}"
    elif theirs == 0:
        words = f"was {ours:.2g}, against no error for {title}"
    elif ours >= 2 * theirs:
        words = f"was {ours / theirs:,.1f} times that of {title}"
    else:
        side = "lower" if ours < theirs else "higher"
        words = f"was {min(abs(ours / theirs - 1), 0.99):.0%} {side} than that of {title}"
    if (n_series := row["n_series"]) == 1:
        return words
    tally = f"{row['better']:,.0f} of {n_series:,.0f} {rows}"
    if (ours < theirs) == (2 * row["better"] > n_series):
        return f"{words}, and the model did better on {tally}"
    return f"{words}, though the model did better on {'only ' * bool(ours < theirs)}{tally}"
