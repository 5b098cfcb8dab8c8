"""``zmscd fit``."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from zmscd._cli import groups, models
from zmscd._cli.messages import printable, say
from zmscd._cli.output import Output, with_ids
from zmscd._engines.warnings import warn
from zmscd._fitted.overview import overview


def run(args: Namespace) -> None:
    output = Output(args)
    model = models.fit_or_load(args)
    state = model.state
    if args.standard_errors and not state.standard_errors.size:
        raise ValueError("the model was saved without standard errors; fit again with --standard-errors")
    table = groups.labeller(args, state)(with_ids(model.panel.parameters, state.layout))
    if len(state) == 1 and output.is_text:
        write = partial(output.text, printable(str(_estimator(model).summary())) + "\n")
        return output.finish(write, model.saved, args.save)
    if len(state) == 1 and model.panel.tables and model.saved.model != "auto":
        from zmscd import diagnostics

        zeros = diagnostics.probabilities(_estimator(model)).iloc[0]
        table = table.assign(p0_fitted=zeros["fitted"], p0_observed=zeros["observed"])
    if args.standard_errors and state.fits.spec.engine == "pooled":
        _say_shared_effects(model)
    if not output.is_text:
        table = _with_numbered_seasons(table, state.terms.aliases)
    output.finish(partial(output.table, table), model.saved, args.save)


def _say_shared_effects(model: models.Fitted) -> None:
    """The intervals and p-values use Student's t, so they cannot be worked out from the table."""
    summary = overview(model.state)
    if not summary.coefficients.empty and summary.coefficients["se"].isna().any():
        warn(summary.notes[0])
    for key, row in summary.coefficients.dropna().iterrows():
        name = ", ".join(map(str, key)) if isinstance(key, tuple) else key
        bounds = f"{row['rate_ratio_lower']:.3g} to {row['rate_ratio_upper']:.3g}"
        say("shared", f"{name}: rate ratio {row['rate_ratio']:.3g} (95%: {bounds}), p = {row['pvalue']:.2g}")


def _with_numbered_seasons(table: pd.DataFrame, aliases: Mapping[str, str]) -> pd.DataFrame:
    """Programs read ``season_1``, by its name or its place, so ``season_Tue`` is added after all columns."""
    numbers = {name: alias for alias, name in aliases.items() if name in table}
    return pd.concat([table.rename(columns=numbers), table[list(numbers)]], axis=1)


def _estimator(model: models.Fitted) -> Any:
    restored = model.saved.restore()
    return restored if model.saved.panel_options is None else restored[model.state.ids[0]]
