"""``zmscd rank``."""

from __future__ import annotations

from argparse import Namespace

from zmscd._cli import models
from zmscd._cli.options import word
from zmscd._cli.output import Output
from zmscd._cli.rows import read_rows
from zmscd._cli.sources import Source
from zmscd._panel import rank_models
from zmscd._panel.plan import make_plan


def run(args: Namespace) -> None:
    if args.auto:
        raise ValueError(
            "--auto has no AIC or BIC to rank by; compare `zmscd backtest FILE` with and without --auto"
        )
    output, options = Output(args), models.term_options(args)
    rows = read_rows(Source(args.file), args)
    layout, reading = rows.layout, models.panel_options(args, rows.layout)
    rows.table(make_plan("poisson", {}, **reading))
    names = args.intensities and list(map(word, args.intensities))
    options |= models.given(families=args.family, intensities="all" if names == ["all"] else names)
    ranking = rank_models(rows.frame, args.criterion, **options, **reading)
    if layout.id is None:
        ranking = ranking.iloc[:, 1:]
    elif len(layout.id_columns) == 1:
        ranking = ranking.rename(columns={layout.id: "unique_id"})
    output.table(ranking[ranking["rank"] == 1] if args.best else ranking)
