"""Saved format 6: a fitted state as JSON and plain arrays. docs/saved-models.md lists the names."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.encoded import Arrays, Encoded, as_name, checked_array
from zmscd._engines.protocol import PoolEngine
from zmscd._engines.status import UNFITTED
from zmscd._engines.table import engine_named
from zmscd._fitted import fingerprints
from zmscd._fitted.series import SeriesState
from zmscd._fitted.state import Lifts, PanelState, Pools
from zmscd._frames import Calendar, Layout, ids_from_state, ids_to_state
from zmscd._frames.attributes import check_groupings
from zmscd._frames.calendar_terms import CalendarTerms

_KEPT = "kept_"


def encode(state: PanelState, for_pickle: bool = False) -> Encoded:
    engine, pools = state.engine, state.pools
    meta: dict[str, Any] = {"engine": state.fits.spec.engine, "pools": None, "series": None}
    meta["spec"], arrays = engine.encode(state.fits)
    meta["calendar"], more = state.calendar.to_state()
    arrays |= more | {"standard_errors": state.standard_errors}
    meta |= {"terms": state.terms.to_state(), "layout": state.layout.to_state()}
    if pools is not None and isinstance(engine, PoolEngine):
        meta["pools"], more = engine.encode_pools(pools.values)
        arrays |= more
    for key, index in {
        "ids": state.ids,
        "groups": state.groups,
        "pool_groups": pools and pools.groups,
        "attributes": state.attributes,
    }.items():
        meta[key], more = encode_labels(index, key, for_pickle)
        arrays |= more
    if state.volumes is not None:
        arrays["volumes"] = state.volumes
    if state.lifts is not None:
        meta["first_lifted"], arrays["lifts"] = state.lifts
    if state.fingerprints is not None:
        arrays |= fingerprints.encode(state.fingerprints)
    if isinstance(state, SeriesState):
        meta["series"] = {"named": state.named, "labelled": state.labelled, "index_name": state.index_name}
        arrays |= {_KEPT + name: values for name, values in state.kept.items()}
    return meta, arrays


def decode(meta: dict[str, Any], arrays: Arrays) -> PanelState:
    """Undo ``encode``. The kernels trust their input, so all of it is checked here or by the engine."""
    layout = Layout.from_state(meta["layout"])
    if layout.backend not in ("pandas", "polars", "pyarrow"):
        raise ValueError(f"the frames' library {layout.backend!r} is unknown")
    calendar, terms = Calendar.from_state(meta["calendar"], arrays), CalendarTerms.from_state(meta["terms"])
    if not len(calendar) or (calendar.last < calendar.first).any() or terms.needs_length:
        raise ValueError("the calendar is out of order")
    ids, groups, pool_groups = (decode_labels(meta, arrays, key) for key in ("ids", "groups", "pool_groups"))
    if ids is None or len(ids) != len(calendar) or not ids.is_unique:
        raise ValueError("the ids do not match the series")
    engine = engine_named(meta["engine"])
    pools = None
    n_covariates = len(layout.covariate_names + terms.names)
    meta, arrays = engine.migrated(meta, arrays)
    if isinstance(engine, PoolEngine):
        pools = Pools(pool_groups, tuple(engine.decode_pools(meta["pools"], arrays, n_covariates)))
    _check_groups(layout, len(ids), groups, pools)
    fits = engine.decode(meta["spec"], arrays, len(ids), n_covariates, pools.values if pools else ())
    if fits.spec.engine != meta["engine"]:
        raise ValueError("the model does not match its engine")
    errors = checked_array(arrays, "standard_errors", np.float64, len(ids), None)
    state = PanelState(ids, calendar, layout, terms, fits, errors, groups, pools)
    if errors.shape[1] not in (
        0,
        len(engine.with_errors(engine.column_names(fits.spec, state.coefficient_names))),
    ):
        raise ValueError("the standard errors do not match the parameters")
    state = _with_groupings(state, meta, arrays)
    if "fingerprint_since" in arrays:
        state = replace(state, fingerprints=fingerprints.decode(arrays, len(state)))
    return state if meta["series"] is None else _series(state, meta["series"], arrays)


def _with_groupings(state: PanelState, meta: dict[str, Any], arrays: Arrays) -> PanelState:
    if "first_lifted" in meta:
        factors = checked_array(arrays, "lifts", np.float64, len(state), None)
        first = int(np.int64(meta["first_lifted"]))
        ahead = first > state.calendar.last.max()
        if not (ahead and factors.size and np.isfinite(factors).all() and factors.min() > 0):
            raise ValueError("the lifts have impossible values")
        state = replace(state, lifts=Lifts(first, factors))
    if (groupings := state.layout.groupings) is None:
        return state
    attributes: Any = decode_labels(meta, arrays, "attributes")
    volumes = checked_array(arrays, "volumes", np.float64, len(state), 2)
    sound = groupings == check_groupings(groupings) and not ((volumes <= 0) | np.isinf(volumes)).any()
    if attributes is not None or state.layout.attributes:
        sound = sound and tuple(attributes.names) == state.layout.attributes and len(attributes) == len(state)
        sound = sound and all(codes.min() >= 0 for codes in attributes.codes)
    if not sound:
        raise ValueError("the groups do not match the series")
    return replace(state, attributes=attributes, volumes=volumes)


def _series(state: PanelState, meta: dict[str, Any], arrays: Arrays) -> SeriesState:
    if len(state) != 1 or state.fits.flags[0] & UNFITTED:
        raise ValueError("an estimator holds exactly one fitted series")
    kept = {
        name.removeprefix(_KEPT): checked_array(arrays, name, np.float64, *values.shape)
        for name, values in arrays.items()
        if name.startswith(_KEPT)
    }
    if "loglik" in kept:
        checked_array(kept, "loglik", np.float64, 1)
    named, labelled, index_name = bool(meta["named"]), bool(meta["labelled"]), as_name(meta["index_name"])
    return SeriesState.of(state, named=named, labelled=labelled, index_name=index_name, kept=kept)


def _check_groups(layout: Layout, n_series: int, groups: pd.Index | None, pools: Pools | None) -> None:
    if pools is None or pools.groups is None:
        sound = groups is None and layout.group is None and (pools is None or len(pools.values) == 1)
    else:
        sound = groups is not None and layout.group is not None and len(groups) == n_series
        sound = sound and pools.groups.is_unique and len(pools.groups) == len(pools.values)
    if not sound:
        raise ValueError("the groups do not match the series")


def encode_labels(index: pd.Index | None, key: str, for_pickle: bool) -> tuple[Any, dict[str, NDArray]]:
    try:
        return (None, {}) if index is None else ids_to_state(index, key)
    except ValueError:
        if not for_pickle:
            raise
        return index, {}  # ids such as UUIDs, which JSON cannot hold and a pickle can


def decode_labels(meta: dict[str, Any], arrays: Arrays, key: str) -> pd.Index | None:
    if meta[key] is None or isinstance(meta[key], pd.Index):
        return meta[key]
    return ids_from_state(meta[key], arrays, key)
