"""The options of the reader, and how its messages name them."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from zmscd._engines.warnings import warn

_CHOICES = {
    "layout": ("long", "columns", "rows"),
    "weeks": ("iso", "mmwr"),
    "negative": ("zero", "missing"),
    "blank": ("zero", "missing"),
    "dash": ("zero", "missing"),
    "gaps": ("zero", "missing"),
    "end": ("common", "own"),
    "errors": ("raise", "status"),
}
_LISTS = ("time", "id", "covariates", "categorical", "missing")


@dataclass(frozen=True)
class Options:
    """Those of ``read_counts``. What may be several names is a tuple, empty unless it is given."""

    count: str | None = None
    time: Sequence[str] = ()
    id: Sequence[str] = ()
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    exposure: str | None = None
    censored: str | None = None
    reported: str | None = None
    layout: str | None = None
    wide: bool | None = None
    weeks: str | None = None
    sum: bool = False
    freq: Any = None
    cumulative: bool = False
    negative: str | None = None
    missing: Sequence[str] = ()
    blank: str | None = None
    dash: str | None = None
    gaps: str | None = None
    end: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    errors: str = "raise"

    def __post_init__(self) -> None:
        for name in _LISTS:
            value = getattr(self, name)
            values = () if value is None else [value] if isinstance(value, str | int | float) else value
            object.__setattr__(self, name, tuple(dict.fromkeys(map(str, values))))
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (*choices, getattr(Options, name)):
                listed = " or ".join(f'"{choice}"' for choice in choices)
                raise ValueError(f"{name} must be {listed}; got {getattr(self, name)!r}")
        if self.wide is not None and self.layout is not None and self.wide != (self.layout == "columns"):
            raise ValueError(f"{option('wide')} contradicts {option('layout', self.layout)}")
        if self.wide:
            object.__setattr__(self, "layout", "columns")
        if self.layout == "columns" and (self.count is not None or self.id):
            raise ValueError("a file with one column a series has no count or id column to name")
        if self.reported is not None and self.cumulative:
            raise ValueError(
                f"with {option('reported')} each row holds the cases that its report added, so it cannot be "
                f"combined with {option('cumulative', True)}"
            )
        if self.reported is not None and self.layout not in (None, "long"):
            raise ValueError(f"{option('reported')} needs a file with one row a count or a case")
        if strange := [name for name in self.categorical if name not in self.covariates]:
            raise ValueError(
                f"{strange[0]!r} is in {option('categorical')} but not in {option('covariates')}"
            )

    @property
    def regressors(self) -> list[str]:
        return [*self.covariates, *(name for name in (self.exposure, self.censored) if name is not None)]


class ReadingWarning(UserWarning):
    """The file may mean something other than what was read."""


def option(name: str, value: str | bool | None = None) -> str:
    """Name an option for both of the reader's audiences."""
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, str):
        return f'{name}="{value}" ({flag} {shlex.quote(value)})'
    return f"{name}={value or ''} ({flag})"


def doubt(message: str) -> None:
    warn(message, ReadingWarning)
