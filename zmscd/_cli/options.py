"""Groups of options that several commands share. One that is not given is None: the library's default."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

_SHORT_FAMILIES = {
    **dict.fromkeys(["zip", "zmp"], "poisson"),
    **dict.fromkeys(["negativebinomial", "negbin", "nb", "zinb"], "negative-binomial"),
}
# What a saved model has settled already.
FIT_OPTIONS = (
    *("family", "c", "intensity", "method", "fixed", "accuracy", "pooled", "pool_by"),
    *("covariates", "exposure", "seasonality", "season_length", "harmonics", "trend", "freq"),
    *("auto", "zero_covariates", "categorical", "censored", "holidays", "signs", "groups"),
    *("revisable", "incomplete", "reported"),
)
ONLY_WITH_AUTO = ("censored", "holidays", "signs", "groups", "by")
NOT_WITH_AUTO = {
    **dict.fromkeys(
        ["family", "c", "intensity", "method", "fixed", "accuracy"], "which chooses the model itself"
    ),
    **dict.fromkeys(
        ["seasonality", "harmonics"], "which learns the seasons itself (--season-length sets their cycles)"
    ),
    "trend": "which follows each series' level itself",
    "zero_covariates": "whose covariates act on the level",
    "pooled": "which always learns from the whole panel",
    "parameter_uncertainty": "which estimates no parameters for a single series",
}


def word(text: str) -> str:
    return text.strip().lower().replace("_", "-").replace(" ", "-")


def family(text: str) -> str:
    from zmscd.families import _FAMILIES

    name = _SHORT_FAMILIES.get(word(text), word(text))
    if name not in _FAMILIES:
        raise argparse.ArgumentTypeError(f"choose {' or '.join(_FAMILIES)}, not {text!r}")
    return name


def number(text: str) -> float:
    try:
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def names(text: str) -> list[str]:
    if not (found := [name.strip() for name in text.split(",") if name.strip()]):
        raise argparse.ArgumentTypeError("give at least one value")
    return found


def numbers(text: str) -> list[float]:
    return [number(each.removesuffix("%")) for each in names(text)]


def _season_lengths(text: str) -> list[float | str]:
    return ["none" if word(each) == "none" else number(each) for each in names(text)]


def _named_numbers(example: str, text: str) -> list[tuple[str, float]]:
    pairs = [each.partition("=") for each in names(text)]
    if not all(name and sign for name, sign, _ in pairs):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, as in {example}, not {text!r}")
    return [(name.strip(), number(value.strip())) for name, _, value in pairs]


def frequency(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _delimiter(text: str) -> str:
    return {"\\t": "\t", "tab": "\t", "space": " "}.get(text, text)


class _Several(argparse.Action):
    """Gathers the values of ``--x a b``, ``--x a,b`` and ``--x a --x b``."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        parts = values if self.nargs else [values]
        earlier = getattr(namespace, self.dest) or []
        setattr(namespace, self.dest, earlier + [value for part in parts for value in part])


def add_numbers(group: Any, *flags: str, **details: Any) -> None:
    group.add_argument(*flags, action=_Several, type=numbers, **details)


def add_names(group: Any, *flags: str, **details: Any) -> None:
    group.add_argument(*flags, action=_Several, type=names, nargs="+", **details)


def add_switch(group: Any, *flags: str, **details: Any) -> None:
    group.add_argument(*flags, action="store_const", const=True, **details)


def add_family_and_process(group: Any) -> None:
    group.add_argument(
        "--family",
        type=family,
        metavar="NAME",
        help="poisson (default), negative-binomial (nb), ...; an unknown name lists them all",
    )
    group.add_argument(
        "--intensity",
        type=word,
        metavar="NAME",
        help="the latent process: gar (default), ear, lognormal, ...; an unknown name lists them all",
    )
    add_dispersion_form(group)


def add_dispersion_form(group: Any) -> None:
    group.add_argument(
        "--c", type=int, choices=(0, 1), help="the negative binomial's variance is m(1 + a m^c); default 1"
    )


def add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    add_switch(
        group, "--auto", help="learn seasons, drift and zeros from the whole panel; needs no other option"
    )
    group.add_argument("--holidays", metavar="COUNTRY", help="with --auto: its holidays, as in DE or US-CA")
    group.add_argument(
        "--signs",
        action=_Several,
        type=partial(_named_numbers, "log_price=-1"),
        metavar="NAME=SIGN",
        help="with --auto: effects that are never positive (-1) or never negative (1)",
    )
    add_censored(group, "with --auto: true where demand was at least the count")
    add_groups(group, "with --auto: groupings for --by, as in store item store+department, or all")
    add_family_and_process(group)
    group.add_argument(
        "--method",
        type=word,
        choices=("ef", "ml"),
        help="estimating functions (default, the faster) or exact maximum likelihood",
    )
    group.add_argument(
        "--fixed",
        action=_Several,
        type=partial(_named_numbers, "omega=0"),
        metavar="NAME=VALUE",
        help="hold parameters: omega=0",
    )
    add_switch(group, "--pooled", help="share the parameters across series, each with its own level")
    group.add_argument("--pool-by", metavar="COLUMN", help="pool within each value of this column")
    add_terms(group)
    add_names(group, "--zero-covariates", metavar="COLUMN", help="columns, trend or season that act on omega")
    add_late_counts(parser, "counts that are revised, or reported late")


def add_late_counts(parser: argparse.ArgumentParser, title: str) -> None:
    group = parser.add_argument_group(title)
    group.add_argument("--revisable", type=int, metavar="STEPS", help="update may restate so many last steps")
    group.add_argument(
        "--incomplete", type=int, metavar="STEPS", help="so many last counts are lower bounds, and revisable"
    )
    group.add_argument(
        "--reported", metavar="COLUMN", help="when each row's cases were reported; delays are learnt"
    )


def add_censored(group: Any, meaning: str) -> None:
    group.add_argument("--censored", metavar="COLUMN", help=meaning)


def add_groups(group: Any, meaning: str) -> None:
    add_names(group, "--groups", metavar="COLUMNS", help=meaning)


def add_terms(group: Any) -> None:
    add_names(group, "--covariates", metavar="COLUMN", help="columns that act on the log intensity")
    add_names(group, "--categorical", metavar="COLUMN", help="covariates whose numbers stand for categories")
    group.add_argument("--exposure", metavar="COLUMN", help="a known factor of the intensity; 0 is closed")
    group.add_argument(
        "--seasonality", type=word, choices=("fourier", "dummies"), help="seasonal terms; dates set the cycle"
    )
    group.add_argument(
        "--season-length",
        action=_Several,
        type=_season_lengths,
        metavar="STEPS",
        help="the cycle; implies seasonality. With --auto also 24,168 or none",
    )
    group.add_argument("--harmonics", "--n-harmonics", type=int, metavar="N", help="Fourier pairs; default 2")
    add_switch(group, "--trend", help="a linear trend in the log intensity")
    group.add_argument(
        "--accuracy", type=number, metavar="NATS", help="of the exact likelihood; default 0.01"
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (found from its content unless given)")
    group.add_argument(
        "--layout",
        type=word,
        choices=("long", "columns", "rows"),
        help="one row a count, one column a series, or one row a series",
    )
    group.add_argument("--wide", action=argparse.BooleanOptionalAction, help="the same as --layout columns")
    group.add_argument("--count", metavar="COLUMN", help="the column of counts; with --sum, rows counts rows")
    group.add_argument("--time", metavar="COLUMNS", help="dates or steps; several, as in year,week; or none")
    group.add_argument(
        "--id", metavar="COLUMNS", help="what tells the series apart, as in store,item; or none"
    )
    group.add_argument("--weeks", type=word, choices=("iso", "mmwr"), help="the numbering of weeks")
    group.add_argument(
        "--freq", type=frequency, help="the step: h, D, W, MS, Mon-Sat, 'h 09:00-17:00', ..., or an integer"
    )
    group = parser.add_argument_group("what the file means")
    add_switch(group, "--sum", help="add up the rows that fall into the same step of --freq")
    add_switch(group, "--complete", help="with --sum: no more rows will come for the file's last step")
    add_switch(group, "--cumulative", help="the counts are running totals")
    for name, meaning in (
        ("--gaps", "what a time with no row means"),
        ("--blank", "what an empty count cell means"),
        ("--dash", "what a dash in place of a count means; by default an error"),
        ("--negative", "what becomes of a count below 0, after any summing"),
    ):
        group.add_argument(name, type=word, choices=("zero", "missing"), help=meaning)
    group.add_argument(
        "--missing",
        action="extend",
        nargs="+",
        metavar="TEXT",
        help="more spellings of a missing count: '<5' X",
    )
    group.add_argument(
        "--end", type=word, choices=("common", "own"), help="continue all series to the last time, or not"
    )
    group.add_argument(
        "--errors",
        type=word,
        choices=("raise", "status"),
        help="an invalid value stops the run (default), or gives its series a status",
    )
    group = parser.add_argument_group("how the file is spelled (found from its content unless given)")
    order = group.add_mutually_exclusive_group()
    add_switch(order, "--dayfirst", help="01/02/2024 is in February")
    order.add_argument("--monthfirst", dest="dayfirst", action="store_const", const=False, help="in January")
    group.add_argument(
        "--date-format", metavar="FORMAT", help="a strptime format, excel, unix, or days to drop the hours"
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="SIGN", help="the decimal sign: . or ,")
    group.add_argument("--delimiter", type=_delimiter, metavar="CHAR", help="between cells; tab for a tab")
    group.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, by name or position from 0")


def add_output(
    parser: argparse.ArgumentParser, *, table: bool = True, threads: bool = True, hub: bool = False
) -> Any:
    group = parser.add_argument_group("output")
    kinds = ".csv, .tsv, .gz, .xlsx or .parquet" if table else "the page"
    group.add_argument("-o", "--output", metavar="FILE", help=f"{kinds}; default standard output")
    if table:
        group.add_argument(
            "--format",
            type=word,
            choices=("text", "csv", "hub") if hub else ("text", "csv"),
            help="default text on a terminal, else CSV" + "; hub is the hubverse's quantile layout" * hub,
        )
        add_switch(group, "--bom", help="begin CSV with a byte-order mark, by which Excel knows UTF-8")
    if threads:
        group.add_argument(
            "-j", "--jobs", "--n-jobs", type=int, metavar="N", help="threads; default all cores"
        )
        group.add_argument(
            "--progress", action=argparse.BooleanOptionalAction, help="a bar; default on a terminal only"
        )
    return group
