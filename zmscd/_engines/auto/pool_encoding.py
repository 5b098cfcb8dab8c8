"""A pool as JSON and named arrays. The kernels trust their input, so all of it is checked when it is read."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Memory, Shared, State
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._engines.auto.classes import N_CLASSES, Classes
from zmscd._engines.auto.course import Course
from zmscd._engines.auto.covariates import Covariates
from zmscd._engines.auto.cycles import Cycle
from zmscd._engines.auto.patterns import Pattern
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.predictors import Predictors
from zmscd._engines.auto.public_holidays import check_region
from zmscd._engines.auto.ranges import RANGES, among
from zmscd._engines.auto.shared import SharedFilter
from zmscd._engines.auto.total import Members

_MAY_BE_ZERO = among("wave_variance", "sharing", "agitation", "small_effect_noise")
_LONGEST_REACH = 2**20
_COLUMNS = {f"shared_{column.name.lower()}": column for column in list(Shared)[:-1]}


def encode(pool: Pool, prefix: str) -> Encoded:
    predictors = pool.classes.predictors
    meta = _encode_classes(pool.classes) | {
        "keep": pool.keep,
        "cohesion": pool.cohesion(),
        "belief": pool.belief,
        "doubt": pool.doubt,
        "shares": pool.shares.tolist(),
        "phase": predictors.phase,
        "cycles": [asdict(cycle) for cycle in predictors.cycles],
        "first_turns": [pattern.first_turn for pattern in predictors.patterns],
        "covariates": {name: values.tolist() for name, values in asdict(predictors.covariates).items()},
        "shared": None,
    }
    arrays = {f"pattern_{j}": pattern.values for j, pattern in enumerate(predictors.patterns)}
    if pool.shared is not None and predictors.course is not None:
        meta["shared"], more = _encode_shared(pool.shared, predictors.course)
        arrays |= more
    return meta, {prefix + name: array for name, array in arrays.items()}


def decode(meta: dict[str, Any], arrays: Arrays, prefix: str, n_covariates: int) -> Pool:
    cycles = tuple(_decode_cycle(**own) for own in meta["cycles"])
    patterns = tuple(
        Pattern(int(turn), checked_array(arrays, f"{prefix}pattern_{j}", np.float32, None, c.n_bins, None))
        for j, (c, turn) in enumerate(zip(cycles, meta["first_turns"], strict=True))
    )
    _require(all(pattern.values.size and np.isfinite(pattern.values).all() for pattern in patterns))
    covariates = Covariates(**{name: _numbers(own, n_covariates) for name, own in meta["covariates"].items()})
    _require((covariates.most_variances > 0).all())
    predictors, shared = Predictors(cycles, patterns, int(meta["phase"]), covariates), None
    if meta["shared"] is not None:
        shared, course = _decode_shared(meta["shared"], arrays, prefix, predictors.seasons_alone())
        predictors = replace(predictors, course=course)
    shares = _numbers(meta["shares"], N_CLASSES)
    keep, cohesion, belief, doubt = rates = [
        float(meta[name]) for name in ("keep", "cohesion", "belief", "doubt")
    ]
    _require(shares.min() > 0 and all(0 <= rate <= 1 for rate in rates))
    return Pool(
        _decode_classes(meta, predictors), shares, keep, shared, partial(float, cohesion), belief, doubt
    )


def _decode_cycle(region: str = "", holidays: Any = (), **fields: Any) -> Cycle:
    return Cycle(**fields, region=region and check_region(region), holidays=tuple(holidays))


def _encode_classes(classes: Classes) -> dict[str, Any]:
    return {
        "reach": classes.reach,
        "parameters": {name: classes.named[name].tolist() for name in RANGES},
        "slopes": classes.slopes.tolist(),
        "spreads": classes.spreads.tolist(),
        "errors": classes.errors.tolist(),
        "start": classes.start.tolist(),
    }


def _decode_classes(meta: dict[str, Any], predictors: Predictors) -> Classes:
    parameters = _numbers([meta["parameters"][name] for name in RANGES], len(RANGES), N_CLASSES).T
    slopes = _numbers(meta["slopes"], predictors.n_loadings + len(predictors.covariates))
    _require(
        ((parameters > 0) | (_MAY_BE_ZERO & (parameters == 0))).all() and 0 < meta["reach"] < _LONGEST_REACH
    )
    spreads, errors = (_numbers(meta[name], len(predictors.covariates)) for name in ("spreads", "errors"))
    _require((spreads > 0).all())
    start = _numbers(meta["start"], 2, N_CLASSES)
    return Classes(predictors, parameters, slopes, spreads, errors, start, int(meta["reach"]))


def _state_rows(classes: Classes) -> dict[str, Any]:
    return {row.name.lower(): row for row in list(State)[:-1]} | classes.blocks


def _memory_columns(predictors: Predictors) -> dict[str, Any]:
    return {column.name.lower(): column for column in list(Memory)[:-1]} | predictors.memory_blocks


def _encode_shared(shared: SharedFilter, course: Course) -> Encoded:
    members, table = shared.members, np.vstack([course.past, course.coming])
    meta = _encode_classes(shared.classes) | {
        "state": {
            name: shared.state[0, 0, rows].tolist() for name, rows in _state_rows(shared.classes).items()
        },
        "memory": {
            name: shared.memory[0, columns].tolist()
            for name, columns in _memory_columns(shared.classes.predictors).items()
        },
        "last": shared.last.tolist(),
        "quorum": members.quorum,
        "first_tick": course.first_tick,
        "n_past": len(course.past),
        "mean": course.mean,
    }
    arrays = {
        "member_keys": members.keys,
        "member_weights": members.weights,
        "member_volumes": members.volumes,
    }
    return meta, arrays | {name: table[:, column] for name, column in _COLUMNS.items()}


def _decode_shared(
    meta: dict[str, Any], arrays: Arrays, prefix: str, seasons: Predictors
) -> tuple[SharedFilter, Course]:
    keys = checked_array(arrays, f"{prefix}member_keys", np.uint64, None)
    weights, volumes = (
        _numbers(arrays[f"{prefix}member_{name}"], len(keys)) for name in ("weights", "volumes")
    )
    members = Members(keys, weights, volumes, int(meta["quorum"]))
    classes = _decode_classes(meta, seasons)
    state = classes.unstarted(1)
    for name, rows in _state_rows(classes).items():
        block = state[0, 0, rows]
        block[:] = _numbers(meta["state"][name], *block.shape) if block.size else 0
    memory = seasons.blank_memory(1)
    for name, columns in _memory_columns(seasons).items():
        memory[0, columns] = _numbers(meta["memory"][name], *memory[0, columns].shape)
    table = np.column_stack([checked_array(arrays, prefix + name, np.float32, None) for name in _COLUMNS])
    past, coming = np.split(table, [int(meta["n_past"])])
    course = Course(int(meta["first_tick"]), past, coming, float(_numbers(meta["mean"])))
    foreseen, variances, surprises, _ = table.T
    _require(len(coming) and np.isfinite(foreseen + variances).all() and variances.min() >= 0)
    _require(not np.isinf(surprises).any())
    _require(members.quorum > 0 and (weights >= 0).all() and (volumes >= 0).all())
    return SharedFilter(members, classes, state, memory, _numbers(meta["last"], 2, N_CLASSES)), course


def _numbers(values: Any, *shape: int) -> NDArray[np.float64]:
    array = np.array(values, dtype=np.float64)
    _require(array.shape == shape and np.isfinite(array).all())
    return array


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError("the classes have missing or impossible values")
