"""Time columns of any type as integers, and back.

A *raw* value is the integer that the column stores. An *instant* does not depend on the column's type: it
counts microseconds since 1970 (UTC, if there is a zone) for dates, and is the raw value otherwise.
"""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import narrowed, shown, to_numbers, value_at
from zmscd._frames.dates import AmbiguousDateError, DateError, parse_dates

DAY = 86_400_000_000
NOT_A_TIME = np.iinfo(np.int64).min
_MICROSECONDS = {"D": DAY, "s": 1_000_000, "ms": 1000, "us": 1}
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896  # the years 1 to 9999
_LARGEST_TIME = 2**61  # so that differences fit in int64


@dataclass(frozen=True)
class Clock:
    """The type of a time column."""

    kind: str = "integer"  # or "date" or "period"
    unit: str = "int64"  # a dtype for integers, "D" to "ns" for dates, a pandas frequency for periods
    zone: str | None = None
    arrow: str | None = None  # if Arrow held it: "date64", or "" for the type that matches the unit

    def instants(self, raw: NDArray) -> NDArray[np.int64]:
        raw = raw.astype(np.int64)
        if self.kind != "date":
            if raw.min() < -_LARGEST_TIME or raw.max() > _LARGEST_TIME:
                raise ValueError("integer times must lie between -2**61 and 2**61")
            return raw
        if self.unit == "ns":
            if (raw % 1000).any():
                raise ValueError("times finer than a microsecond are not supported; round them")
            return raw // 1000
        days = raw // (DAY // _MICROSECONDS[self.unit])
        if days.min() < _FIRST_DAY or days.max() > _LAST_DAY:
            raise ValueError("dates must lie in the years 1 to 9999")
        return raw * _MICROSECONDS[self.unit]

    def raw(self, instants: NDArray) -> NDArray[np.int64]:
        if self.kind != "date" or self.unit == "us":
            return instants
        return instants * 1000 if self.unit == "ns" else instants // _MICROSECONDS[self.unit]

    def to_numpy(self, instants: NDArray) -> NDArray:
        """Return the column's own dtype (UTC for a zone), or a wider one if the times have outgrown it."""
        reach = max(-int(instants.min(initial=0)), int(instants.max(initial=0)))
        if self.kind == "date":
            if self.unit == "ns" and reach >= 2**63 // 1000:
                return instants.view("M8[us]")
            return self.raw(instants).view(f"M8[{self.unit}]")
        if self.kind == "period" or (np.dtype(self.unit).kind != "f" and reach > np.iinfo(self.unit).max):
            return instants
        return instants.astype(self.unit, copy=False)

    def to_arrow(self, instants: NDArray) -> Any:
        import pyarrow as pa

        column = pa.array(self.to_numpy(instants))
        if self.zone is not None:
            return column.cast(pa.timestamp(column.type.unit, self.zone))
        return column.cast(self.arrow) if self.arrow else column

    def to_pandas(self, instants: NDArray) -> pd.Index:
        if self.arrow is not None and find_spec("pyarrow"):
            return pd.Index(pd.arrays.ArrowExtensionArray(self.to_arrow(instants)))
        values = self.to_numpy(instants)
        if self.kind == "period":
            return pd.PeriodIndex(pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(self.unit)))
        if self.kind == "date" and self.unit == "D":
            return pd.Index(values.astype(object), dtype=object)
        index = pd.Index(values, copy=False)
        return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)

    def show(self, instant: Any) -> str:
        return str(self.to_pandas(np.array([instant], dtype=np.int64))[0]).removesuffix(" 00:00:00")

    def describe(self) -> str:
        if self.kind == "date":
            return "dates with a time zone" if self.zone else "dates without a time zone"
        return "integers" if self.kind == "integer" else f"periods of {self.unit}"


def read_times(column: Any, name: Any) -> tuple[NDArray, Clock]:
    """Return the raw times as contiguous int32 or int64, in the column's memory if they are stored so."""
    in_pandas = isinstance(column, pd.Series | pd.Index)
    if in_pandas and isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__()
    arrow_type = str(getattr(column, "type", ""))
    if arrow_type.startswith("dictionary"):
        column = column.cast(column.type.value_type)
    if isinstance(column, pd.Series | pd.Index):
        raw, clock = _pandas_times(column, name)
    else:
        column = column.cast("date32") if arrow_type.startswith("date64") else column
        raw, clock = _foreign_times(nw.from_native(narrowed(column), series_only=True), name)
    if arrow_type.startswith("date64"):
        clock = replace(clock, arrow="date64")
    elif in_pandas and arrow_type.startswith(("date32", "timestamp", "int", "uint")):
        clock = replace(clock, arrow="")
    return np.ascontiguousarray(raw, dtype=np.int32 if raw.dtype == np.int32 else np.int64), clock


def refuse_missing(missing: NDArray, name: Any) -> None:
    if missing.any():
        raise ValueError(f"row {missing.argmax()} has no value in the time column {name!r}")


def _pandas_times(column: pd.Series | pd.Index, name: Any) -> tuple[NDArray, Clock]:
    """NaT stays, as the least int64: it never looks regular, so only irregular times are searched for it."""
    array = column.array
    if isinstance(array, pd.arrays.DatetimeArray):
        return array.asi8, Clock("date", array.unit, _zone_name(array.tz))
    if isinstance(array, pd.arrays.PeriodArray):
        return array.asi8, Clock("period", array.freqstr)
    if column.dtype.kind in "iuf":
        return _integer_times(column, name)
    codes, distinct = pd.factorize(column)
    refuse_missing(codes < 0, name)
    values = pd.Index(distinct.tolist())
    if values.inferred_type == "string":
        values = _text_times(values, codes, name)
    elif values.inferred_type == "date" and not any(isinstance(value, dt.datetime) for value in values):
        return np.array(values, dtype="M8[D]").view(np.int64)[codes], Clock("date", "D")
    if values.dtype.kind not in "iufM" and not isinstance(values, pd.PeriodIndex):
        raise ValueError(
            f"the time column {name!r} must hold dates, periods or integers, all of one type and time zone; "
            f"it starts with {values[0]!r}"
        )
    raw, clock = _pandas_times(values, name)
    return raw[codes], clock


def _text_times(texts: pd.Index, codes: NDArray, name: Any) -> pd.Index:
    if texts.str.fullmatch(r"\s*-?\d{1,18}\s*").all() and not texts.str.fullmatch(r"\d{8}").all():
        return pd.Index([int(text) for text in texts])
    try:
        return parse_dates(texts.tolist())
    except DateError as error:
        advice = "; convert the column with pandas.to_datetime" * isinstance(error, AmbiguousDateError)
        raise ValueError(f"column {name!r}, row {(codes == error.place).argmax()}: {error}{advice}") from None


def _integer_times(column: Any, name: Any) -> tuple[NDArray, Clock]:
    values = to_numbers(column)
    if values.dtype.kind == "f" or values.dtype == np.uint64:
        refuse_missing(np.isnan(values), name)
        odd = (np.floor(values) < values) | (np.abs(values) > _LARGEST_TIME)
        if odd.any():
            row = int(odd.argmax())
            raise ValueError(
                f"column {name!r}, row {row}: the time {shown(value_at(column, row))} is neither a date nor "
                "a whole number up to 2**61"
            )
    return values, Clock("integer", values.dtype.name)


def _foreign_times(column: nw.Series, name: Any) -> tuple[NDArray, Clock]:
    if column.null_count():
        refuse_missing(column.is_null().to_numpy(), name)
    dtype = column.dtype
    if isinstance(dtype, nw.Datetime):
        return column.cast(nw.Int64).to_numpy(), Clock("date", dtype.time_unit, dtype.time_zone)
    if dtype == nw.Date:
        return column.cast(nw.Int32).to_numpy(), Clock("date", "D")
    return _pandas_times(pd.Series(column.to_numpy(), copy=False), name)


def is_fixed_offset(zone: str) -> bool:
    return zone == "UTC" or zone[0] in "+-"


def _zone_name(zone: Any) -> str | None:
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return dt.timezone(offset).tzname(None).removeprefix("UTC") or "UTC"
    if "zoneinfo/" in (path := getattr(zone, "_filename", "")):  # dateutil keeps no other name
        return path.rpartition("zoneinfo/")[2]
    raise ValueError(f"the time zone {zone!r} has no name; convert to one such as 'Europe/Paris'")
