"""``zmscd fit``."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

import numpy as np

from zmscd._cli import models
from zmscd._cli.messages import printable
from zmscd._cli.output import Output, with_ids
from zmscd._estimators import ZeroModifiedEstimator


def run(args: Namespace) -> None:
    output = Output(args)
    panel, model = models.fit_or_load(args)
    state = models.state_of(panel)
    if args.standard_errors and not state.standard_errors.size:
        raise ValueError("the model was saved without standard errors; fit again with --standard-errors")
    table = with_ids(panel.params_, state.layout)
    write = partial(output.table, table)
    if len(state) == 1:
        estimator = panel[state.ids[0]]
        if estimator._history is not None:
            if output.is_text and hasattr(estimator, "summary"):
                write = partial(output.text, printable(str(estimator.summary())) + "\n")
            else:
                write = partial(output.table, table.assign(**_zero_shares(estimator)))
    output.finish(write, model, args.save)


def _zero_shares(estimator: ZeroModifiedEstimator) -> dict[str, float]:
    counts = estimator._training.counts
    return {"p0_fitted": float(estimator.model_.pmf(0)), "p0_observed": np.mean(counts[counts >= 0] == 0)}
