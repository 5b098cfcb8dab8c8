"""Fits and estimators as JSON and plain arrays: the versioned state behind saved models and pickles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Column
from zmscd._data.batch import Batch
from zmscd._engines import engine
from zmscd._engines.fits import ARRAYS, Fits
from zmscd._engines.pooled.pool import check_pools
from zmscd._engines.spec import Spec
from zmscd._engines.states import States
from zmscd._engines.status import UNFITTED
from zmscd._estimators.state import History, SeriesState
from zmscd._frames import Calendar
from zmscd._frames.calendar_terms import CalendarTerms

FORMAT = 1
Arrays = Mapping[str, NDArray]
Encoded = tuple[dict[str, Any], dict[str, NDArray]]
_KEPT = "kept_"


def check_format(version: Any, what: str) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"{what} is damaged: it has no format number.")
    if version > FORMAT:
        raise ValueError(
            f"{what} has format {version}, from a newer zmscd; this one reads up to format {FORMAT}. "
            "Upgrade zmscd."
        )


def encode_models(fits: Fits, calendar: Calendar, terms: CalendarTerms) -> Encoded:
    """Encode what an estimator and a panel both have."""
    calendar_meta, arrays = calendar.to_state()
    arrays |= {name: getattr(fits, name) for name in ARRAYS}
    arrays |= {"state_values": fits.states.values, "state_offsets": fits.states.offsets}
    spec = asdict(replace(fits.spec, fixed=dict(fits.spec.fixed)))
    del spec["zero_columns"], spec["held_coefficients"]
    return {"spec": spec, "calendar": calendar_meta, "terms": asdict(terms)}, arrays


def decode_models(
    meta: dict[str, Any], arrays: Arrays, n_covariates: int
) -> tuple[Fits, Calendar, CalendarTerms]:
    """Undo ``encode_models``. The kernels trust their input, so all of it is checked here."""
    calendar, terms = Calendar.from_state(meta["calendar"], arrays), CalendarTerms(**meta["terms"])
    n, width = len(calendar), Column.N_BASE + n_covariates + len(terms.names)
    states = States(
        checked_array(arrays, "state_values", np.float64, None),
        checked_array(arrays, "state_offsets", np.int64, n + 1),
    )
    ends = states.offsets
    if n == 0 or ends[0] != 0 or ends[-1] != len(states.values) or (ends[1:] < ends[:-1]).any():
        raise ValueError("the states' offsets are out of order")
    if (calendar.last < calendar.first).any() or terms.needs_length:
        raise ValueError("the calendar is out of order")
    fits = Fits(
        Spec(**meta["spec"]),
        parameters=checked_array(arrays, "parameters", np.float64, n, width),
        shift=checked_array(arrays, "shift", np.float64, n),
        flags=checked_array(arrays, "flags", np.int32, n),
        n_iter=checked_array(arrays, "n_iter", np.int32, n),
        n_observed=checked_array(arrays, "n_observed", np.int64, n),
        loglik=checked_array(arrays, "loglik", np.float64, n),
        pool=checked_array(arrays, "pool", np.float64, n, None),
        states=states,
    )
    _check_parameters(fits)
    if fits.pool.shape[1]:
        check_pools(fits.pool, width - Column.N_BASE)
    engine.check_states(fits)
    return fits, calendar, terms


def checked_array(arrays: Arrays, name: str, dtype: type, *shape: int | None) -> NDArray:
    """Return a native, writable copy of an array of this type and shape; None stands for any size."""
    array = arrays[name]
    if not np.can_cast(array.dtype, dtype, "equiv"):
        raise ValueError(f"{name} has the type {array.dtype}, not {np.dtype(dtype)}")
    if array.ndim != len(shape) or any(
        size not in (None, got) for size, got in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"{name} has the shape {array.shape}, which does not match the rest")
    return np.array(array, dtype=dtype, order="C")


def encode(state: SeriesState) -> Encoded:
    meta, arrays = encode_models(state.fits, state.calendar, state.terms)
    meta["covariates"] = list(state.covariates)
    meta |= {name: getattr(state, name) for name in ("named", "has_exposure", "labelled", "index_name")}
    return meta, arrays | {_KEPT + name: values for name, values in state.kept.items()}


def decode(meta: dict[str, Any], arrays: Arrays) -> SeriesState:
    fits, calendar, terms = decode_models(meta, arrays, len(meta["covariates"]))
    if len(fits) != 1 or fits.flags[0] & UNFITTED:
        raise ValueError("an estimator holds exactly one fitted series")
    kept = {
        name.removeprefix(_KEPT): checked_array(arrays, name, np.float64, *values.shape)
        for name, values in arrays.items()
        if name.startswith(_KEPT)
    }
    if "loglik" in kept:
        checked_array(kept, "loglik", np.float64, 1)
    return SeriesState(
        fits,
        calendar,
        terms,
        covariates=tuple(map(as_name, meta["covariates"])),
        named=bool(meta["named"]),
        has_exposure=bool(meta["has_exposure"]),
        labelled=bool(meta["labelled"]),
        index_name=as_name(meta["index_name"]),
        history=None,
        kept=kept,
    )


def as_name(value: Any) -> Any:
    """JSON has turned a name that was a tuple into a list."""
    return tuple(map(as_name, value)) if isinstance(value, list) else value


def pickle_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes in a form that names no private class. It keeps the history."""
    others = dict(attributes)
    state = others.pop("_learnt", None)
    pickled = {"format": FORMAT, "attributes": others, "fitted": state and encode(state), "history": None}
    if state is not None and state.history is not None:
        parts = [(part.counts, part.covariates, part.exposure) for part in state.history.parts]
        pickled["history"] = parts, state.history.index
    return pickled


def unpickle_state(pickled: dict[str, Any]) -> dict[str, Any]:
    check_format(pickled.get("format"), "The pickle")
    if pickled["fitted"] is None:
        return pickled["attributes"]
    state = decode(*pickled["fitted"])
    if pickled["history"] is not None:
        parts, index = pickled["history"]
        copies = ([None if column is None else np.array(column) for column in part] for part in parts)
        state = replace(state, history=History(tuple(Batch.single(*part) for part in copies), index))  # type: ignore[arg-type]
    return {**pickled["attributes"], "_learnt": state}


def _check_parameters(fits: Fits) -> None:
    fitted = fits.flags & UNFITTED == 0
    rows = fits.parameters[fitted]
    omega, mu, rho, shape, a, extra = rows[:, : Column.N_BASE].T
    # ω may be -inf, which is truncation.
    finite = np.isfinite(rows[:, Column.MU :]).all() and np.isfinite(fits.shift[fitted]).all()
    inside = (omega <= 1) & (mu > 0) & (np.abs(rho) < 1) & (shape >= 0) & (a >= 0) & (extra >= 0)
    if not (
        finite and inside.all() and np.isnan(fits.parameters[~fitted, : Column.N_BASE]).any(axis=1).all()
    ):
        raise ValueError("some parameters are outside their range")
