"""Saved format 1, which release 0.1.0 wrote. It is read by restating it in the present format."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from zmscd._data.encoded import Arrays, Encoded
from zmscd._engines.paper.ef.forecasting import from_linear_states
from zmscd._fitted import format_6
from zmscd._fitted.series import LONE_ID
from zmscd._fitted.state import PanelState

_SPEC = ("family", "c", "intensity", "method", "fixed", "accuracy")


def decode(meta: dict[str, Any], arrays: Arrays) -> PanelState:
    state = format_6.decode(*_restate(meta, arrays))
    if state.fits.spec.engine == "ef":  # the states are those of the linear filter
        return replace(state, fits=from_linear_states(state.fits))
    return state


def _restate(meta: dict[str, Any], arrays: Arrays) -> Encoded:
    n_series = len(arrays["flags"])
    arrays = {**arrays, "zero_shift": np.zeros(n_series), "zero_run": np.zeros(n_series, dtype=np.int64)}
    pooled = arrays["pool"].shape[1] > 0
    upgraded = {
        "engine": "pooled" if pooled else meta["spec"]["method"],
        "spec": {name: meta["spec"][name] for name in _SPEC} | {"zero_columns": [], "held_coefficients": []},
        "calendar": meta["calendar"],
        "terms": meta["terms"],
        "pools": {} if pooled else None,
    }
    if "layout" in meta:
        upgraded |= {name: meta[name] for name in ("layout", "ids", "groups", "pool_groups")}
        upgraded["series"] = None
        if pooled:
            arrays["pools"] = arrays.pop("pool_laws")
    else:
        exposure = "exposure" if meta["has_exposure"] else None
        upgraded["layout"] = {"id": None, "covariates": meta["covariates"], "exposure": exposure}
        upgraded |= {"ids": LONE_ID, "groups": None, "pool_groups": None}
        upgraded["series"] = {name: meta[name] for name in ("named", "labelled", "index_name")}
        arrays |= {"standard_errors": np.empty((1, 0)), "pools": arrays["pool"]}
    if pooled:
        from zmscd._engines.paper.pooled.encoding import from_format_1

        arrays = from_format_1(arrays)
    return upgraded, arrays
