"""``zmscd fit``."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from zmscd._cli import groups, models
from zmscd._cli.messages import printable
from zmscd._cli.output import Output, with_ids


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
    if not output.is_text:
        table = _with_numbered_seasons(table, state.terms.aliases)
    output.finish(partial(output.table, table), model.saved, args.save)


def _with_numbered_seasons(table: pd.DataFrame, aliases: Mapping[str, str]) -> pd.DataFrame:
    """Programs read ``season_1``, by its name or its place, so ``season_Tue`` is added after all columns."""
    numbers = {name: alias for alias, name in aliases.items() if name in table}
    return pd.concat([table.rename(columns=numbers), table[list(numbers)]], axis=1)


def _estimator(model: models.Fitted) -> Any:
    restored = model.saved.restore()
    return restored if model.saved.panel_options is None else restored[model.state.ids[0]]
