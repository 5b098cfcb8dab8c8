"""The filters' states as named arrays, so that a saved model does not depend on the kernel's rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Memory, State
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._engines.auto.classes import N_CLASSES
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.migration import MODEL
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.spec import AutoSpec

_ROWS = {f"state_{row.name.lower()}": row for row in list(State)[:-1]}
_OLDEST = 2**40  # steps
_COLUMNS = {f"memory_{column.name.lower()}": column for column in list(Memory)[:-1]}


def encode(fits: AutoFits) -> Encoded:
    lengths = fits.spec.lengths
    meta: dict[str, Any] = {"model": MODEL, "season_length": "auto" if lengths is None else list(lengths)}
    meta |= {"holidays": fits.spec.holidays, "signs": [list(each) for each in fits.spec.signed_columns]}
    arrays: dict[str, NDArray] = {"members": fits.members, "flags": fits.flags}
    arrays |= {name: fits.states[:, row] for name, row in _ROWS.items()}
    arrays |= {name: fits.memory[:, column] for name, column in _COLUMNS.items()}
    for name, (whole, width) in _blocks(fits).items():
        arrays[name] = np.zeros((len(fits), width, *whole.shape[2:]), dtype=np.float32)
        for pool, series in fits.by_pool():
            block = whole[series, _place(pool, name)]
            arrays[name][series, : block.shape[1]] = block
    return meta, arrays


def decode(meta: dict[str, Any], arrays: Arrays, n_series: int, pools: Sequence[Pool]) -> AutoFits:
    members = checked_array(arrays, "members", np.int64, n_series)
    if not ((members >= 0) & (members < len(pools))).all():
        raise ValueError("the filters do not match their classes")
    spec = AutoSpec(meta["season_length"], holidays=meta.get("holidays"))
    spec.signed_columns = tuple((int(column), int(sign)) for column, sign in meta.get("signs", ()))
    fits = AutoFits.unstarted(spec, pools, members)
    fits.flags[:] = checked_array(arrays, "flags", np.int32, n_series)
    for name, row in _ROWS.items():
        fits.states[:, row] = checked_array(arrays, name, np.float32, n_series, N_CLASSES)
    for name, column in _COLUMNS.items():
        fits.memory[:, column] = checked_array(arrays, name, np.float32, n_series)
    for name, (whole, width) in _blocks(fits).items():
        block = checked_array(arrays, name, np.float32, n_series, width, *whole.shape[2:])
        for pool, series in fits.by_pool():
            whole[series, _place(pool, name)] = block[series, : _width(pool, name)]
    if not (np.isfinite(fits.states).all() and np.isfinite(fits.memory).all()):
        raise ValueError("the filters have impossible values")
    ages, counted = fits.memory[:, Memory.WILD_AGE], fits.memory[:, : Memory.N_MEMORY]
    no_spread = (counted[:, Memory.PRIOR_MEAN] > 0) & (counted[:, Memory.PRIOR_VARIANCE] == 0)
    if (counted < 0).any() or (arrays["closure_tallies"] < 0).any() or ((ages > _OLDEST) | no_spread).any():
        raise ValueError("the series' memories have impossible values")
    return fits


def _blocks(fits: AutoFits) -> dict[str, tuple[NDArray, int]]:
    """Return the array that has each block, and the widest pool's width, since their seasons may differ."""
    classes = fits.pools[0].classes
    homes = dict.fromkeys(classes.blocks, fits.states) | dict.fromkeys(
        classes.predictors.memory_blocks, fits.memory
    )
    return {name: (home, max(_width(pool, name) for pool in fits.pools)) for name, home in homes.items()}


def _place(pool: Pool, name: str) -> slice:
    return (pool.classes.blocks | pool.classes.predictors.memory_blocks)[name]


def _width(pool: Pool, name: str) -> int:
    place = _place(pool, name)
    return len(range(place.stop)[place])
