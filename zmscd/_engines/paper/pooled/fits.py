"""The fits of pooled series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.paper.exact.mixtures import Mixtures
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.pooled.levels import fitted_rows, prior_rows
from zmscd._engines.paper.pooled.pool import Pool, SharedErrors
from zmscd._engines.status import UNFITTED


@dataclass(frozen=True, kw_only=True)
class PooledFits(Fits):
    """Series ``i`` is drawn from ``pools[members[i]]``. Its ``parameters`` are means over its mixture."""

    pools: Pool
    members: NDArray[np.int64]

    @classmethod
    def of(cls, fits: Fits, pools: Pool, members: NDArray[np.int64]) -> PooledFits:
        return cls(
            **{part.name: getattr(fits, part.name) for part in fields(Fits)}, pools=pools, members=members
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Any]) -> PooledFits:
        """A panel only ever appends to its pools, so the longest list holds those of all parts."""
        pools = max((part.pools for part in parts), key=lambda pools: len(pools.flags))
        return cls.of(Fits.concatenate(parts), pools, np.concatenate([part.members for part in parts]))

    def __getitem__(self, series: slice | NDArray) -> PooledFits:
        return self.of(super().__getitem__(series), self.pools, self.members[series])

    @property
    def lacks_errors(self) -> bool:
        """Whether the coefficients of a fitted series come from a file that was saved without errors."""
        used = self.pools.errors[np.unique(self.members[self.flags & UNFITTED == 0])]
        return bool(self.coefficients.size) and None in used

    def shared_errors(self, part: Callable[[SharedErrors], NDArray]) -> NDArray[np.float64]:
        """Return, by series, a part of the stacked errors of the pools."""
        used, places = np.unique(self.members, return_inverse=True)
        return part(self.pools[used].stacked_errors())[places]

    def first_rows(self, wanted: NDArray[np.bool_], chunk: Batch | None) -> Mixtures:
        """A pooled series has the rows that the chunk leaves possible, or without one all."""
        pools = self.pools[self.members]
        if chunk is None:
            return prior_rows(self.spec, pools, wanted)
        return fitted_rows(self.spec, pools, chunk, self.log_scale(chunk), wanted)
