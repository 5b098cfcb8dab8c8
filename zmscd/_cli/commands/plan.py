"""``zmscd plan``."""

from __future__ import annotations

import os
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from zmscd._cli import messages, models
from zmscd._cli.output import Output, standard
from zmscd._cli.sources import Source
from zmscd._decisions.items import ARRIVAL_HEADERS, ITEM_HEADERS, TARGETS, check_defaults
from zmscd._decisions.rows import Rows, Spellings
from zmscd._files import write_table
from zmscd._files.items import read_rows
from zmscd._files.options import Options
from zmscd._frames import Layout
from zmscd._panel.stock import plan_orders
from zmscd._panel.stock_backtest import backtest_plan
from zmscd._util.atomic import atomic_write
from zmscd._util.extras import import_extra

_SHARES = ("service_level", "fill_rate", "target_service_level", "target_fill_rate")
_FORMATS = dict.fromkeys(_SHARES, "0.0%") | dict.fromkeys(
    ("lead_time", "expected_demand", "safety_stock", "stock", "cost", "stock_at_same_fill"), "#,##0.0"
)
_OURS = (*_FORMATS, *ITEM_HEADERS, "order", "order_up_to", "note", "rule")
_ONLY_FOR_ORDERS, _ONLY_FOR_BACKTEST = ("arrivals", "future", "save"), ("plot", "per_item")


def run(args: Namespace) -> None:
    output, replays = Output(args), args.backtest is not None
    for name in _ONLY_FOR_ORDERS if replays else _ONLY_FOR_BACKTEST:
        if getattr(args, name) is not None:
            raise ValueError(f"{models.flag(name)} {'does not go with' if replays else 'needs'} --backtest")
    (_backtest if replays else _orders)(args, output, item_defaults(args))


def item_defaults(args: Namespace) -> dict[str, float]:
    defaults = models.given(**{name: getattr(args, name) for name in ("lead_time", "review", *TARGETS)})
    if args.items is None and (args.lead_time is None or defaults.keys().isdisjoint(TARGETS)):
        raise ValueError("give --items FILE, or --lead-time with a target such as --service-level 95%")
    return check_defaults(defaults, models.flag)


def orders_of(
    args: Namespace, model: models.Fitted, defaults: dict[str, float], future: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, Rows]:
    """Return the plan and the items. ``future`` is that of ``--future``, if it has been read already."""
    layout, known = model.state.layout, model.state.ids
    read = partial(_read, args, layout, known, (model.saved.reading or {}).get("options", {}))
    items = replace(read("items", ITEM_HEADERS), defaults=defaults)
    arrivals = None if args.arrivals is None else read("arrivals", ARRIVAL_HEADERS)
    future = models.read_future(args, model) if future is None else future
    frame = plan_orders(model.panel, model.plan, items, arrivals, bool(args.lost_sales), future)
    return frame if layout.backend == "pandas" else frame.to_pandas(), items


def _orders(args: Namespace, output: Output, defaults: dict[str, float]) -> None:
    model = models.fit_or_load(args)
    frame, items = orders_of(args, model, defaults)
    frame = frame.rename(columns=lambda name: "unique_id" if name == model.state.layout.id else name)
    frame = frame.astype(dict.fromkeys(["order", "order_up_to"], "Int64"))
    output.finish(partial(_write, output, frame, items), model.saved, args.save)


def _backtest(args: Namespace, output: Output, defaults: dict[str, float]) -> None:
    if args.plot is not None:
        figure = import_extra("matplotlib.figure", "plot", "--plot").Figure((7, 4), layout="constrained")
        if (kind := os.path.splitext(args.plot)[1][1:].lower()) not in ("png", "svg", "pdf"):
            raise ValueError("the name of --plot must end in .png, .svg or .pdf")
    job = models.prepare(args)
    plan, layout = job.plan(), job.rows.layout
    read = partial(_read, args, layout, job.rows.table(plan).ids, vars(job.rows.reading.found))
    items = replace(read("items", ITEM_HEADERS), defaults=defaults)
    result = backtest_plan(plan, job.rows.frame, items, args.backtest, bool(args.lost_sales))
    if args.plot is not None:
        from zmscd.plots import stock_curve

        stock_curve(result, figure.subplots())
        with atomic_write(args.plot) as stream:
            figure.savefig(stream, format=kind, dpi=150)
    table = standard(result.per_item, layout) if args.per_item else result.overall.reset_index()
    _write(output, table, items)


def _read(
    args: Namespace, layout: Layout, known: pd.Index, earlier: dict[str, Any], what: str, spellings: Spellings
) -> Rows:
    """Read the file of items or of arrivals. ``earlier`` has the options by which the counts were read."""
    if (path := getattr(args, what)) is None:
        ids = {name: known.get_level_values(j) for j, name in enumerate(layout.id_columns)}
        return Rows(pd.DataFrame(ids, index=range(len(known))), "the options", spellings, (*ids,), word="")
    source, typed = Source(path), vars(args)
    dates: dict[str, Any] = {name: earlier.get(name) for name in ("dayfirst", "date_format", "weeks")}
    options = Options(
        **dates | models.given(**{name: typed[name] for name in dates}),
        id=earlier.get("id", ()),
        time=[*earlier.get("time", ()), layout.time],
        decimal=args.decimal,
        encoding=None if source.is_utf8 else args.encoding,
        sheet=typed[f"{what}_sheet"],
    )
    try:
        with source.open() as stream:
            rows = read_rows(stream, source.name, spellings, options, layout.id_columns, known)
    except ValueError as error:
        if what == "arrivals" and str(error).endswith("no rows of data"):  # no order is open
            return Rows(pd.DataFrame(), source.name, spellings, ())
        raise ValueError(f"{source.name}: {error}".replace("sheet= (--sheet)", f"--{what}-sheet")) from error
    parts = [f"ids in {' and '.join(map(repr, rows.id_columns))}"] if rows.id_columns else []
    parts += [part if part == header else f"{part} in {header!r}" for part, header in rows.headers.items()]
    messages.say("read", f"{source.name}: {len(rows):,} {what}; {', '.join(parts)}")
    return rows


def _write(output: Output, frame: pd.DataFrame, items: Rows) -> None:
    """A workbook is for people, so it has plain headers. The items' other columns keep their own."""
    if output.path is None or not output.path.lower().endswith(".xlsx"):
        output.table(frame)
        return
    plain = {name: name.replace("_", " ").capitalize() for name in frame if name in _OURS}
    plain |= {"n": "Steps scored"} if "rule" in plain else {}
    plain |= {name: f"{plain[name]} (steps)" for name in ("lead_time", "review") if name in plain}
    plain["unique_id"] = next((name for name in items.id_columns if name != "unique_id"), "Item")
    formats = {plain[name]: look for name, look in _FORMATS.items() if name in plain}
    write_table(frame.rename(columns=plain), output.path, formats=formats)
