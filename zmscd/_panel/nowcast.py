"""The final counts of a panel's incomplete steps, for its series or their groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._fitted.columns import interval_bounds, quantile_names
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, Layout, Table, rows_frame
from zmscd._frames.attributes import find_groups, stack_attributes
from zmscd._frames.ids import join_all
from zmscd._frames.table import step_ticks
from zmscd._panel import late
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.plan import Plan
from zmscd._panel.reporting import Delays
from zmscd._panel.selection import places_of
from zmscd._util.threads import Threads

if TYPE_CHECKING:
    from zmscd._decisions.nowcasts import Rest

_COMPLETE = 0.9995  # the share from which a step is not shown
_CORRELATION = 0.8  # of the errors in the forecasts of a group's members
_CELL = np.dtype(
    [("series", "i8"), ("tick", "i8"), ("open", "?")]
    + [(name, "f8") for name in ("count", "mean", "excess", "vague", "rest", "variance")]
)


@dataclass(frozen=True)
class Cells:
    """The open steps of series or groups. ``cells`` has the fields of a ``Prior`` and those of a ``Rest``.

    Only those marked as ``open`` are incomplete. The others are there for the sums of groups.
    """

    ids: pd.Index
    calendar: Calendar
    attributes: Any
    cells: NDArray

    @classmethod
    def of(cls, plan: Plan, models: PanelState, table: Table) -> Cells:
        batch, steps = table.batch, table.steps
        cells = np.zeros(len(batch.counts), dtype=_CELL)
        cells["series"], cells["tick"] = np.repeat(np.arange(len(batch)), batch.lengths), step_ticks(table)
        mean, variance = _final_forecasts(models, table, plan.threads)
        cells["count"], cells["mean"], cells["excess"] = steps.so_far, mean, variance - mean
        cells["vague"] = steps.so_far
        if steps.share is None:
            cells["open"] = late.ages(table) < plan.incomplete
        else:
            cells["open"] = steps.share < _COMPLETE
            whole = replace(table, batch=replace(batch, counts=steps.so_far))
            cells["vague"] = late.expected_so_far(whole) / steps.share
            unknown = np.isnan(mean)  # a series without a model still has its reports
            cells["mean"][unknown], cells["excess"][unknown] = cells["vague"][unknown], np.inf
        if batch.exposure is not None:
            cells["vague"] *= batch.exposure > 0
        return cls(table.ids, table.calendar, table.attributes, cells[~np.isnan(steps.so_far)])

    @classmethod
    def join(cls, *parts: Cells) -> Cells:
        ids, places = join_all([part.ids for part in parts])
        order, cells = np.argsort(places), np.concatenate([part.cells for part in parts])
        firsts = np.cumsum([0, *(len(part.ids) for part in parts[:-1])])
        cells["series"] = places[cells["series"] + firsts.repeat([len(part.cells) for part in parts])]
        attributes = stack_attributes([part.attributes for part in parts])
        return cls(
            ids,
            Calendar.concatenate([part.calendar for part in parts]).take(order),
            None if attributes is None else attributes[order],
            cells[np.argsort(cells["series"], kind="stable")],
        )

    def estimated(self, delays: Delays | None) -> Cells:
        cells = self.cells.copy()
        wanted = cells["open"]
        cells["rest"][wanted], cells["variance"][wanted] = _rest(cells[wanted], delays, 1)
        return replace(self, cells=cells)

    def summed(self, by: Any, incomplete: int, delays: Delays | None) -> Cells:
        """A group has the sum of its members' means, and the spread of a nowcast of its own."""
        ids, codes = find_groups(self.attributes, by, len(self.ids))
        last = int(self.calendar.last.max())
        n_steps = incomplete if delays is None else delays.window
        own = self.cells[(self.cells["tick"] > last - n_steps) & ~np.isnan(self.cells["rest"])]
        keys, places = np.unique(
            codes[own["series"]] * n_steps + own["tick"] + n_steps - 1 - last, return_inverse=True
        )
        add = partial(np.bincount, places, minlength=len(keys))
        cells = np.zeros(len(keys), dtype=_CELL)
        cells["series"], cells["tick"] = keys // n_steps, keys % n_steps + last + 1 - n_steps
        cells["open"] = add(own["open"]) > 0
        for name in ("count", "mean", "vague", "rest"):
            cells[name] = add(own[name])
        excess = np.clip(own["excess"], 0, 10 * own["mean"] ** 2)
        cells["excess"] = _CORRELATION * add(np.sqrt(excess)) ** 2 + (1 - _CORRELATION) * add(excess)
        rest = _rest(cells, delays, (add(own["mean"] ** 2) + 1e-100) / (cells["mean"] ** 2 + 1e-100))
        cells["variance"] = rest.variance + (rest.mean - cells["rest"]) ** 2
        return Cells(ids, self.calendar.take(np.full(len(ids), self.calendar.last.argmax())), None, cells)

    def only(self, wanted: Any, what: str) -> Cells:
        places = places_of(wanted, self.ids, what)
        ranks = np.full(len(self.ids), -1)
        ranks[places] = np.arange(len(places))
        cells = self.cells[ranks[self.cells["series"]] >= 0]
        return replace(self, cells=cells[np.argsort(ranks[cells["series"]], kind="stable")])

    def frame(self, layout: Layout, alias: str, bounds: dict[str, float]) -> Any:
        from zmscd._decisions.nowcasts import Rest

        cells = self.cells[self.cells["open"]]
        counts, rest = cells["count"].copy(), Rest(cells["rest"], cells["variance"])
        columns = {layout.count: counts, alias: counts + rest.mean}
        columns |= dict(zip(bounds, counts + rest.quantiles(list(bounds.values())), strict=True))
        return rows_frame(
            layout, self.ids, self.calendar, cells["series"], {layout.time: cells["tick"]}, columns
        )


def nowcast(
    panel: FittedPanel,
    plan: Plan,
    levels: Sequence[float],
    quantiles: Sequence[float],
    ids: Any = None,
    by: Any = None,
) -> Any:
    plan = replace(panel._continuing(plan), end="own")
    if panel.recent is None or not (plan.incomplete or plan.layout.reported is not None):
        raise ValueError(
            "A nowcast needs to know which counts are incomplete: fit the panel with reported, the column "
            "with the times of report, or with incomplete, the number of such steps."
        )
    shown_as = plan
    if by is not None:
        from zmscd._panel.by_groups import by_level

        shown_as = by_level(plan, by, ids)
    backend, delays = panel.backend, panel.recent.delays
    before, plan, tables = panel._before(panel.reopened(plan, None))
    parts = backend.map(Cells.estimated, before._judge(Cells.of, plan, tables), delays=delays)
    if ids is not None or by is not None:
        cells = backend.reduce(Cells.join, parts)
        if by is not None:
            grouping, incomplete = shown_as.layout.id_columns, plan.incomplete
            cells = backend.apply(lambda own, delays: own.summed(grouping, incomplete, delays), cells, delays)
        if ids is not None:
            cells = backend.apply(
                partial(Cells.only, wanted=ids, what="series" if by is None else "group"), cells
            )
        parts = backend.as_parts(cells)
    bounds = interval_bounds(levels, plan.alias)
    bounds |= dict(zip(quantile_names(quantiles, plan.alias), quantiles, strict=True))
    frames = backend.map(partial(Cells.frame, layout=shown_as.layout, alias=plan.alias, bounds=bounds), parts)
    return backend.frame(
        frames, lambda: shown_as.long_types(backend.dtypes, [plan.layout.count, plan.alias, *bounds])
    )


def _final_forecasts(models: PanelState, table: Table, threads: Threads) -> Any:
    """Return the mean and the variance of each incomplete step's final count, given the steps before it."""
    batch, steps = table.batch, table.steps
    if steps.factor is None:
        forecast = models.one_step(batch, threads)
        return forecast.mean(), forecast.var()
    # Step by step, since a forecast is not in proportion to its exposure where that is small.
    n_steps = int(late.ages(table)[steps.share < _COMPLETE].max(initial=-1)) + 1
    whole, moments = batch.exposed(1 / steps.factor), np.zeros((2, len(batch.counts)))
    models = models.updated(batch.runs(batch.offsets[:-1], np.maximum(batch.lengths - n_steps, 0)), threads)
    for age in reversed(range(n_steps)):
        rows, lengths = batch.offsets[1:] - 1 - age, 1 * (batch.lengths > age)
        forecast = models.one_step(whole.runs(rows, lengths), threads)
        moments[:, rows[lengths > 0]] = forecast.mean(), forecast.var()
        models = models.updated(batch.runs(rows, lengths), threads)
    return moments


def _rest(cells: NDArray, delays: Delays | None, apart: Any) -> Rest:
    """``apart`` is how much is left of the variance of the share between series: 1 unless they are summed."""
    from zmscd._decisions import nowcasts  # which loads SciPy's special functions

    prior = nowcasts.Prior(cells["mean"], cells["excess"], cells["vague"])
    if delays is None:
        return nowcasts.after_bound(cells["count"], prior)
    shares, common, own = delays.shares[:, delays.tick - cells["tick"]]
    return nowcasts.after_share(cells["count"], prior, shares, common + apart * own)
