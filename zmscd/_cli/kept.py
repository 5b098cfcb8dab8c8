"""Tables within a saved model's ``reading``, which is JSON."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def pack(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Return each column's distinct values, and their places in its rows."""
    columns = []
    for name, column in frame.items():
        codes, values = pd.factorize(column, use_na_sentinel=False)
        places = _as_text(codes.astype(np.min_scalar_type(len(values))))
        columns.append({"name": name, "places": places, **_pack_values(values)})
    return columns


def unpack(columns: list[dict[str, Any]]) -> pd.DataFrame:
    values = [_unpack_values(column).take(_as_array(column["places"])) for column in columns]
    frame = pd.DataFrame({j: pd.Series(each, dtype=each.dtype) for j, each in enumerate(values)})
    return frame.set_axis([column["name"] for column in columns], axis=1)


def _pack_values(values: pd.Index) -> dict[str, Any]:
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if isinstance(values, pd.DatetimeIndex) and values.tz is not None:
        return _pack_values(values.tz_convert(None)) | {"zone": str(values.tz)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufM":
        return {"numbers": _as_text(values.to_numpy())}
    plain = [None if pd.isna(v) else v if isinstance(v, int | float) else str(v) for v in values.tolist()]
    is_typed = isinstance(values.dtype, pd.PeriodDtype | pd.Int64Dtype)
    return {"values": plain, "type": str(values.dtype) if is_typed else "object"}


def _unpack_values(column: dict[str, Any]) -> pd.Index:
    if "values" in column:
        return pd.Index(column["values"], dtype=column["type"])
    values = pd.Index(_as_array(column["numbers"]))
    return values.tz_localize("UTC").tz_convert(column["zone"]) if "zone" in column else values


def _as_text(array: NDArray) -> str:
    return f"{array.dtype.str} {base64.b64encode(array.tobytes()).decode()}"


def _as_array(text: str) -> NDArray:
    kind, _, content = text.partition(" ")
    array = np.frombuffer(base64.b64decode(content), kind)
    return array.astype(array.dtype.newbyteorder("="))
