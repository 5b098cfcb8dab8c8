"""Groups of options that several commands share. One that is not given is None: the library's default."""

from __future__ import annotations

import argparse
from typing import Any

FAMILIES = {
    **dict.fromkeys(["poisson", "zip", "zmp"], "poisson"),
    **dict.fromkeys(["negative-binomial", "negativebinomial", "negbin", "nb", "zinb"], "negative-binomial"),
}
# What a saved model has settled already.
FIT_OPTIONS = (
    *("family", "c", "intensity", "method", "fixed", "accuracy", "pooled", "pool_by"),
    *("covariates", "exposure", "seasonality", "season_length", "harmonics", "trend", "freq"),
)


def word(text: str) -> str:
    return text.strip().lower().replace("_", "-").replace(" ", "-")


def family(text: str) -> str:
    if word(text) not in FAMILIES:
        raise argparse.ArgumentTypeError(f"choose poisson or negative-binomial (nb), not {text!r}")
    return FAMILIES[word(text)]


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


def _held_values(text: str) -> list[tuple[str, float]]:
    pairs = [each.partition("=") for each in names(text)]
    if not all(name and sign for name, sign, _ in pairs):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, as in omega=0, not {text!r}")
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


def add_law(group: Any) -> None:
    group.add_argument("--family", type=family, help="poisson (default) or negative-binomial (nb)")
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
    add_law(group)
    group.add_argument(
        "--method",
        type=word,
        choices=("ef", "ml"),
        help="estimating functions (default, the faster) or exact maximum likelihood",
    )
    group.add_argument(
        "--fixed", action=_Several, type=_held_values, metavar="NAME=VALUE", help="hold parameters: omega=0"
    )
    add_switch(group, "--pooled", help="share the parameters across series, each with its own level")
    group.add_argument("--pool-by", metavar="COLUMN", help="pool within each value of this column")
    add_terms(group)


def add_terms(group: Any) -> None:
    add_names(group, "--covariates", metavar="COLUMN", help="columns that act on the log intensity")
    group.add_argument("--exposure", metavar="COLUMN", help="a known positive factor of the intensity")
    group.add_argument(
        "--seasonality", type=word, choices=("fourier", "dummies"), help="seasonal terms; dates set the cycle"
    )
    group.add_argument("--season-length", type=number, metavar="STEPS", help="the cycle; implies seasonality")
    group.add_argument("--harmonics", "--n-harmonics", type=int, metavar="N", help="Fourier pairs; default 2")
    add_switch(group, "--trend", help="a linear trend in the log intensity")
    group.add_argument(
        "--accuracy", type=number, metavar="NATS", help="of the exact likelihood; default 0.01"
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (found from its content unless given)")
    group.add_argument("--count", metavar="COLUMN", help="the column of counts")
    group.add_argument("--time", metavar="COLUMN", help="the column of dates or step numbers")
    group.add_argument("--id", metavar="COLUMN", help="the column that tells the series apart")
    group.add_argument("--wide", action=argparse.BooleanOptionalAction, help="each column is a series")
    group.add_argument("--freq", type=frequency, help="the step: h, D, B, W, MS, ..., or an integer")
    group.add_argument("--gaps", type=word, choices=("zero", "missing"), help="what a time with no row means")
    group.add_argument(
        "--errors",
        type=word,
        choices=("raise", "status"),
        help="an invalid value stops the run (default), or gives its series a status",
    )
    order = group.add_mutually_exclusive_group()
    add_switch(order, "--dayfirst", help="01/02/2024 is in February")
    order.add_argument("--monthfirst", dest="dayfirst", action="store_const", const=False, help="in January")
    group.add_argument("--date-format", metavar="FORMAT", help="a strptime format, or excel")
    group.add_argument("--decimal", choices=(".", ","), metavar="SIGN", help="the decimal sign: . or ,")
    group.add_argument("--delimiter", type=_delimiter, metavar="CHAR", help="between cells; tab for a tab")
    group.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, by name or position from 0")


def add_output(parser: argparse.ArgumentParser, *, table: bool = True, threads: bool = True) -> Any:
    group = parser.add_argument_group("output")
    kinds = ".csv, .tsv, .gz, .xlsx or .parquet" if table else "the page"
    group.add_argument("-o", "--output", metavar="FILE", help=f"{kinds}; default standard output")
    if table:
        group.add_argument(
            "--format", type=word, choices=("text", "csv"), help="default text on a terminal, else CSV"
        )
    if threads:
        group.add_argument(
            "-j", "--jobs", "--n-jobs", type=int, metavar="N", help="threads; default all cores"
        )
        group.add_argument(
            "--progress", action=argparse.BooleanOptionalAction, help="a bar; default on a terminal only"
        )
    return group
