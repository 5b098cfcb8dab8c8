"""Pools of a panel in partitions, estimated and moved on with the series that one process would use."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from zmscd._engines.protocol import PoolEngine
from zmscd._fitted import fitting
from zmscd._fitted.state import Pools
from zmscd._frames import Table
from zmscd._frames.table import join_tables
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.plan import Plan, take_series


def estimate_pools(backend: Backend, plan: Plan, tables: Parts, known: Shared = None) -> Shared:
    """Add the pools that ``known`` lacks. In one process the fit does so itself, and copies no sample."""
    if backend.in_process or not plan.pooled:
        return known
    chosen = backend.map(partial(_candidates, plan), tables, pools=known)
    return backend.apply(partial(_estimate, plan), backend.reduce(partial(_join, plan), chosen), known)


def advance_pools(backend: Backend, plan: Plan, tables: Parts, pools: Shared) -> Shared:
    """Move the pools on over new rows. Only those of the few series that they follow come together."""
    engine = plan.engine
    if not isinstance(engine, PoolEngine):
        return pools
    followed = backend.map(partial(_followed, engine), tables, pools=pools)
    return backend.apply(
        partial(_advance, engine), backend.reduce(lambda *own: join_tables(own), followed), pools
    )


def _followed(engine: PoolEngine, table: Table, pools: Pools) -> Table | None:
    if not len(keys := np.concatenate([engine.followed(pool) for pool in pools.values])):
        return None
    series = np.flatnonzero(np.isin(fitting.hash_ids(table.ids), keys))
    return take_series(table, series) if len(series) else None


def _advance(engine: PoolEngine, table: Table | None, pools: Pools) -> Pools:
    if table is None:
        return pools
    keys, rows = fitting.hash_ids(table.ids), replace(table.batch, calendar=table.calendar)
    places, values = {key: place for place, key in enumerate(keys.tolist())}, []
    for pool in pools.values:
        series = np.array(
            [places[key] for key in engine.followed(pool).tolist() if key in places], dtype=np.int64
        )
        values.append(engine.advance_pool(pool, rows.take(series), keys[series]) if len(series) else pool)
    return replace(pools, values=tuple(values))


def _candidates(plan: Plan, table: Table, pools: Pools | None = None) -> Table | None:
    """Return the series that may be in the sample of a pool that is yet to be estimated."""
    if not len(table.ids) or (pools is not None and table.groups is None):
        return None
    wanted = np.ones(len(table.ids), dtype=bool)
    if pools is not None:
        wanted = pools.locate(table.groups, len(wanted)) < 0
        wanted &= True if table.known is None else table.known < 0
    codes = np.zeros(len(wanted), dtype=np.int64) if table.groups is None else table.groups.factorize()[0]
    engine, spec = plan.engine, plan.bound(table.layout, plan.terms.on_calendar(table.calendar))
    assert isinstance(engine, PoolEngine)
    counts, chosen = replace(table.batch.counts_only(), calendar=table.calendar), []
    for code in np.unique(codes[wanted]):
        members = np.flatnonzero(wanted & (codes == code))
        sample = members[engine.sample(spec, counts.take(members), fitting.hash_ids(table.ids[members]))]
        chosen.append(sample if len(sample) else members[:1])  # a group without counts needs a pool too
    return take_series(table, np.sort(np.concatenate(chosen))) if chosen else None


def _join(plan: Plan, *tables: Table) -> Table | None:
    return _candidates(plan, join_tables([replace(table, known=None) for table in tables]))


def _estimate(plan: Plan, sample: Table | None, pools: Pools | None) -> Pools | None:
    return pools if sample is None else fitting.estimate_pools(plan, sample, plan.threads, pools)
