"""Series ids, held as a sorted pandas Index and saved as plain arrays. Several columns make a MultiIndex."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from datetime import datetime
from difflib import SequenceMatcher
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import shown
from zmscd._frames.runs import rank_keys

_COMPARED = 500  # ids that difflib looks at
_MOST_LETTERS = 32  # at each end of an id, by which those are chosen


def as_ids(keys: Iterable[Any], like: pd.Index) -> pd.Index:
    """Return ids that a user gave as an index that can be compared with ``like``."""
    keys = list(keys)
    if not isinstance(like, pd.MultiIndex):
        return pd.Index(keys, tupleize_cols=False)
    for key in keys:
        if not isinstance(key, tuple | list) or len(key) != like.nlevels:
            raise ValueError(
                f"an id is a tuple with a value for each of {shown(tuple(like.names))}; got {shown(key)}"
            )
    parts = [pd.factorize(pd.Index([key[j] for key in keys], dtype=object)) for j in range(like.nlevels)]
    levels = [pd.Index(level.tolist(), tupleize_cols=False) for _, level in parts]
    return pd.MultiIndex(levels, [codes for codes, _ in parts], names=like.names)


def like_known(ids: pd.Index, known: pd.Index) -> pd.Index:
    """Return integer ids as text if they are known as text: a later file may hold only the ids of digits."""
    if isinstance(ids, pd.MultiIndex):
        return ids.set_levels([like_known(*pair) for pair in zip(ids.levels, known.levels, strict=True)])
    if (
        ids.dtype.kind in "iu"
        and _plain(known).inferred_type == "string"
        and ids.astype(str).isin(known).any()
    ):
        return ids.astype(str)
    return ids


def locate_ids(known: pd.Index, ids: pd.Index) -> NDArray[np.int64]:
    """Return the place of each id among the known ones, or -1."""
    if isinstance(known, pd.MultiIndex):
        return _locate_tuples(known, ids if isinstance(ids, pd.MultiIndex) else as_ids(ids, known))
    if not len(known) or not len(ids):
        return np.full(len(ids), -1)
    known, ids = _plain(known), _plain(ids)
    if {known.inferred_type, ids.inferred_type} in ({"string", "integer"}, {"string", "floating"}):
        raise ValueError(
            f"the ids are of type {ids.inferred_type} ({ids[0]}, ...) but the fitted ones are of type "
            f"{known.inferred_type} ({known[0]}, ...); convert the id column"
        )
    return known.get_indexer(ids)


def are_blank(values: pd.Index) -> NDArray[np.bool_]:
    """Mark the empty texts. Arrow refuses to look for one among numbers."""
    return np.zeros(len(values), dtype=bool) if values.dtype.kind in "biufM" else values.isin([""])


def nearest_id(known: pd.Index, key: Any) -> Any:
    """Return the known id that is most like this one: by value for numbers, and otherwise by spelling."""
    if not isinstance(known, pd.MultiIndex):
        return known[_likeness(_plain(known), key).argmax()]
    parts = zip(known.levels, known.codes, key, strict=True)
    scores = [np.append(_likeness(_plain(level), part), pd.isna(part))[codes] for level, codes, part in parts]
    return known[np.sum(scores, axis=0).argmax()]


def join_ids(known: pd.Index, added: pd.Index) -> tuple[pd.Index, NDArray[np.int64]]:
    """Return the sorted union of two disjoint sets of ids, and the places in it of the known, then added."""
    if isinstance(known, pd.MultiIndex):
        return _join_tuples(known, added if isinstance(added, pd.MultiIndex) else as_ids(added, known))
    if not len(known) or not len(added):  # an empty column has no type to keep
        places, ids = (added if len(added) else known).factorize(sort=True)
        return ids.rename(known.name), places
    added = _plain(added)
    if isinstance(known, pd.CategoricalIndex):
        categories = known.categories.append(added.difference(known.categories))
        if known.categories.is_monotonic_increasing:
            categories = categories.sort_values()
        known = known.set_categories(categories)
        added = pd.CategoricalIndex(added, dtype=known.dtype)
    elif known.inferred_type == added.inferred_type == "string":
        added = added.astype(known.dtype)
    places, ids = known.append(added).factorize(sort=True)
    return (ids.astype(object) if known.dtype == object else ids).rename(known.name), places


def join_all(parts: Sequence[pd.Index]) -> tuple[pd.Index, NDArray[np.int64]]:
    """Return the sorted union of disjoint, sorted ids, and the places in it of each part's in turn."""
    if len(parts) == 1:
        return parts[0], np.arange(len(parts[0]))
    (one, first), (other, second) = join_all(parts[: len(parts) // 2]), join_all(parts[len(parts) // 2 :])
    ids, places = join_ids(one, other)
    return ids, places[np.append(first, second + len(one))]


def ids_to_state(ids: pd.Index, key: str = "ids") -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Return metadata for JSON, and numeric arrays whose names begin with ``key``."""
    if isinstance(ids, pd.MultiIndex):
        levels = [ids_to_state(level, f"{key}_level_{j}") for j, level in enumerate(ids.levels)]
        arrays = {name: array for _, own in levels for name, array in own.items()}
        return {"levels": [own for own, _ in levels]}, {key: np.array(ids.codes), **arrays}
    meta: dict[str, Any] = {"name": ids.name, "dtype": _dtype_name(ids.dtype)}
    if isinstance(ids, pd.CategoricalIndex):
        meta["ordered"] = bool(ids.ordered)
        meta["categories"], arrays = ids_to_state(ids.categories, f"{key}_categories")
        return meta, {key: np.asarray(ids.codes), **arrays}
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind != "O":
        return meta, {key: ids.to_numpy()}
    if ids.inferred_type == "date" and not any(isinstance(each, datetime) for each in ids):
        return {**meta, "dates": True}, {key: np.array(ids.tolist(), dtype="M8[D]")}
    try:
        text = json.dumps(ids.tolist(), default=np.generic.item)
    except TypeError:
        raise ValueError(
            f"ids such as {ids[0]!r} cannot be saved; use text or integers in column {ids.name!r}"
        ) from None
    return {**meta, "json": True}, {key: np.frombuffer(text.encode(), dtype=np.uint8)}


def ids_from_state(meta: dict[str, Any], arrays: Any, key: str = "ids") -> pd.Index:
    if "levels" in meta:
        levels = [ids_from_state(own, arrays, f"{key}_level_{j}") for j, own in enumerate(meta["levels"])]
        return pd.MultiIndex(levels, list(arrays[key]), names=[level.name for level in levels])
    if "categories" in meta:
        categories = ids_from_state(meta["categories"], arrays, f"{key}_categories")
        values = pd.Categorical.from_codes(arrays[key], categories, ordered=meta["ordered"])
        return pd.CategoricalIndex(values, name=meta["name"])
    if not (meta.get("json") or meta.get("dates")):
        return pd.Index(arrays[key], name=meta["name"])
    values = json.loads(bytes(arrays[key])) if meta.get("json") else arrays[key].tolist()
    values = [tuple(value) if isinstance(value, list) else value for value in values]
    try:
        return pd.Index(values, dtype=meta["dtype"], name=meta["name"], tupleize_cols=False)
    except (ImportError, TypeError):  # a dtype of pyarrow's, which this machine lacks
        return pd.Index(values, name=meta["name"])


def _dtype_name(dtype: Any) -> str:
    """pandas prints three string dtypes under two names."""
    if isinstance(dtype, pd.StringDtype) and dtype.name == "string":
        return f"string[{dtype.storage}]"
    return "utf8[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)


def _plain(ids: pd.Index) -> pd.Index:
    return ids.categories.take(ids.codes) if isinstance(ids, pd.CategoricalIndex) else ids


def _likeness(values: pd.Index, key: Any) -> NDArray[np.float64]:
    """Score each value from 0 to 1."""
    if values.dtype.kind in "iuf" and isinstance(key, Real):
        return np.nan_to_num(1 / (1 + np.abs(values.to_numpy(dtype=float) - float(key))))
    text, texts = str(key).lower(), [str(value).lower() for value in values.tolist()]
    # difflib is slow, so it gets the values with most of the key's letters in place, counted from either end.
    width = min(len(text), _MOST_LETTERS) or 1
    in_place = np.zeros((len(texts), min(len(text), 2 * width) or 1), dtype=bool)
    for way in (1, -1):
        letters = np.array([each[::way] for each in (text, *texts)], dtype=f"U{width}")[:, None].view(
            np.uint32
        )
        in_place[:, ::way][:, :width] |= letters[1:] == letters[0]
    scores = np.zeros(len(texts))
    for place in np.argsort(-in_place.sum(axis=1), kind="stable")[:_COMPARED]:
        scores[place] = SequenceMatcher(None, text, texts[place]).ratio()
    return scores


def _locate_tuples(known: pd.MultiIndex, ids: pd.MultiIndex) -> NDArray[np.int64]:
    """Compare codes, since pandas takes a value that a level lacks for an empty one."""
    keys = np.zeros(len(known) + len(ids), dtype=np.int64)
    for j, (level, other) in enumerate(zip(known.levels, ids.levels, strict=True)):
        places = locate_ids(level, other)
        codes = [known.codes[j], np.append(np.where(places < 0, len(level), places), -1)[ids.codes[j]]]
        # A file's empty cell may be "" where a frame's is missing. They match unless the fit has both.
        blank = [
            np.append(are_blank(each), False)[of.codes[j]] for each, of in ((level, known), (other, ids))
        ]
        if not (blank[0].any() and (codes[0] < 0).any()):
            codes = [np.where(is_blank, -1, each) for is_blank, each in zip(blank, codes, strict=True)]
        keys, _ = rank_keys(keys * (len(level) + 2) + np.concatenate(codes))
    places = np.full(len(keys), -1)
    places[keys[: len(known)]] = np.arange(len(known))
    return places[keys[len(known) :]]


def _join_tuples(known: pd.MultiIndex, added: pd.MultiIndex) -> tuple[pd.Index, NDArray[np.int64]]:
    stacked = stack_tuples(known, added)
    order = np.lexsort(stacked.codes[::-1])
    return stacked[order], np.argsort(order)


def stack_tuples(known: pd.MultiIndex, added: pd.MultiIndex) -> pd.MultiIndex:
    """Join them end to end. Unlike pandas' ``append`` this keeps the levels sorted, and their types."""
    levels, codes, added = [], [], added.remove_unused_levels()
    for level, own, other, other_codes in zip(
        known.levels, known.codes, added.levels, added.codes, strict=True
    ):
        places = locate_ids(level, other)
        joined, moved = join_ids(level, other[places < 0])
        places[places < 0] = np.arange(len(level), len(joined))
        levels.append(joined)
        codes.append(np.append(moved, -1)[np.concatenate([own, np.append(places, -1)[other_codes]])])
    return pd.MultiIndex(levels, codes, names=known.names)
