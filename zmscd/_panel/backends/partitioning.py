"""What the back ends with several partitions have in common."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._fitted.fitting import hash_ids
from zmscd._frames.clock import read_times

_ROW_NUMBERS = re.compile(r"'[^']*'|\brow \d+|\brows \d+ and \d+")


def id_keys(frame: pd.DataFrame, id_columns: tuple) -> NDArray[np.int64]:
    """Return a hash of each row's id that ignores its dtype."""
    keys = np.zeros(len(frame), dtype=np.uint64)
    for name in id_columns:
        codes, distinct = pd.factorize(frame[name])
        keys = 31 * keys + np.append(hash_ids(distinct), np.uint64(0))[codes]
    return (keys >> 12).astype(np.int64)


def join_present(join: Callable[..., Any], *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return join(*present) if present else None


def wider_number(dtype: Any, later: Any) -> Any:
    """Return a type that holds the values of both, if both are numbers."""
    if dtype.kind in "iuf" and later.kind in "iuf":
        return pd.concat([pd.Series([0], dtype=dtype), pd.Series([0], dtype=later)]).dtype
    return dtype


def are_plain_times(dtype: Any) -> bool:
    """Other times, such as text, must be parsed all together: one date can settle how the others read."""
    return dtype.kind in "iufM" or isinstance(dtype, pd.PeriodDtype)


def parse_times(distinct: pd.Series, name: Any) -> pd.Series:
    """Return the times that these values stand for, indexed by the values."""
    distinct = pd.Series(distinct.tolist(), dtype=object)
    raw, clock = read_times(distinct, name)
    return pd.Series(clock.to_pandas(clock.instants(raw)).array, index=pd.Index(distinct, dtype=object))


def replace_times(frame: pd.DataFrame, name: Any, times: pd.Series) -> pd.DataFrame:
    codes, distinct = pd.factorize(frame[name])
    frame = frame.copy(deep=False)
    frame[name] = times.array.take(times.index.get_indexer(distinct.tolist())[codes])
    return frame


@contextmanager
def numbering_rows(rows: pd.DataFrame | pd.Series) -> Iterator[None]:
    """Let an error count rows in the user's frame, which is what the index of these does."""

    def renumber(words: re.Match) -> str:
        quoted = words[0].startswith("'")
        return words[0] if quoted else re.sub(r"\d+", lambda row: str(rows.index[int(row[0])]), words[0])

    try:
        yield
    except ValueError as error:
        raise ValueError(_ROW_NUMBERS.sub(renumber, str(error))) from None
