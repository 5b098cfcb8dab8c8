"""Pickles, which hold the numbered state of a saved model and name no private class."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from zmscd._data.batch import Batch
from zmscd._fitted import formats
from zmscd._fitted.history import History
from zmscd._fitted.series import SeriesState


def pack(model: Any, pack_learnt: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    attributes = dict(vars(model))
    learnt = attributes.pop("_learnt", None)
    fitted = {"fitted": None} if learnt is None else pack_learnt(learnt)
    return {"format": formats.FORMAT, "attributes": attributes, **fitted}


def unpack(model: Any, pickled: dict[str, Any], unpack_learnt: Callable[[dict[str, Any]], Any]) -> None:
    formats.check_format(pickled.get("format"), "The pickle")
    # Options that are newer than the pickle get their defaults.
    for kind in reversed(type(model).__mro__):
        if kind.__module__ == "zmscd":
            options = inspect.signature(kind).parameters.values()
            vars(model).update(
                {each.name: each.default for each in options if each.default is not each.empty}
            )
    vars(model).update(pickled["attributes"])
    if pickled["fitted"] is not None:
        model._learnt = unpack_learnt(pickled)


def pack_series(state: SeriesState) -> dict[str, Any]:
    """An estimator's pickle keeps its rows too."""
    parts = state.history and [
        (part.counts, part.covariates, part.exposure, part.censored) for part in state.history.parts
    ]
    return {"fitted": formats.encode(state, for_pickle=True), "history": parts and (parts, state.index)}


def unpack_series(pickled: dict[str, Any]) -> SeriesState:
    state = formats.decode(pickled["format"], *pickled["fitted"])
    assert isinstance(state, SeriesState)
    if pickled["history"] is None:
        return state
    parts, index = pickled["history"]
    width = len(state.layout.covariate_names)  # format 1 holds the calendar terms after these
    batches = (
        Batch.single(
            np.array(counts),
            np.array(covariates[:, :width]) if width else None,
            *(None if column is None else np.array(column) for column in others),
        )
        for counts, covariates, *others in parts  # the exposure and, except in older pickles, the censoring
    )
    return replace(state, history=History(tuple(batches)), index=index)
