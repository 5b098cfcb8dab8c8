"""The parts of a watch's row by name, as ``_core/alarms/state.pxd`` lays them out and explains them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

_RECORDS = 6
_HEAD = (
    *("steps", "learnt", "waiting", "period", "drift", "curve", "squares", "weight", "faded", "products"),
    *("norm", "slot_prior", "lean", "leaning", "departed", "latest", "older", "rise", "side"),
)
_NEVER_NEGATIVE = (
    *("steps", "learnt", "waiting", "period", "drift", "curve", "squares", "weight", "norm"),
    *("record_p", "counts", "scales", "seen", "expected"),
)


def part_widths(shape: dict[str, int]) -> dict[str, int]:
    terms = 2 + 2 * shape["harmonics"]
    return {
        **dict.fromkeys(_HEAD, 1),
        **dict.fromkeys(["record_p", "record_step"], _RECORDS),
        "theta": terms,
        "covariance": terms * (terms + 1) // 2,
        **dict.fromkeys(["counts", "scales", "kept"], shape["delay"]),
        **dict.fromkeys(["seen", "expected"], shape["slots"]),
        **dict.fromkeys(["effects", "centres"], shape["covariates"]),
    }


def named_parts(shape: dict[str, int], rows: NDArray) -> dict[str, NDArray]:
    widths = part_widths(shape)
    return dict(zip(widths, np.split(rows, np.cumsum(list(widths.values()))[:-1], axis=1), strict=True))


def are_sound(shape: dict[str, int], rows: NDArray) -> bool:
    """Tell whether the kernel can take rows that were loaded. Only a waiting count may be missing."""
    parts = named_parts(shape, rows)
    return bool(
        np.isfinite(rows).sum() == rows.size - np.isnan(parts["counts"]).sum()
        and not any((parts[name] < 0).any() for name in _NEVER_NEGATIVE)
        and np.isin(parts["waiting"], np.arange(shape["delay"])).all()
        and (parts["slot_prior"] > 0).all()
        and (parts["period"] >= 2 * shape["harmonics"]).all()
    )
