"""``zmscd fit``."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

from zmscd._cli import models
from zmscd._cli.messages import printable
from zmscd._cli.output import Output, with_ids


def run(args: Namespace) -> None:
    output = Output(args)
    model = models.fit_or_load(args)
    state = model.state
    if args.standard_errors and not state.standard_errors.size:
        raise ValueError("the model was saved without standard errors; fit again with --standard-errors")
    table = with_ids(model.panel.parameters, state.layout)
    write = partial(output.table, table)
    if len(state) == 1 and output.is_text:
        write = partial(output.text, printable(str(_estimator(model).summary())) + "\n")
    elif len(state) == 1 and model.panel.tables and model.saved.model != "auto":
        from zmscd import diagnostics

        zeros = diagnostics.probabilities(_estimator(model)).iloc[0]
        write = partial(output.table, table.assign(p0_fitted=zeros["fitted"], p0_observed=zeros["observed"]))
    output.finish(write, model.saved, args.save)


def _estimator(model: models.Fitted) -> Any:
    restored = model.saved.restore()
    return restored if model.saved.panel_options is None else restored[model.state.ids[0]]
