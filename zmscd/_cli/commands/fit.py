"""``zmscd fit``."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

from zmscd import diagnostics
from zmscd._cli import models
from zmscd._cli.messages import printable
from zmscd._cli.output import Output, with_ids
from zmscd._panel import Panel


def run(args: Namespace) -> None:
    output = Output(args)
    panel, model = models.fit_or_load(args)
    state = models.state_of(panel)
    if args.standard_errors and not state.standard_errors.size:
        raise ValueError("the model was saved without standard errors; fit again with --standard-errors")
    table = with_ids(panel.params_, state.layout)
    write = partial(output.table, table)
    if len(state) == 1:
        estimator = panel[state.ids[0]] if isinstance(model, Panel) else model
        if output.is_text:
            write = partial(output.text, printable(str(estimator.summary())) + "\n")
        elif estimator._state.history is not None:
            zeros = diagnostics.probabilities(estimator).iloc[0]
            write = partial(
                output.table, table.assign(p0_fitted=zeros["fitted"], p0_observed=zeros["observed"])
            )
    output.finish(write, model, args.save)
