"""A planner's table: its columns under the names that people give them, and errors that name the row."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import shown, to_numbers
from zmscd._engines.warnings import warn
from zmscd._frames.distributed import collected, is_dask, is_distributed
from zmscd._frames.ids import as_ids, locate_ids, nearest_id
from zmscd._frames.layout import is_frame
from zmscd._util.names import find_name, plain_name

Spellings = Mapping[str, str]  # a pattern for the headers of each part, in lower case and without spaces

TIME_UNITS = {
    "hours": "hours?|hrs?|stunden",
    "days": "(calendar)?days?|tagen?",
    "weeks": "weeks?|wks?|wochen",
    "months": "months?|monaten?",
}
_TIME_UNIT = "|".join(f"(?P<{unit}>{words})" for unit, words in TIME_UNITS.items())
_UNIT = (
    rf"((in)?({_TIME_UNIT}|steps?|periods?|(per)?units?|pcs|pieces|stück|qty|quantity|pct|percent|eur|usd))?"
)
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?(%?)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|\d+,(\d\d?|\d{4,})) ?%?")  # but 1,200 may be either
_LARGEST = 1e12


def part_of(header: Any, spellings: Spellings) -> tuple[str, str | None] | None:
    """Return the part that a header names, and any unit of time in it."""
    for part, pattern in spellings.items():
        if found := re.fullmatch(f"({pattern}){_UNIT}", plain_name(header)):
            return part, next((unit for unit in TIME_UNITS if found[unit]), None)
    return None


@dataclass(frozen=True)
class Rows:
    """``frame`` has the user's headers, and as its index the numbers by which errors name its rows."""

    frame: pd.DataFrame
    name: str
    spellings: Spellings
    id_columns: tuple[Any, ...]
    word: str = "row"  # or none, where the user wrote no rows
    defaults: Mapping[str, float] = field(default_factory=dict)  # for the rows that do not say

    @classmethod
    def of(cls, data: Any, name: str, spellings: Spellings, id_columns: Sequence[Any]) -> Rows:
        """Take a frame of any library, or a dict of columns."""
        if isinstance(data, Rows):
            return data
        if is_distributed(data):
            data = data.compute() if is_dask(data) else collected(data, data.columns)
        if isinstance(data, Mapping):
            data = pd.DataFrame(data, index=None if any(map(np.ndim, data.values())) else [0])
        elif not is_frame(data):
            advice = "; read the file with pandas first" * isinstance(data, str | os.PathLike)
            raise ValueError(f"{name} must be a frame, not a {type(data).__name__}{advice}.")
        elif not isinstance(data, pd.DataFrame):
            data = pd.DataFrame(nw.from_native(data).lazy().collect().to_dict(as_series=False))
        in_index = [level for level in data.index.names if level is not None and level not in data.columns]
        frame = (data.reset_index(in_index) if in_index else data).reset_index(drop=True)
        headers = (find_header(frame.columns, column, name) for column in id_columns)
        return cls(frame, name, spellings, tuple(headers))

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def headers(self) -> dict[str, Any]:
        """The header of each part that the table has."""
        if (twice := self.frame.columns.duplicated()).any():
            raise ValueError(f"{self.name} has two columns called {self.frame.columns[twice][0]!r}.")
        found: dict[str, Any] = {}
        for header in self.frame.columns.drop(list(self.id_columns)):
            part, _ = part_of(header, self.spellings) or (None, None)
            if part != header and part != "date" and part in self.frame:
                continue  # the part's own name wins, but "date" may be the day on which an order was placed
            if part in found:
                raise ValueError(
                    f"{self.name} has two columns for {part}, {found[part]!r} and {header!r}; rename one."
                )
            if part is not None:
                found[part] = header
        return found

    @property
    def others(self) -> pd.DataFrame:
        """The columns that play no part, and times as they were given if they have a unit."""
        used = [header for part, header in self.headers.items() if self.unit(part) is None]
        return self.frame.drop(columns=[*self.id_columns, *used])

    def unit(self, part: str) -> str | None:
        """Return the unit of time in a part's header."""
        return (part_of(self.headers.get(part), self.spellings) or (None, None))[1]

    def has(self, header: Any) -> bool:
        return find_name(self.frame.columns, header) is not None

    def labels(self, header: Any, known: pd.Index) -> pd.Index:
        """Return a column that names groups, in the spelling of the known ones."""
        column = self.frame[find_header(self.frame.columns, header, self.name)]
        codes, distinct = pd.factorize(column.mask(column.isin([""])))
        spelled = [*_respelled(pd.Index(distinct), known).tolist(), None]
        return pd.Index(spelled, dtype=object, tupleize_cols=False)[codes]

    def doubt_others(self) -> None:
        """A stock in a column that was passed over would give orders that are far too large."""
        absent = {
            plain_name(part): part for part in self.spellings if part not in self.headers and part != "new"
        }
        for header in self.others.columns:
            like = [name for name in absent if name in plain_name(header) and len(name) > 4]
            like += ["onhand"] * (
                "onhand" in absent and bool(re.search("stock|inventory", plain_name(header)))
            )
            slips = get_close_matches(plain_name(header), absent, cutoff=0.75)
            like += [name for name in slips if abs(len(name) - len(plain_name(header))) < 2]
            for name in like[:1]:
                warn(
                    f"The column {header!r} of {self.name} is not used. If it holds {absent[name]}, call it "
                    "that.",
                    UserWarning,
                )

    def column(self, part: str) -> pd.Series:
        if part not in self.headers:
            raise ValueError(f"{self.name} has no column {part!r}; {_listed(self.frame.columns)}")
        return self.frame[self.headers[part]]

    def where(self, row: int) -> str:
        if not self.word:
            return self.name
        key = tuple(self.frame[column].iloc[row] for column in self.id_columns)
        named = f" ({shown(key if len(key) > 1 else key[0])})" if key else ""
        return f"{self.name}, {self.word} {self.frame.index[row]}{named}"

    def refuse(self, faulty: NDArray, fault: str | Callable[[int], str]) -> None:
        if faulty.any():
            row, n_more = int(faulty.argmax()), int(faulty.sum()) - 1
            more = f" ({n_more:,} more like it)" * bool(n_more and self.word)
            raise ValueError(f"{self.where(row)}: {fault if isinstance(fault, str) else fault(row)}{more}.")

    def require(self, part: str, valid: NDArray, rule: str) -> None:
        def fault(row: int) -> str:
            value = self.column(part).iloc[row] if part in self.headers else None
            value = self.defaults.get(part) if pd.isna(value) else value
            return (
                f"{self.headers.get(part, part)} is {'empty' if pd.isna(value) else shown(value)}, but {rule}"
            )

        self.refuse(~valid, fault)

    def amounts(self, part: str) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return the numbers, NaN where a cell is empty, and which of them have a percent sign."""
        if part not in self.headers:
            return np.full(len(self), np.nan), np.zeros(len(self), dtype=bool)
        column, in_percent = self.column(part), np.zeros(len(self), dtype=bool)
        if column.dtype.kind in "iuf":
            values = to_numbers(column)
            values = values.astype(str) if values.dtype == np.float32 else values  # so that 0.95 stays 0.95
        else:
            codes, distinct = pd.factorize(column.astype(object))
            values, signs = np.array([*map(_amount, distinct), (np.nan, 0)])[codes].T
            in_percent = signs > 0
        values = values.astype(np.float64)
        self.require(part, values != -np.inf, "it must be a number")
        self.require(part, ~(np.abs(values) > _LARGEST), "it is too large")
        return values, in_percent

    def numbers(self, part: str, default: float = np.nan) -> NDArray[np.float64]:
        values, in_percent = self.amounts(part)
        self.require(part, ~in_percent, "it must be a plain number")
        return np.where(np.isnan(values), default, values)

    def units(self, part: str, default: float, least: float = -np.inf) -> NDArray[np.float64]:
        values = self.numbers(part, default)
        limit = f", {least:g} or more" * (least > -np.inf)
        self.require(part, (values % 1 == 0) & (values >= least), f"it must be a whole number{limit}")
        return values

    @cached_property
    def ids(self) -> pd.Index:
        parts = [pd.Index(np.asarray(self.frame[column])).infer_objects() for column in self.id_columns]
        self.refuse(
            np.logical_and.reduce([part.isna() | part.isin([""]) for part in parts]), "the id is missing"
        )
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)

    def ids_like(self, known: pd.Index) -> pd.Index:
        """Return the ids as the panel spells them. A table without ids is about a panel's only series."""
        if not self.id_columns:
            return known[np.zeros(len(self), dtype=np.int64)]
        levels = [(self.ids.get_level_values(j), known.get_level_values(j)) for j in range(known.nlevels)]
        parts = [_respelled(own, pd.Index(np.asarray(theirs.unique()))) for own, theirs in levels]
        return parts[0] if len(parts) == 1 else as_ids(zip(*parts, strict=True), like=known)

    def refuse_unknown(self, ids: pd.Index, unknown: NDArray, known: pd.Index, advice: str = "") -> None:
        def fault(row: int) -> str:
            return (
                f"the item is unknown; the nearest known id is {shown(nearest_id(known, ids[row]))}{advice}"
            )

        self.refuse(unknown, fault)


def find_header(headers: Iterable[Any], wanted: Any, table: str) -> Any:
    headers = list(headers)
    if (found := find_name(headers, wanted)) is None:
        raise ValueError(f"{table} has no column {wanted!r}; {_listed(headers)}")
    return found


def find_ids(known: pd.Index, ids: pd.Index) -> NDArray[np.int64]:
    """Return the place of each id, or -1, also for text among integers."""
    try:
        return locate_ids(known, ids)
    except ValueError:
        return pd.Index(known.tolist(), dtype=object, tupleize_cols=False).get_indexer(ids.to_flat_index())


def _respelled(ids: pd.Index, known: pd.Index) -> pd.Index:
    """A spreadsheet turns the id 007 into 7, and a column with an empty cell turns 1001 into 1001.0."""
    ids = pd.Index(ids.tolist(), dtype=object, tupleize_cols=False)
    known = pd.Index(known.tolist(), dtype=object, tupleize_cols=False)
    values = ids.to_numpy(copy=True)
    if len(strange := np.flatnonzero(known.get_indexer(ids) < 0)):
        for spell in (str, _bare):
            spelled = known.map(spell)
            clear = ~spelled.duplicated(keep=False)
            places = spelled[clear].get_indexer(ids[strange].map(spell))
            values[strange[places >= 0]], strange = known[clear][places[places >= 0]], strange[places < 0]
        # A new id takes the type of the known ones, where it can.
        texts = [str(key).removesuffix(".0").strip() for key in values[strange]]
        if known.inferred_type == "integer":
            values[strange] = [int(text) if text.isdecimal() else text for text in texts]
        elif known.inferred_type == "string":
            values[strange] = np.where(
                pd.isna(values[strange]), values[strange], np.array(texts, dtype=object)
            )
    return pd.Index(values.tolist(), tupleize_cols=False)


def _bare(key: Any) -> str:
    text = " ".join(unicodedata.normalize("NFKC", str(key)).split())
    return re.sub(r"^0*(\d+?)(\.0)?$", r"\1", text)


def _amount(cell: Any) -> tuple[float, bool]:
    if not isinstance(cell, str):
        return -np.inf if isinstance(cell, bool | np.bool_) else to_numbers(np.array([cell]))[0], False
    text = unicodedata.normalize("NFKC", cell).strip()
    found = _NUMBER.fullmatch(text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text)
    return (float(found[1]), bool(found[2])) if found else (-np.inf if text else np.nan, False)


def _listed(headers: Iterable[Any]) -> str:
    return f"its columns are {', '.join(map(shown, list(headers)[:16]))}."
