"""``zmscd rank``."""

from __future__ import annotations

from argparse import Namespace

from zmscd._cli import models
from zmscd._cli.options import word
from zmscd._cli.output import Output
from zmscd._cli.sources import Source, read_counts
from zmscd._panel import rank_models


def run(args: Namespace) -> None:
    output, options = Output(args), models.term_options(args)
    frame, layout = read_counts(Source(args.file), args)
    names = args.intensities and list(map(word, args.intensities))
    options |= models.given(families=args.family, intensities="all" if names == ["all"] else names)
    ranking = rank_models(frame, args.criterion, **options, **models.panel_options(args, layout))
    if layout.id is None:
        ranking = ranking.iloc[:, 1:]
    ranking = ranking.rename(columns={layout.id: "unique_id"})
    output.table(ranking[ranking["rank"] == 1] if args.best else ranking)
