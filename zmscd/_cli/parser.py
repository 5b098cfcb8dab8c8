"""The commands and their own options. Nothing here may import NumPy: ``--help`` must be quick."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NoReturn

from zmscd import __version__
from zmscd._cli import messages, options
from zmscd._cli.options import add_names, add_numbers, add_switch, number

PROCESS_PARAMETERS = {
    "rho": "the lag-1 correlation; default 0.8",
    "mu": "the mean; default 2",
    "sigma2": "the variance; default a quarter of the squared mean",
    "beta": "the rate of a gamma or exponential distribution",
    "p": "the shape of a gamma distribution",
    "meanlog": "of lognormal",
    "sdlog": "of lognormal",
    "nu": "of inverse-gamma",
    "scale": "of inverse-gamma",
    "b": "of near",
    "power": "of generalized-gamma-par",
}
_NUMBERS = re.compile(r"([-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)%?,?)+", re.IGNORECASE)
_VALUES = {
    **dict.fromkeys(["--level", "--levels", "--quantiles", "--omega", "--meanlog"], _NUMBERS),
    "--season-length": _NUMBERS,
    **dict.fromkeys(["--fixed", "--signs"], re.compile(r"\w+=[^/]*")),
}
_EXAMPLES = """examples:
  zmscd fit cases.csv --method ml
  zmscd forecast sales.csv --auto --horizon 12 --level 80 95 -o forecasts.csv
  zmscd simulate -n 200 --omega 0.2 --rho 0.8 --seed 1 | zmscd fit -

Run `zmscd COMMAND --help` for a command's options."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        messages.say("error", f"{message} (see {self.prog} --help)")
        raise SystemExit(2)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    args, strange = build_parser().parse_known_args(_join_values(argv))
    if strange:
        _Parser(f"zmscd {args.command}").error(f"unrecognized arguments: {' '.join(strange)}")
    return args


@cache
def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="zmscd",
        description="Fit and forecast count time series with too many or too few zeros.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"zmscd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")
    for name, files, purpose, add_options in (
        ("fit", "FILE ", "estimate the parameters of each series", _fit),
        ("forecast", "FILE ", "forecast from a file of counts or from a saved model", _forecast),
        ("nowcast", "FILE ", "estimate the final counts of steps that are still incomplete", _nowcast),
        ("backtest", "FILE ", "score forecasts from rolling origins", _backtest),
        ("plan", "FILE ", "say how much of each item to order", _plan),
        ("update", "MODEL FILE ", "take new rows into a saved model, and flag improbable counts", _update),
        ("alarms", "MODEL [FILE] ", "find outbreaks in new rows, or in the last steps of a file", _alarms),
        ("rank", "FILE ", "rank families and processes by AIC or BIC", _rank),
        ("report", "FILE ", "write one HTML page on the forecast and how far to trust it", _report),
        ("simulate", "", "draw series from a model", _simulate),
    ):
        # Without abbreviations, a new option cannot break somebody's script.
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            usage=f"zmscd {name} {files}[options]",
            prog=f"zmscd {name}",
            allow_abbrev=False,
        )
        add_options(command)
    return parser


def _join_values(argv: Sequence[str]) -> list[str]:
    """Turn ``--level 80 95`` into ``--level=80,95``, so that FILE may follow and a value may be ``-inf``."""
    joined: list[str] = []
    pattern, sign = None, "="
    for argument in argv:
        if pattern is not None and pattern.fullmatch(argument):
            joined[-1] += sign + argument
            sign = ","
        else:
            joined.append(argument)
            pattern, sign = _VALUES.get(argument), "="
    return joined


def _add_file(parser: argparse.ArgumentParser, what: str = "counts") -> None:
    parser.add_argument("file", metavar="FILE", help=f"{what}: CSV, xlsx or Parquet; - is standard input")


def _add_horizon(group: Any, default: int, levels: str) -> None:
    group.add_argument(
        "-H", "--horizon", type=number, default=default, metavar="STEPS", help="default %(default)s"
    )
    add_numbers(group, "--level", "--levels", metavar="PERCENT", help=f"central intervals; {levels}")


def _add_future(group: Any) -> None:
    group.add_argument("--future", metavar="FILE", help="the covariates and exposure of the steps to come")


def _add_save(group: Any) -> None:
    group.add_argument("--save", metavar="MODEL", help="also write the model, for forecast and update")
    add_switch(group, "--no-alarms", help="save it without the baselines of alarms: quicker and smaller")


def _add_by(group: Any) -> None:
    add_names(group, "--by", metavar="COLUMN", help="the sums of groups: store, store+department or all")


def _add_with_groups(group: Any) -> None:
    add_switch(group, "--with-groups", help="add the columns of --groups to each series' rows")


def _fit(parser: argparse.ArgumentParser) -> None:
    _add_file(parser, "counts, or a saved model to show")
    options.add_model(parser)
    options.add_reading(parser)
    output = options.add_output(parser)
    add_switch(output, "--standard-errors", "--se", help="add columns such as omega_se")
    _add_with_groups(output)
    _add_save(output)


def _forecast(parser: argparse.ArgumentParser) -> None:
    _add_file(parser, "counts, or a saved model")
    group = parser.add_argument_group("forecast")
    _add_horizon(group, 12, "such as 80 95")
    add_switch(group, "--total", help="the sum over the horizon, such as lead-time demand: one row a series")
    add_numbers(group, "--quantiles", metavar="P", help="such as 0.5 0.95; --total has 0.5 0.9 0.95 0.99")
    _add_future(group)
    add_switch(group, "--parameter-uncertainty", help="widen the forecast by the errors of the estimates")
    add_names(group, "--series", metavar="ID", help="only these; a pooled model also takes new ids")
    _add_by(group)
    _add_with_groups(group)
    group = parser.add_argument_group("with --format hub")
    group.add_argument("--target", metavar="NAME", help="the hub's name for what is forecast")
    group.add_argument("--reference-date", metavar="DATE", help="the date from which horizons are counted")
    group.add_argument("--total-location", metavar="NAME", help="add the whole panel as this location")
    options.add_model(parser)
    options.add_reading(parser)
    _add_save(options.add_output(parser, hub=True))


def _nowcast(parser: argparse.ArgumentParser) -> None:
    _add_file(parser, "counts, or a saved model")
    group = parser.add_argument_group("nowcast")
    add_numbers(group, "--level", "--levels", metavar="PERCENT", help="central intervals; default 90")
    add_numbers(group, "--quantiles", metavar="P", help="such as 0.5 0.95")
    add_names(group, "--series", metavar="ID", help="only these")
    _add_by(group)
    _add_with_groups(group)
    options.add_model(parser)
    options.add_reading(parser)
    _add_save(options.add_output(parser))


def _add_origins(group: Any, windows: str) -> None:
    group.add_argument("--windows", "--n-windows", type=int, metavar="N", help=f"origins; {windows}")
    group.add_argument("--step", "--step-size", type=int, help="between origins; default the horizon")
    group.add_argument(
        "--spread",
        type=_spread,
        metavar="STEPS",
        help="year, or the steps over which the origins lie",
    )
    group.add_argument("--compare", metavar="COLUMN", help="your own past forecasts, to set beside the model")
    group.add_argument(
        "--moving-average", type=int, metavar="N", help="counts in that baseline; default 12, or 28 days"
    )


def _spread(text: str) -> int | str:
    return int(text) if text.isdecimal() else options.word(text)


def _backtest(parser: argparse.ArgumentParser) -> None:
    _add_file(parser)
    group = parser.add_argument_group("backtest")
    _add_horizon(group, 6, "default 80 95")
    _add_origins(group, "default 3")
    add_numbers(group, "--quantiles", metavar="P", help="of the pinball loss; default the deciles")
    group.add_argument(
        "--lead-time", type=int, metavar="STEPS", help="score the totals of so many steps, intervals included"
    )
    table = group.add_mutually_exclusive_group()
    add_switch(table, "--per-series", help="one row of scores a series, in place of one for all")
    add_switch(table, "--per-horizon", help="one row for each number of steps ahead")
    add_names(table, "--per-group", metavar="COLUMN", help="one row for the series of each group")
    add_switch(table, "--baselines", help="one row a baseline, with its errors beside the model's")
    group.add_argument("--forecasts", metavar="FILE", help="also write each forecast beside its count")
    _add_by(group)
    _add_with_groups(group)
    options.add_model(parser)
    options.add_reading(parser)
    options.add_output(parser)


def _add_items(parser: argparse.ArgumentParser, title: str) -> Any:
    """Add what ``plan.orders_of`` reads, apart from ``--future``. Return the first group."""
    first = group = parser.add_argument_group(title)
    group.add_argument(
        "--items", metavar="FILE", help="a row an item: its lead time, target, stock and packs"
    )
    group.add_argument("--arrivals", metavar="FILE", help="open orders: the id, the date and the quantity")
    for name in ("items", "arrivals"):
        group.add_argument(f"--{name}-sheet", metavar="NAME", help=f"the sheet of the {name} in a workbook")
    add_switch(group, "--lost-sales", help="demand that finds no stock is lost; by default it waits")
    group = parser.add_argument_group("for all items, or for those whose row does not say")
    for name, metavar, meaning in (
        ("--lead-time", "STEPS", "from the order to the shelf; may be fractional"),
        ("--review", "STEPS", "between two orders; default 1"),
        ("--service-level", "SHARE", "the chance of no stock-out between two deliveries: 0.95 or 95%%"),
        ("--fill-rate", "SHARE", "the share of the units demanded that come from the shelf"),
        ("--holding-cost", "COST", "of a unit that is left at the end of a step"),
        ("--shortage-cost", "COST", "of a sale that is lost, or of a back order for each step"),
    ):
        group.add_argument(name, metavar=metavar, help=meaning)
    return first


def _plan(parser: argparse.ArgumentParser) -> None:
    _add_file(parser, "counts, or a saved model")
    _add_future(_add_items(parser, "plan"))
    group = parser.add_argument_group("replay on the past, in place of a plan")
    group.add_argument("--backtest", type=int, nargs="?", const=26, metavar="STEPS", help="default 26")
    add_switch(group, "--per-item", help="a row for each item and rule, in place of one a rule")
    group.add_argument(
        "--plot", metavar="FILE", help="draw the fill rate against the stock: .png, .svg, .pdf"
    )
    options.add_model(parser)
    options.add_reading(parser)
    _add_save(options.add_output(parser))


def _add_nightly(parser: argparse.ArgumentParser, alerts: str, must_choose: bool = True) -> Any:
    """Add what ``nightly.run`` reads beside the files and the model's options. Return the output's group."""
    group = parser.add_argument_group("the updated model" + " (choose one of the first three)" * must_choose)
    target = group.add_mutually_exclusive_group(required=must_choose)
    target.add_argument("--save", metavar="NEW", help="write it to another file")
    add_switch(target, "--in-place", help="replace MODEL, whole or not at all")
    add_switch(target, "--dry-run", help="do not keep it")
    group.add_argument(
        "--wait", type=number, metavar="SECONDS", help="for another run that is writing it; default 600"
    )
    parser.add_argument(
        "--overlap",
        type=options.word,
        choices=("add", "replace"),
        help="with --sum: what this file's rows do to an earlier file's rows of the same times",
    )
    options.add_reading(parser)
    output = options.add_output(parser)
    add_switch(output, "--alerts", help=alerts)
    _add_with_groups(output)
    return output


def _update(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="what `zmscd fit --save` or zmscd.save wrote")
    _add_file(parser, "the rows that follow")
    add_switch(parser, "--auto", help="not needed: the model knows how it was fitted")
    options.add_groups(parser, "not needed either")
    options.add_censored(parser, "this file's marks of sold-out steps; default the column of the fit")
    options.add_late_counts(
        parser, "as in the fit, so not needed, unless this file's --reported has another name"
    )
    output = _add_nightly(parser, "list only the counts that are flagged high or low")
    output.add_argument(
        "--level", type=number, default=99, metavar="PERCENT", help="flag counts outside it; default 99"
    )


def _add_rate_and_last(group: Any, rate: float | None, last: str) -> None:
    group.add_argument(
        "--rate",
        type=number,
        default=rate,
        metavar="SHARE",
        help="of quiet steps with an alarm; default 0.01",
    )
    group.add_argument(
        "--last", type=int, metavar="STEPS", help=f"{last}; default 12, or the incomplete ones"
    )


def _alarms(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model, or a file of counts")
    parser.add_argument("file", metavar="FILE", nargs="?", help="the rows that follow those")
    group = parser.add_argument_group("alarms")
    _add_rate_and_last(group, 0.01, "without FILE: so many")
    _add_by(group)
    _add_nightly(parser, "list only the steps with an alarm", must_choose=False)
    options.add_model(parser)


def _rank(parser: argparse.ArgumentParser) -> None:
    _add_file(parser)
    group = parser.add_argument_group("candidates")
    group.add_argument(
        "--criterion", type=options.word, choices=("aic", "bic"), default="aic", help="default aic"
    )
    group.add_argument(
        "--family", type=options.family, metavar="NAME", help="only this; default poisson and nb"
    )
    add_switch(group, "--auto", help=argparse.SUPPRESS)
    add_names(
        group,
        *("--intensities", "--intensity"),
        metavar="NAME",
        help="processes, or all; default gar beta-gamma pitt-walker lognormal",
    )
    options.add_dispersion_form(group)
    options.add_terms(group)
    options.add_reading(parser)
    add_switch(options.add_output(parser), "--best", help="only each series' best candidate")


def _report(parser: argparse.ArgumentParser) -> None:
    _add_file(parser)
    group = parser.add_argument_group("report")
    _add_horizon(group, 12, "default 80 95")
    _add_future(group)
    add_names(group, "--series", metavar="ID", help="series that get a section of their own")
    group.add_argument("--title", help="default the file's name")
    _add_origins(parser.add_argument_group("trials on the past"), "default up to 6, and 0 for none")
    _add_items(parser, "orders, which any of these options asks for")
    group = parser.add_argument_group("alarms, likewise")
    add_switch(group, "--alarms", help="look for outbreaks in the last steps")
    _add_rate_and_last(group, None, "the steps to judge")
    options.add_model(parser)
    options.add_reading(parser)
    options.add_output(parser, table=False)


def _simulate(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("series")
    group.add_argument("-n", "--length", "--n", type=int, default=200, metavar="STEPS", help="default 200")
    group.add_argument("--n-series", "--series", type=int, metavar="N", help="write a panel of N series")
    group.add_argument("--seed", "--random-state", type=int, help="the same seed gives the same counts")
    group.add_argument("--start", metavar="DATE", help="the first date, as in 2024-01-31; default step 1")
    group.add_argument("--freq", help="the step between dates: D (default), W, MS, ...")
    group = parser.add_argument_group("model")
    options.add_family_and_process(group)
    group.add_argument(
        "--omega", type=number, default=0.2, help="adds zeros, or removes them below 0; default 0.2"
    )
    group.add_argument("--a", type=number, help="the dispersion of a family that has one")
    group = parser.add_argument_group("parameters of the intensity")
    for name, meaning in PROCESS_PARAMETERS.items():
        group.add_argument(f"--{name}", type=number, metavar="X", help=meaning)
    options.add_output(parser, threads=False)
