"""Estimate a pool from a sample, then condition each series on it. The exact filter does the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag, Process
from zmscd._data.batch import Batch
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._engines.paper.exact.filtering import rows_of, screen
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.misfit import checked_against_counts
from zmscd._engines.paper.parametric import Parametric, _season_length
from zmscd._engines.paper.pooled import description, encoding, estimation
from zmscd._engines.paper.pooled.fits import PooledFits
from zmscd._engines.paper.pooled.pool import LEVEL, SHAPE, A, Pool
from zmscd._engines.paper.spec import Spec
from zmscd._engines.protocol import PoolEngine
from zmscd._engines.status import UNFITTED
from zmscd._util.threads import ONE_THREAD, Threads

SAMPLE_SIZE = 500
# The exact filter's grid grows with the counts, and the search runs it hundreds of times on each series. It
# takes minutes once the series' largest counts pass this mean, and add up to as much as 50 such series do.
_LARGE_MEAN, _LARGE_LOGNORMAL_MEAN = 2_000, 5_000


class Pooling(Parametric, PoolEngine[Spec, Fits, Pool]):
    fitted_by = "pooled across series"

    def sample(self, spec: Spec, batch: Batch, keys: NDArray[np.uint64]) -> NDArray[np.int64]:
        """Return the usable series with the smallest keys.

        With a hash of the ids for keys, the sample does not depend on the order or the partitions of a panel.
        """
        order, chosen = np.argsort(keys, kind="stable"), np.empty(0, dtype=np.int64)
        for first in range(0, len(order), SAMPLE_SIZE):
            candidates = order[first : first + SAMPLE_SIZE]
            part = Batch(batch.counts, batch.offsets).take(candidates)
            chosen = np.append(chosen, candidates[(part.count_observed() > 0) & (screen(part) == 0)])
            if len(chosen) >= SAMPLE_SIZE:
                break
        return chosen[:SAMPLE_SIZE]

    def estimate(self, spec: Spec, sample: Batch, keys: NDArray[np.uint64], threads: Threads) -> Pool:
        """The pool depends on the sample's counts, and not on their order."""
        _refuse_what_cannot_be_pooled(spec, sample)
        with threads.bar(1, "Estimating what the series share") as show:
            return estimation.estimate(spec, sample.take(sample.order_by_counts()), threads, lambda: show(0))

    def condition(
        self, spec: Spec, pools: Sequence[Pool], members: NDArray[np.int64], batch: Batch, threads: Threads
    ) -> PooledFits:
        stacked, season_length = Pool.stack(pools), _season_length(spec, batch)

        def work(series: slice, chunk: Batch) -> Fits:
            fits = _condition(spec, stacked, members[series], chunk)
            return checked_against_counts(fits, chunk, season_length)

        return PooledFits.concatenate(self.map_chunks(work, batch, threads))

    def describe(self, fits: Fits, pool: Pool, covariates: Sequence[Any]) -> list[str]:
        return description.describe(fits.spec, pool, covariates)

    def shared_effects(self, fits: Fits, names: Any) -> tuple[Any, str] | None:
        if not fits.coefficients.size:
            return None
        from zmscd._engines.paper.inference.table import estimates_table  # inference builds on the engines

        errors = self.standard_errors(fits, Batch.single(np.empty(0)), ONE_THREAD)[0]
        table = estimates_table(fits, names, errors, 95).iloc[len(fits.columns()) :].drop(columns="note")
        lacks_errors = cast(PooledFits, fits).lacks_errors
        return table, description.NO_SHARED_ERRORS if lacks_errors else description.SHARED_ERRORS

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


def _condition(spec: Spec, pools: Pool, members: NDArray[np.int64], chunk: Batch) -> PooledFits:
    """Fit series ``i`` of the chunk under ``pools[members[i]]``."""
    own, n_observed = pools[members], chunk.count_observed()
    flags = own.flags.astype(np.int32) | screen(chunk)
    flags[(n_observed > 0) & (chunk.count(chunk.counts > 0) == 0)] |= Flag.ALL_ZERO
    flags[(n_observed == 0) & (flags & UNFITTED == 0)] |= Flag.TOO_SHORT
    parameters = own.row_parameters(spec, own.estimates.mean_level, np.zeros(len(chunk), dtype=int))[0]
    columns = {"shift": own.shift, "flags": flags, "n_iter": own.n_iter.astype(np.int32)}
    alone = Fits.known(replace(spec, method="ml", pooled=True), parameters, n_observed=n_observed, **columns)
    fits = PooledFits.of(alone, pools, members)
    rows = rows_of(fits, chunk)
    loglik, _, _, weights = rows.filter_of(fits, chunk).run(None, own.grade[rows.series])
    rows, total = rows.with_weights(weights).mix(loglik)
    varies = (own.estimates.slope != 0) | own.estimates.contrast.any(axis=1)
    varies[:, LEVEL] = True
    for trait in (LEVEL, SHAPE, A):
        mean = np.bincount(rows.series, np.exp(rows.log_weight) * rows.parameters[:, trait], len(chunk))
        parameters[:, trait] = np.where(
            varies[:, trait] & np.isnan(spec.held[trait]), mean, parameters[:, trait]
        )
    parameters[flags & UNFITTED != 0] = np.nan
    return replace(fits, parameters=parameters, loglik=total, states=rows.pack().blank(n_observed == 0))


def _refuse_what_cannot_be_pooled(spec: Spec, sample: Batch) -> None:
    if spec.zero_columns:
        raise ValueError(
            "A pooled panel has one omega for all steps, so it takes no zero_covariates. Leave them out, or "
            'fit each series alone with method="ml".'
        )
    largest = np.fmax.reduceat(sample.counts.astype(np.float64), sample.offsets[:-1])
    limit = _LARGE_LOGNORMAL_MEAN if spec.process == Process.LOGNORMAL else _LARGE_MEAN
    if largest.sum() > limit * max(len(largest), 50):
        raise ValueError(
            f"These counts are too large to pool: a series' largest is {largest.mean():,.0f} on average, and "
            f"above {limit:,} the exact likelihood takes minutes. Use AutoZM (--auto on the "
            "command line), which also learns from the whole panel and is quick at any size of count."
        )
