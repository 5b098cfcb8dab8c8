"""``zmscd update``."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

from zmscd._cli import models, nightly


def run(args: Namespace) -> None:
    (level,) = models.interval_levels(args.level)
    judge = nightly.Judge(
        f"flags outside {level:g}%",
        lambda model, rows: model.panel.flag(model.plan, rows, level, None, None),
        _is_alert,
        ("y", "zmscd", "p_low", "p_high", "flag"),
    )
    nightly.run(args, judge)


def _is_alert(judged: pd.DataFrame) -> pd.Series:
    return judged["flag"].isin(["high", "low"])
