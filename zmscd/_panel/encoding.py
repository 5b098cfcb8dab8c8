"""A panel as JSON and plain arrays: the versioned state behind saved models and pickles."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from zmscd._engines.pooled.pool import check_pools
from zmscd._estimators.encoding import (
    FORMAT,
    Arrays,
    Encoded,
    as_name,
    check_format,
    checked_array,
    decode_models,
    encode_models,
)
from zmscd._estimators.parameters import parameter_columns
from zmscd._frames import Layout, ids_from_state, ids_to_state
from zmscd._panel.local import LocalPanel
from zmscd._panel.state import PanelState, Pools


def encode(panel: LocalPanel, for_pickle: bool = False) -> Encoded:
    state = panel.state
    meta, arrays = encode_models(state.fits, state.calendar, state.terms)
    meta |= {"layout": state.layout.to_state(), "from_frame": panel.from_frame}
    arrays["standard_errors"] = state.standard_errors
    if state.pools is not None:
        arrays["pool_laws"] = state.pools.laws
    labels = {"ids": state.ids, "groups": state.groups, "pool_groups": state.pools and state.pools.groups}
    for key, index in labels.items():
        try:
            meta[key], more = (None, {}) if index is None else ids_to_state(index, key)
        except ValueError:
            if not for_pickle:
                raise
            meta[key], more = index, {}  # ids such as UUIDs, which JSON cannot hold and a pickle can
        arrays |= more
    return meta, arrays


def decode(meta: dict[str, Any], arrays: Arrays) -> LocalPanel:
    layout = Layout.from_state({key: as_name(value) for key, value in meta["layout"].items()})
    if layout.backend not in ("pandas", "polars", "pyarrow"):
        raise ValueError(f"the frames' library {layout.backend!r} is unknown")
    fits, calendar, terms = decode_models(meta, arrays, len(layout.covariates))
    ids, groups, pool_groups = (_labels(meta, arrays, key) for key in ("ids", "groups", "pool_groups"))
    if ids is None or len(ids) != len(fits) or not ids.is_unique:
        raise ValueError("the ids do not match the series")
    pools = None
    if fits.pool.shape[1]:
        n_pools = 1 if pool_groups is None else len(pool_groups)
        pools = Pools(
            pool_groups, checked_array(arrays, "pool_laws", np.float64, n_pools, fits.pool.shape[1])
        )
        check_pools(pools.laws, fits.coefficients.shape[1])
    if len({groups is None, pool_groups is None, layout.group is None}) > 1 or (
        groups is not None and (pools is None or len(groups) != len(ids) or not pool_groups.is_unique)  # type: ignore[union-attr]
    ):
        raise ValueError("the groups do not match the series")
    errors = checked_array(arrays, "standard_errors", np.float64, len(ids), None)
    state = PanelState(ids, calendar, layout, terms, fits, errors, groups, pools)
    if errors.shape[1] not in (0, len(parameter_columns(fits[0:1], state.coefficient_names))):
        raise ValueError("the standard errors do not match the parameters")
    return LocalPanel(state, bool(meta["from_frame"]))


def pickle_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a panel's attributes in a form that names no private class. It leaves the history behind."""
    others = dict(attributes)
    fitted = others.pop("_learnt", None)
    return {"format": FORMAT, "attributes": others, "fitted": fitted and encode(fitted.local(), True)}


def unpickle_state(pickled: dict[str, Any]) -> dict[str, Any]:
    check_format(pickled.get("format"), "The pickle")
    if pickled["fitted"] is None:
        return pickled["attributes"]
    return {**pickled["attributes"], "_learnt": decode(*pickled["fitted"])}


def _labels(meta: dict[str, Any], arrays: Arrays, key: str) -> pd.Index | None:
    if meta[key] is None or isinstance(meta[key], pd.Index):
        return meta[key]
    return ids_from_state(meta[key], arrays, key)
