"""The automatic forecaster as an engine: learn classes from a sample, then filter each series under them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._data.encoded import Arrays, Encoded
from zmscd._engines.auto import encoding, migration, pool_encoding, words
from zmscd._engines.auto.components import components
from zmscd._engines.auto.fits import AutoFits, column_names
from zmscd._engines.auto.forecast import AutoSource, look_at_steps
from zmscd._engines.auto.learning import learn_pool
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.spec import AutoSpec
from zmscd._engines.protocol import PoolEngine
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads, split

_SAMPLE_SERIES = 500
_SAMPLE_STEPS = 1_000_000
_RECORDED_STEPS = 10_000


class Auto(PoolEngine[AutoSpec, AutoFits, Pool]):
    chunk_steps = 200_000
    brief_steps = 100_000
    errors_move = True

    def sample(self, spec: AutoSpec, batch: Batch, keys: NDArray[np.uint64]) -> NDArray[np.int64]:
        order, chosen = np.argsort(keys, kind="stable"), np.empty(0, dtype=np.int64)
        for first in range(0, len(order), _SAMPLE_SERIES):
            candidates = order[first : first + _SAMPLE_SERIES]
            chosen = np.append(
                chosen, candidates[Batch(batch.counts, batch.offsets).take(candidates).count_observed() > 0]
            )
            if len(chosen) >= _SAMPLE_SERIES:
                break
        return chosen[:_SAMPLE_SERIES]

    def estimate(self, spec: AutoSpec, sample: Batch, keys: NDArray[np.uint64], threads: Threads) -> Pool:
        n_series = int(np.searchsorted(sample.offsets[:-1], _SAMPLE_STEPS))
        return learn_pool(spec, sample.chunk(0, n_series), keys[:n_series], threads)

    def followed(self, pool: Pool) -> NDArray[np.uint64]:
        return super().followed(pool) if pool.shared is None else pool.shared.members.keys

    def advance_pool(self, pool: Pool, rows: Batch, keys: NDArray[np.uint64]) -> Pool:
        return pool.advance(rows.chunk(0, len(rows)), keys)

    def condition(
        self,
        spec: AutoSpec,
        pools: Sequence[Pool],
        members: NDArray[np.int64],
        batch: Batch,
        threads: Threads,
    ) -> AutoFits:
        fits = self.filter(AutoFits.blank(spec, pools, members), batch, threads, hindsight=True, blank=True)
        # A series without counts takes the panel's prior, unless the panel has none either.
        is_blank = np.array([pool.is_blank for pool in pools])[members]
        return fits.without(is_blank & (fits.flags & Flag.FROM_PANEL != 0), Flag.NO_DATA)

    def advance(self, fits: AutoFits, batch: Batch, threads: Threads) -> AutoFits:
        return self.filter(fits.copy(), batch, threads)

    def one_step(self, fits: AutoFits, batch: Batch, threads: Threads) -> Forecast:
        runs = batch.offsets[split(batch.offsets, _RECORDED_STEPS)]
        source = AutoSource(partial(look_at_steps, fits, batch), len(batch.counts), 1, runs)
        return Forecast(source, (source.n_series, 1), threads)._flatten()

    def forecast(self, fits: AutoFits, horizon: int, future: Batch, threads: Threads) -> Forecast:
        source = AutoSource.ahead(fits, future, horizon)
        return Forecast(source, (len(fits), horizon), threads)

    def components(
        self, fits: AutoFits, batch: Batch, covariates: Sequence[Any], threads: Threads
    ) -> dict[Any, NDArray]:
        def work(first: int, last: int) -> dict[str, NDArray]:
            return components(fits[first:last], batch.chunk(first, last))

        parts = threads.map(work, split(batch.offsets, _RECORDED_STEPS))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def column_names(self, spec: AutoSpec, covariates: Sequence[Any]) -> list[Any]:
        return column_names(covariates)

    def with_errors(self, columns: Sequence[Any]) -> list[Any]:
        return [columns[0], *columns[len(column_names(())) :]]

    def standard_errors(self, fits: AutoFits, batch: Batch, threads: Threads) -> NDArray[np.float64]:
        return fits.standard_errors()

    def title(self, spec: AutoSpec) -> str:
        return "AutoZM: zero-modified counts around a drifting, seasonal intensity"

    def describe(self, fits: AutoFits, pool: Pool, covariates: Sequence[Any]) -> list[str]:
        return words.describe(fits, pool)

    def encode(self, fits: AutoFits) -> Encoded:
        return encoding.encode(fits)

    def decode(
        self, meta: dict[str, Any], arrays: Arrays, n_series: int, n_covariates: int, pools: Sequence[Any]
    ) -> AutoFits:
        return encoding.decode(meta, arrays, n_series, pools)

    def migrated(self, meta: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
        pools, arrays = migration.migrate(meta["spec"].get("model", 0), meta["pools"]["auto_pools"], arrays)
        return meta | {"pools": {"auto_pools": pools}}, arrays

    def encode_pools(self, pools: Sequence[Pool]) -> Encoded:
        parts = [pool_encoding.encode(pool, f"auto_{g}_") for g, pool in enumerate(pools)]
        arrays = {name: array for _, own in parts for name, array in own.items()}
        return {"auto_pools": [meta for meta, _ in parts]}, arrays

    def decode_pools(self, meta: dict[str, Any], arrays: Arrays, n_covariates: int) -> Sequence[Pool]:
        return [
            pool_encoding.decode(own, arrays, f"auto_{g}_", n_covariates)
            for g, own in enumerate(meta["auto_pools"])
        ]

    def filter(
        self, fits: AutoFits, batch: Batch, threads: Threads, hindsight: bool = False, blank: bool = False
    ) -> AutoFits:
        """Move the states on in place. ``blank`` ones get their priors here, on the threads."""

        def work(series: slice, chunk: Batch) -> NDArray:
            part = fits[series].with_priors() if blank else fits[series]
            for pool, places in part.by_pool():
                states, memory = part.states[places, None], part.memory[places]
                own = chunk if isinstance(places, slice) else chunk.take(places)
                pool.classes.filter(states, pool.classes.predictors.steps(own, memory, hindsight), pool.keep)
                part.states[places], part.memory[places] = states[:, 0], memory
            return part.with_status().flags

        return replace(fits, flags=np.concatenate(self.map_chunks(work, batch, threads)))
