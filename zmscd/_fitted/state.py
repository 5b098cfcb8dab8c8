"""All that has been learnt of a panel, as one value that is replaced whole or not at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._data.values import check_switch
from zmscd._engines.protocol import Engine
from zmscd._engines.table import engine_named
from zmscd._engines.warnings import warn
from zmscd._fitted.history import History
from zmscd._fitted.wild import far_future_note
from zmscd._forecast import Forecast
from zmscd._forecast.overrides import NEARLY_CLOSED, with_closed
from zmscd._frames import Calendar, Layout
from zmscd._frames.attributes import stack_attributes
from zmscd._frames.calendar_terms import CalendarTerms
from zmscd._frames.ids import as_ids, locate_ids
from zmscd._frames.table import Known
from zmscd._util.threads import Threads

if TYPE_CHECKING:
    from zmscd._decisions.baselines import BaselineForm


@dataclass(frozen=True)
class Pools:
    """``values[g]`` is the pool of the series of ``groups[g]``. Without groups there is one."""

    groups: pd.Index | None
    values: tuple[Any, ...]

    def locate(self, groups: pd.Index | None, n_series: int) -> NDArray[np.int64]:
        """Return the position of each series' pool, or -1 if its group has none."""
        if self.groups is None:
            return np.zeros(n_series, dtype=np.int64)
        return self.groups.get_indexer(groups)


class Lifts(NamedTuple):
    """The factors by which a series' groups move its forecast, by series and tick. The last one lasts."""

    first_tick: int
    factors: NDArray[np.float64]

    def at(self, ticks: NDArray) -> NDArray[np.float64]:
        steps = np.minimum(ticks - self.first_tick, self.factors.shape[1] - 1)
        return np.where(steps < 0, 1, np.take_along_axis(self.factors, np.maximum(steps, 0), axis=1))


@dataclass(frozen=True)
class PanelState:
    """One row a series. ``fits`` are their engine's own. ``standard_errors`` may have no columns.

    ``groups`` are those of the pools. The three fields after those belong to a panel with groupings. A row of
    ``volumes`` has a series' count for each unit of exposure, and its usual exposure; NaN before it has a
    count. ``lifts`` are worked out for a forecast, and hold until the next count. ``fingerprints`` stand for
    the past counts of a panel that does not have them at hand.
    """

    ids: pd.Index
    calendar: Calendar
    layout: Layout
    terms: CalendarTerms
    fits: Any
    standard_errors: NDArray[np.float64]
    groups: pd.Index | None = None
    pools: Pools | None = None
    attributes: pd.MultiIndex | None = None
    volumes: NDArray[np.float64] | None = None
    lifts: Lifts | None = None
    fingerprints: NDArray | None = None

    @classmethod
    def concatenate(cls, parts: Sequence[PanelState]) -> PanelState:
        """Join series end to end, under the first part's layout and pools."""
        head = parts[0]
        if len(parts) == 1:
            return head
        volumes: Any = [part.volumes for part in parts]
        lifts: Any = [part.lifts for part in parts]
        prints: Any = [part.fingerprints for part in parts]
        return replace(
            head,
            ids=head.ids.append([part.ids for part in parts[1:]]),
            calendar=Calendar.concatenate([part.calendar for part in parts]),
            fits=head.fits.concatenate([part.fits for part in parts]),
            standard_errors=np.concatenate([part.standard_errors for part in parts]),
            groups=None if head.groups is None else head.groups.append([part.groups for part in parts[1:]]),
            attributes=stack_attributes([part.attributes for part in parts]),
            volumes=None if head.volumes is None else np.concatenate(volumes),
            lifts=head.lifts and head.lifts._replace(factors=np.concatenate([own.factors for own in lifts])),
            fingerprints=None if any(own is None for own in prints) else np.concatenate(prints),
        )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def engine(self) -> Engine[Any, Any]:
        return engine_named(self.fits.spec.engine)

    @property
    def coefficient_names(self) -> tuple[Any, ...]:
        return self.layout.covariate_names + self.terms.names

    @property
    def known(self) -> Known:
        return Known(self.ids, self.calendar, self.groups, self.attributes)

    def baseline_form(self) -> BaselineForm:
        """The paper's models have one season at most, so the dates decide for them wherever they can."""
        from zmscd._decisions.baselines import BaselineForm

        spec, length = self.fits.spec, self.terms.season_length
        lengths, holidays = None if self.calendar.step_seconds or not length else (length,), None
        if spec.engine == "auto":
            lengths, holidays = spec.lengths, spec.holidays
        return BaselineForm.of(self.calendar, lengths, holidays, len(self.layout.covariate_names))

    def find(self, key: Any) -> int:
        """Return the place of the series with this id, or -1 if there is none."""
        try:
            return int(locate_ids(self.ids, as_ids([key], like=self.ids))[0])
        except (TypeError, ValueError):  # it is not even of the ids' kind
            return -1

    def take(self, series: NDArray) -> Self:
        if is_everything(series, len(self)):
            return self
        return replace(
            self,
            ids=self.ids[series],
            calendar=self.calendar.take(series),
            fits=self.fits[series],
            standard_errors=self.standard_errors[series],
            groups=None if self.groups is None else self.groups[series],
            attributes=None if self.attributes is None else self.attributes[series],
            volumes=None if self.volumes is None else self.volumes[series],
            lifts=self.lifts and self.lifts._replace(factors=self.lifts.factors[series]),
            fingerprints=None if self.fingerprints is None else self.fingerprints[series],
        )

    def under(self, pools: Pools | None) -> Self:
        """Return the same series under pools that have moved on, or become more."""
        return self if pools is None else replace(self, pools=pools, fits=self.fits.under(pools.values))

    def past_steps(self, rows: Batch) -> Batch:
        """Return rows that start at each series' first step, as the engine takes them."""
        return dated(rows, self.calendar, self.calendar.first, self.terms)

    def next_steps(self, rows: Batch) -> Batch:
        """Return rows that follow each series' last step, as the engine takes them."""
        return dated(rows, self.calendar, self.calendar.last + 1, self.terms)

    def updated(self, rows: Batch, threads: Threads) -> Self:
        """Move the filters and the calendar on over the next rows."""
        fits = self.engine.advance(self.engine.screened(self.fits, rows), self.next_steps(rows), threads)
        errors = self.standard_errors
        if errors.size and self.engine.errors_move:
            errors = self.engine.standard_errors(fits, rows, threads)
        calendar = self.calendar.advance(rows.lengths)
        return replace(self, fits=fits, calendar=calendar, standard_errors=errors, lifts=None)

    def log_scores(self, rows: Batch, threads: Threads) -> NDArray[np.float64]:
        return self.engine.log_scores(self.engine.screened(self.fits, rows), self.next_steps(rows), threads)

    def one_step(self, rows: Batch, threads: Threads) -> Forecast:
        return self.engine.one_step(self.engine.screened(self.fits, rows), self.next_steps(rows), threads)

    def in_sample(self, history: Batch, threads: Threads) -> Forecast:
        """Return the one-step distributions of all rows so far."""
        return self.engine.one_step(self.fits.restarted(), self.past_steps(history), threads)

    def components(
        self, past: Batch | None, future: Batch | None, threads: Threads
    ) -> tuple[Batch, dict[Any, NDArray]]:
        """Explain all rows so far, those that follow, or both. Return their counts too, series by series."""
        parts = [] if past is None else [(self.fits.restarted(), self.past_steps(past))]
        parts += [] if future is None else [(self.fits, self.next_steps(self._lifted(future)))]
        explained = [
            self.engine.components(fits, rows, self.coefficient_names, threads) for fits, rows in parts
        ]
        if future is not None and self.lifts is not None:  # the engine took them for an exposure
            explained[-1]["level"] *= self.lifts.at(self.calendar.future_ticks(future.lengths[0])).ravel()

        def joined(columns: Sequence[NDArray]) -> Batch:
            return History(
                [Batch(each, rows.offsets) for each, (_, rows) in zip(columns, parts, strict=True)]
            ).rows()

        columns = {name: joined([each[name] for each in explained]).counts for name in explained[0]}
        return joined([rows.counts for _, rows in parts]), columns

    def future_rows(self, horizon: int, X: NDArray | None, exposure: NDArray | None) -> Batch:
        """X and the exposure hold ``horizon`` steps for each series."""
        n_cells = len(self) * horizon
        return Batch(
            np.broadcast_to(np.nan, n_cells),
            np.arange(len(self) + 1) * horizon,
            None if X is None else X.reshape(n_cells, -1),
            None if exposure is None else exposure.reshape(n_cells),
        )

    def forecast(
        self,
        horizon: int,
        X: NDArray | None,
        exposure: NDArray | None,
        threads: Threads,
        history: History | None = None,
    ) -> Forecast:
        """Given the ``history``, the forecast allows for the error of the estimates."""
        if exposure is not None and not self.engine.takes_closed and not exposure.all():
            closed = exposure.reshape(len(self), horizon) == 0
            nearly = np.where(exposure == 0, NEARLY_CLOSED, exposure)
            return with_closed(self.forecast(horizon, X, nearly, threads, history), closed)
        future = self.next_steps(self._lifted(self.future_rows(horizon, X, exposure)))
        if note := far_future_note(self, future):
            warn(note)
        if history is None:
            return self.engine.forecast(self.fits, horizon, future, threads)
        training, past = self.past_steps(history.training()), self.past_steps(history.rows())
        return self.engine.uncertain_forecast(self.fits, training, past, horizon, future, threads)

    def _lifted(self, future: Batch) -> Batch:
        if self.lifts is None:
            return future
        lifts = self.lifts.at(self.calendar.future_ticks(future.lengths[0])).ravel()
        return replace(future, exposure=lifts if future.exposure is None else lifts * future.exposure)

    def needs_history(self, parameter_uncertainty: Any) -> bool:
        """Check that option. The forecasts of a pool mix over each series' parameters in any case."""
        return check_switch("parameter_uncertainty", parameter_uncertainty) and self.pools is None

    def unused_covariates(self, series: slice | NDArray = slice(None)) -> list[Any]:
        """Name the covariates that are constant or collinear in any of these series."""
        unused = self.fits.unused_covariates()[series].any(axis=0)
        return [self.coefficient_names[j] for j in np.flatnonzero(unused).tolist()]

    def parameter_columns(self) -> dict[Any, Any]:
        return self.fits.named_columns(self.coefficient_names)

    def parameter_frame(self) -> pd.DataFrame:
        columns = self.parameter_columns()
        names = [f"{name}_se" for name in self.engine.with_errors(list(columns))]
        columns |= dict(zip(names, self.standard_errors.T, strict=False))
        columns["status"] = self.fits.status
        if self.groups is not None and self.layout.group not in self.layout.id_columns:
            name = self.layout.group
            columns[f"group_{name}" if name in columns else name] = self.groups.array
        return pd.DataFrame(columns, index=self.ids).set_axis(self.terms.index(list(columns)), axis=1)


def dated(rows: Batch, calendar: Calendar, starts: NDArray, terms: CalendarTerms) -> Batch:
    """Give rows from these ticks on their calendar and terms. The trend is 0 at ``calendar.first``."""
    own = Calendar(calendar.clock, calendar.frequency, starts, starts + rows.lengths - 1, calendar.phase)
    batch = Batch(rows.counts, rows.offsets, rows.covariates, own.exposed(rows.exposure), own, rows.censored)
    return terms.attach(batch, starts, calendar.first)


def is_everything(series: NDArray, n_series: int) -> bool:
    """Tell whether these places are all series in their order, so that nothing need be copied."""
    return len(series) == n_series and np.array_equal(series, np.arange(n_series))
