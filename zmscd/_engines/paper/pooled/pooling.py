"""Pooling as an engine. Once its series are conditioned, the exact filter updates and forecasts them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.misfit import checked_against_counts
from zmscd._engines.paper.parametric import Parametric, _season_length
from zmscd._engines.paper.pooled import description, encoding, fitting
from zmscd._engines.paper.pooled.encoding import from_format_1 as from_format_1
from zmscd._engines.paper.pooled.fits import PooledFits
from zmscd._engines.paper.pooled.pool import Pool
from zmscd._engines.paper.spec import Spec
from zmscd._engines.protocol import PoolEngine
from zmscd._util.threads import Threads


class Pooling(Parametric, PoolEngine[Spec, Fits, Pool]):
    fitted_by = "pooled across series"

    def sample(self, spec: Spec, batch: Batch, keys: NDArray[np.uint64]) -> NDArray[np.int64]:
        return fitting.sample(batch, keys)

    def estimate(self, spec: Spec, sample: Batch, threads: Threads) -> Pool:
        return fitting.estimate(spec, sample, threads)

    def condition(
        self, spec: Spec, pools: Sequence[Pool], members: NDArray[np.int64], batch: Batch, threads: Threads
    ) -> PooledFits:
        stacked, season_length = Pool.stack(pools), _season_length(spec, batch)

        def work(series: slice, chunk: Batch) -> Fits:
            fits = fitting.condition(spec, stacked, members[series], chunk)
            return checked_against_counts(fits, chunk, season_length)

        return PooledFits.concatenate(self.map_chunks(work, batch, threads))

    def advance(self, fits: Fits, batch: Batch, threads: Threads) -> PooledFits:
        return PooledFits.concatenate(self.over_chunks(self.method.advance, fits, batch, threads))

    def describe(self, fits: Fits, pool: Pool, covariates: Sequence[Any]) -> list[str]:
        return description.describe(fits.spec, pool, covariates)

    def encode(self, fits: Fits) -> Encoded:
        meta, arrays = super().encode(fits)
        return meta, arrays | {"members": cast(PooledFits, fits).members}

    def decode(
        self, meta: dict[str, Any], arrays: Arrays, n_series: int, n_covariates: int, pools: Sequence[Any]
    ) -> PooledFits:
        fits = super().decode(meta, arrays, n_series, n_covariates, ())
        members = checked_array(arrays, "members", np.int64, n_series)
        if not np.all((members >= 0) & (members < len(pools))):
            raise ValueError("a series belongs to a pool that the model lacks")
        return PooledFits.of(replace(fits, spec=replace(fits.spec, pooled=True)), Pool.stack(pools), members)

    def encode_pools(self, pools: Sequence[Pool]) -> Encoded:
        return {}, encoding.encode(Pool.stack(pools))

    def decode_pools(self, meta: dict[str, Any], arrays: Arrays, n_covariates: int) -> Sequence[Pool]:
        pools = encoding.decode(arrays, n_covariates)
        return tuple(pools[place] for place in range(len(pools.flags)))
