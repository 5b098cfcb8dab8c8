"""Pooling as an engine."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._engines.fits import Fits
from zmscd._engines.misfit import checked_against_counts
from zmscd._engines.parametric import Parametric, _season_length
from zmscd._engines.pooled import engine as pooled
from zmscd._engines.pooled.pool import check_pools
from zmscd._engines.protocol import PoolEngine
from zmscd._engines.spec import Spec
from zmscd._util.threads import Threads

Pool = NDArray[np.float64]


class Pooling(Parametric, PoolEngine[Spec, Fits, Pool]):
    fitted_by = "pooled across series"

    def sample(self, spec: Spec, batch: Batch, keys: NDArray[np.uint64]) -> NDArray[np.int64]:
        return pooled.sample(batch, keys)

    def estimate(self, spec: Spec, sample: Batch, threads: Threads) -> Pool:
        return pooled.estimate(spec, sample, threads)

    def condition(
        self, spec: Spec, pools: Sequence[Pool], members: NDArray[np.int64], batch: Batch, threads: Threads
    ) -> Fits:
        rows = pools[0] if len(pools) == 1 else np.array(pools)[members]
        fits = pooled.condition(spec, rows, batch, threads)
        check = partial(checked_against_counts, season_length=_season_length(spec, batch))
        return Fits.concatenate(self.over_chunks(check, fits, batch, threads))

    def encode_pools(self, pools: Sequence[Pool]) -> Encoded:
        return {}, {"pools": np.array(pools)}

    def decode_pools(self, meta: dict[str, Any], arrays: Arrays, n_covariates: int) -> Sequence[Pool]:
        pools = checked_array(arrays, "pools", np.float64, None, None)
        check_pools(pools, n_covariates)
        return tuple(pools)


def from_format_1(arrays: Arrays) -> Arrays:
    """Restate the arrays ``pool`` and ``pools`` of saved format 1."""
    return arrays
