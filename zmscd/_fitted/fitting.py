"""From a table of series to their fitted state, by any engine."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines.protocol import PoolEngine, SeriesEngine
from zmscd._fitted.settings import Settings
from zmscd._fitted.state import PanelState, Pools, dated
from zmscd._frames import Table
from zmscd._util.threads import Threads


def fit_table(
    settings: Settings,
    table: Table,
    threads: Threads,
    pools: Pools | None = None,
    origins: NDArray | None = None,
    standard_errors: bool = False,
) -> PanelState:
    """Fit the table's series. Only the groups that ``pools`` lacks get a pool estimated.

    ``origins`` are the series' first ticks, where those lie before the table's.
    """
    calendar = table.calendar if origins is None else replace(table.calendar, first=origins)
    terms = settings.terms.on_calendar(calendar)
    engine, spec = settings.engine, settings.bound(table.layout, terms)
    batch = dated(table.batch, calendar, table.calendar.first, terms)
    if isinstance(engine, SeriesEngine):
        fits = engine.fit(spec, batch, threads)
    else:
        assert isinstance(engine, PoolEngine)
        pools = _complete_pools(engine, spec, pools, table, batch, threads)
        fits = engine.condition(spec, pools.values, pools.locate(table.groups, len(batch)), batch, threads)
    fits = fits.without(table.invalid, Flag.INVALID)  # a pool would give them its prior
    errors = engine.standard_errors(fits, batch, threads) if standard_errors else np.empty((len(fits), 0))
    volumes = None if table.layout.groupings is None else np.full((len(fits), 2), np.nan)
    return PanelState(
        table.ids, calendar, table.layout, terms, fits, errors, table.groups, pools, table.attributes, volumes
    )


def estimate_pools(settings: Settings, table: Table, threads: Threads, pools: Pools | None = None) -> Pools:
    """Return the pools that ``fit_table`` would use, without conditioning any series."""
    terms = settings.terms.on_calendar(table.calendar)
    batch = dated(table.batch, table.calendar, table.calendar.first, terms)
    assert isinstance(settings.engine, PoolEngine)
    return _complete_pools(settings.engine, settings.bound(table.layout, terms), pools, table, batch, threads)


def hash_ids(ids: pd.Index) -> NDArray[np.uint64]:
    """Hash each id as text, so that neither its dtype nor its frame's library matters."""
    texts = [name if type(name) is str else _as_text(name) for name in ids.tolist()]
    return pd.util.hash_array(np.array(texts, dtype=object), categorize=False)


def _as_text(name: Any) -> str:
    if isinstance(name, tuple):
        return "\t".join("" if pd.isna(part) is True else _as_text(part) for part in name)
    return str(int(name) if isinstance(name, float) and name.is_integer() else name)


def _complete_pools(
    engine: PoolEngine, spec: Any, pools: Pools | None, table: Table, batch: Batch, threads: Threads
) -> Pools:
    """Return ``pools`` with one more for each of the table's groups that it lacks."""
    lacking = np.arange(len(batch))
    if pools is not None and not len(lacking := lacking[pools.locate(table.groups, len(batch)) < 0]):
        return pools
    keys = hash_ids(table.ids)
    counts = batch.counts_only()

    def estimate(series: NDArray) -> Any:
        group = counts if len(series) == len(batch) else counts.take(series)
        sample = series[engine.sample(spec, group, keys[series])]
        return engine.estimate(spec, batch.take(sample), keys[sample], threads)

    if table.groups is None:
        return Pools(None, (estimate(lacking),))
    codes, _ = table.groups[lacking].factorize()
    order = np.argsort(codes, kind="stable")
    members = np.split(lacking[order], np.flatnonzero(np.diff(codes[order])) + 1)
    groups = pd.Index(np.asarray(table.groups[[series[0] for series in members]]))
    values = tuple(map(estimate, members))
    if pools is None or pools.groups is None:
        return Pools(groups, values)
    return Pools(pools.groups.append(groups), pools.values + values)
