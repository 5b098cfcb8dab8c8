"""The filters' states as named arrays, so that a saved model does not depend on the kernel's rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import State
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._engines.auto.classes import N_CLASSES
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.migration import MODEL
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.spec import AutoSpec

_ROWS = {f"state_{row.name.lower()}": row for row in list(State)[:-1]}


def encode(fits: AutoFits) -> Encoded:
    lengths = fits.spec.lengths
    meta = {"model": MODEL, "season_length": "auto" if lengths is None else list(lengths)}
    arrays: dict[str, NDArray] = {"members": fits.members, "flags": fits.flags}
    arrays |= {name: fits.states[:, row] for name, row in _ROWS.items()}
    for name, width in _widths(fits.pools).items():
        arrays[name] = np.zeros((len(fits), width, N_CLASSES), dtype=np.float32)
        for pool, series in fits.by_pool():
            block = fits.states[series, pool.classes.blocks[name]]
            arrays[name][series, : block.shape[1]] = block
    return meta, arrays


def decode(meta: dict[str, Any], arrays: Arrays, n_series: int, pools: Sequence[Pool]) -> AutoFits:
    members = checked_array(arrays, "members", np.int64, n_series)
    if not ((members >= 0) & (members < len(pools))).all():
        raise ValueError("the filters do not match their classes")
    fits = AutoFits.unstarted(AutoSpec(meta["season_length"]), pools, members)
    fits.flags[:] = checked_array(arrays, "flags", np.int32, n_series)
    for name, row in _ROWS.items():
        fits.states[:, row] = checked_array(arrays, name, np.float32, n_series, N_CLASSES)
    for name, width in _widths(pools).items():
        block = checked_array(arrays, name, np.float32, n_series, width, N_CLASSES)
        for pool, series in fits.by_pool():
            fits.states[series, pool.classes.blocks[name]] = block[series, : _widths([pool])[name]]
    if not np.isfinite(fits.states).all():
        raise ValueError("the filters have impossible values")
    return fits


def _widths(pools: Sequence[Pool]) -> dict[str, int]:
    """Pools may differ in their seasons, so each block is as wide as the widest pool's."""
    return {
        name: max(pool.classes.priors[0, pool.classes.blocks[name]].shape[0] for pool in pools)
        for name in pools[0].classes.blocks
    }
