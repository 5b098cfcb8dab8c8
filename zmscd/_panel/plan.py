"""A panel's options once they are checked: how to read its data and how to fit them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._engines import engine
from zmscd._engines.fits import Fits
from zmscd._engines.pooled import engine as pooled
from zmscd._engines.spec import Spec
from zmscd._estimators.parameters import without
from zmscd._frames import Layout, Table, read_table
from zmscd._frames.calendar_terms import CalendarTerms
from zmscd._frames.layout import is_frame
from zmscd._panel.state import PanelState, Pools, is_everything
from zmscd._util.threads import Threads


@dataclass(frozen=True)
class Plan:
    spec: Spec
    terms: CalendarTerms
    layout: Layout
    pooled: bool
    standard_errors: bool
    freq: Any
    gaps: str | None
    errors: str
    threads: Threads

    def continuing(self, state: PanelState) -> Plan:
        """Return the plan for more rows: the model is the fit's, whatever the options have become."""
        return replace(
            self,
            spec=state.fits.spec,
            terms=state.terms,
            layout=state.layout,
            pooled=state.pools is not None,
            standard_errors=state.standard_errors.shape[1] > 0,
            freq=state.calendar.frequency,
        )

    def read(self, data: Any, X: Any = None, exposure: Any = None, after: PanelState | None = None) -> Table:
        layout, known = self.layout, None
        if after is not None:
            known = after.ids, after.calendar
            if layout.group is not None and is_frame(data) and layout.group not in _column_names(data):
                layout = replace(layout, group=None)  # only new series need it
        table = read_table(
            data,
            layout,
            freq=self.freq,
            gaps=self.gaps,
            errors=self.errors,
            after=known,
            X=X,
            exposure=exposure,
            threads=self.threads,
        )
        if after is not None:
            if len(table.layout.covariates) != len(layout.covariates):
                raise ValueError("Covariates were given, but the fit had none.")
            if table.layout.exposure != layout.exposure:
                raise ValueError("An exposure was given, but the fit had none.")
        return table

    def fit(self, table: Table, pools: Pools | None = None, origins: NDArray | None = None) -> PanelState:
        """Fit the table's series. When pooled, only the groups that ``pools`` lacks are estimated."""
        if self.layout.group is not None and table.groups is None:
            raise ValueError(
                f"New series need their group: give a frame with the column {self.layout.group!r}."
            )
        calendar = table.calendar if origins is None else replace(table.calendar, first=origins)
        terms = self.terms.with_length(calendar.season_length)
        batch = terms.attach(table.batch, table.calendar.first, calendar.first)
        if self.pooled:
            fits, pools = self._fit_pooled(batch, table, pools)
        else:
            fits = engine.fit(self.spec, batch, self.threads)
        fits = without(fits, table.invalid, Flag.INVALID)  # pooling would give them the panel's law
        errors = np.empty((len(fits), 0))
        if self.standard_errors:
            from zmscd._inference import standard_errors

            errors = standard_errors(fits, batch, self.threads)
        return PanelState(table.ids, calendar, table.layout, terms, fits, errors, table.groups, pools)

    def _fit_pooled(self, batch: Batch, table: Table, pools: Pools | None) -> tuple[Fits, Pools]:
        groups = table.groups
        if pools is None:
            return self._estimate_pools(batch, table.ids, groups)
        lacking = np.flatnonzero(pools.locate(groups, len(batch)) < 0)
        if len(lacking):
            assert groups is not None and pools.groups is not None
            _, added = self._estimate_pools(batch.take(lacking), table.ids[lacking], groups[lacking])
            pools = Pools(pools.groups.append(added.groups), np.concatenate([pools.laws, added.laws]))
        laws = pools.laws[0] if groups is None else pools.laws[pools.locate(groups, len(batch))]
        return pooled.condition(self.spec, laws, batch, self.threads), pools

    def _estimate_pools(self, batch: Batch, ids: pd.Index, groups: pd.Index | None) -> tuple[Fits, Pools]:
        if groups is None:
            fits = pooled.fit(self.spec, batch, self.threads, keys=hash_ids(ids))
            return fits, Pools(None, fits.pool[:1].copy())
        codes, _ = groups.factorize()
        fits = pooled.fit(self.spec, batch, self.threads, groups=codes, keys=hash_ids(ids))
        _, members = np.unique(codes, return_index=True)
        return fits, Pools(pd.Index(np.asarray(groups[members])), fits.pool[members])


def hash_ids(ids: pd.Index) -> NDArray[np.uint64]:
    """Hash each id as text, so that neither its dtype nor its frame's library matters."""
    texts = [
        str(int(name) if isinstance(name, float) and name.is_integer() else name) for name in ids.tolist()
    ]
    return pd.util.hash_array(np.array(texts, dtype=object), categorize=False)


def take_series(table: Table, series: NDArray) -> Table:
    if is_everything(series, len(table.ids)):
        return table
    return Table(
        table.ids[series],
        table.batch.take(series),
        table.calendar.take(series),
        table.invalid[series],
        table.layout,
        None if table.groups is None else table.groups[series],
        None if table.known is None else table.known[series],
    )


def _column_names(frame: Any) -> list[Any]:
    return list(frame.columns if isinstance(frame, pd.DataFrame) else nw.from_native(frame).collect_schema())
