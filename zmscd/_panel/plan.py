"""A panel's options once they are checked: how to read its data and how to fit them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.counts import shown
from zmscd._data.values import check_size, check_switch
from zmscd._fitted.columns import MODEL_NAME
from zmscd._fitted.fitting import fit_table
from zmscd._fitted.settings import TERMS, Settings, settings_for
from zmscd._fitted.state import PanelState, Pools, is_everything
from zmscd._frames import Layout, Table, read_table
from zmscd._frames.attributes import check_groupings
from zmscd._frames.layout import column_names, is_frame
from zmscd._frames.reports import renumbered
from zmscd._util.limits import MAX_HORIZON
from zmscd._util.threads import Threads

_ARRAY_COLUMN = re.compile(r"x\d+")


@dataclass(frozen=True, kw_only=True)
class Plan(Settings):
    layout: Layout
    standard_errors: bool
    freq: Any
    gaps: str | None
    end: str | None
    errors: str
    alias: str
    threads: Threads
    revisable: int = 0  # which is at least ``incomplete``
    incomplete: int = 0

    @property
    def reopens(self) -> bool:
        """Whether new rows may restate the last steps."""
        return self.revisable > 0 or self.layout.reported is not None

    def continuing(self, state: PanelState) -> Plan:
        """Return the plan for more rows: the model is the fit's, whatever the options have become."""
        return replace(
            self,
            **vars(Settings(state.fits.spec, state.terms)),
            layout=state.layout,
            standard_errors=state.standard_errors.shape[1] > 0,
            freq=state.calendar.frequency,
        )

    def parameter_names(self) -> list[Any]:
        """Return the columns of numbers that ``params_`` will have. The terms need their season's length."""
        spec = self.bound(self.layout, self.terms)
        names = self.engine.column_names(spec, self.layout.covariate_names + self.terms.names)
        return names + [f"{name}_se" for name in self.engine.with_errors(names) if self.standard_errors]

    def long_types(self, dtypes: Mapping[Any, Any], numbers: Iterable[Any] = ()) -> dict[Any, Any]:
        """Return the types of a long result's columns, given those of the input's."""
        keys = (*self.layout.id_columns, self.layout.time)
        return {name: dtypes[name] for name in keys} | dict.fromkeys(numbers, float)

    def read(
        self,
        data: Any,
        X: Any = None,
        exposure: Any = None,
        censored: Any = None,
        after: PanelState | None = None,
        as_sent: bool = False,
    ) -> Table:
        layout, known = self.layout, None
        if after is not None:
            known = after.known
            if layout.group is not None and is_frame(data) and layout.group not in column_names(data):
                layout = replace(layout, group=None)  # only new series need it
        table = read_table(
            data,
            layout,
            freq=self.freq,
            gaps=self.gaps,
            end=self.end,
            errors=self.errors,
            after=known,
            X=X,
            exposure=exposure,
            censored=censored,
            threads=self.threads,
            as_sent=as_sent or (after is not None and self.reopens),
        )
        if after is not None:
            if len(table.layout.covariates) != len(layout.covariates):
                raise ValueError("Covariates were given, but the fit had none.")
            if table.layout.exposure != layout.exposure:
                raise ValueError("An exposure was given, but the fit had none.")
        return replace(table, batch=self.engine.admitted(table.batch))

    def fit(self, table: Table, pools: Pools | None = None, origins: NDArray | None = None) -> PanelState:
        if self.layout.group is not None and table.groups is None:
            raise ValueError(
                f"New series need their group: give a frame with the column {self.layout.group!r}."
            )
        if self.layout.attributes and table.attributes is None:
            raise ValueError(
                f"The new series {shown(table.ids[0])} needs its groups: give a frame with the columns "
                f"{', '.join(map(shown, self.layout.attributes))}."
            )
        return fit_table(self, table, self.threads, pools, origins, self.standard_errors)


def make_plan(
    model: str,
    model_options: Mapping[str, Any],
    *,
    pooled: bool = False,
    pool_by: str | None = None,
    groups: Any = None,
    n_jobs: int | None = -1,
    id_col: Any = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
    covariates: Any = None,
    exposure: str | None = None,
    censored: str | None = None,
    revisable: int | None = None,
    incomplete: int | None = None,
    reported: str | None = None,
    freq: Any = None,
    gaps: str | None = None,
    end: str | None = None,
    errors: str = "raise",
    standard_errors: bool = False,
    alias: str = MODEL_NAME,
    progress: bool | None = None,
) -> Plan:
    """Check the options of ``Panel``. ``model`` and its options are as for ``settings_for``."""
    pooled, standard_errors = check_switch("pooled", pooled), check_switch("standard_errors", standard_errors)
    if pd.api.types.is_list_like(exposure) or pd.api.types.is_list_like(pool_by):
        raise ValueError("exposure and pool_by each name one column. Give an array of exposures to fit.")
    if pd.api.types.is_list_like(censored):
        raise ValueError("censored names one column. Give an array of marks to fit.")
    revisable, incomplete = _n_steps("revisable", revisable), _n_steps("incomplete", incomplete)
    if pd.api.types.is_list_like(reported) or isinstance(reported, bool):
        raise ValueError("reported names one column, which has the time of each row's report.")
    if reported is not None and incomplete:
        raise ValueError(
            "Give incomplete or reported, not both: the reports show which steps are incomplete."
        )
    if not isinstance(alias, str) or not alias:
        raise ValueError(f"alias must be a name for the forecast's columns, not {alias!r}.")
    keys = id_col if pd.api.types.is_list_like(id_col) else [id_col]
    if alias != MODEL_NAME and alias in (*keys, time_col, target_col, "cutoff", "p_low", "p_high", "flag"):
        raise ValueError(f"With the alias {alias!r}, results would have two columns of that name.")
    settings = settings_for(model, model_options)
    if (groupings := check_groupings(groups)) is not None and model != "auto":
        raise ValueError(
            "Only AutoZM takes groups: this model knows nothing of how series move together, so the "
            "intervals of their sums would be far too narrow."
        )
    if pooled or pool_by is not None:
        settings = settings.with_pooling()
    names: Any = () if covariates is None else covariates
    columns = tuple(names) if pd.api.types.is_list_like(names) else (names,)
    settings = settings.with_zero_terms(columns)
    # Columns that only the zero part names are read too. Without covariates, x0 is a column of an array.
    added = tuple(
        name
        for name in dict.fromkeys(settings.zero_covariates)
        if name not in (*columns, *TERMS) and (columns or not _ARRAY_COLUMN.fullmatch(str(name)))
    )
    return Plan(
        **vars(replace(settings, zero_only=settings.zero_only + added)),
        layout=Layout(
            id_col, time_col, target_col, columns + added, exposure, pool_by, censored, groupings, reported
        ),
        standard_errors=standard_errors,
        freq=freq,
        gaps=gaps,
        end=end,
        errors=errors,
        alias=alias,
        threads=Threads(n_jobs, progress),
        revisable=max(revisable, incomplete),
        incomplete=incomplete,
    )


def _n_steps(name: str, value: Any) -> int:
    n_steps = 0 if value is None else check_size(name, value)
    if n_steps > MAX_HORIZON:
        raise ValueError(f"{name} is past the limit of {MAX_HORIZON:,} steps.")
    return n_steps


def take_series(table: Table, series: NDArray) -> Table:
    if is_everything(series, len(table.ids)):
        return table
    reports = table.reports
    if reports is not None:
        places = np.full(len(table.ids), -1)
        places[series] = np.arange(len(series))
        reports = renumbered(reports, places)
    return replace(
        table,
        ids=table.ids[series],
        batch=table.batch.take(series),
        calendar=table.calendar.take(series),
        invalid=table.invalid[series],
        groups=None if table.groups is None else table.groups[series],
        known=None if table.known is None else table.known[series],
        attributes=None if table.attributes is None else table.attributes[series],
        steps=table.steps.runs(table.batch.offsets[series], table.batch.lengths[series]),
        reports=reports,
        n_absent=None if table.n_absent is None else table.n_absent[series],
    )


def take_steps(table: Table, starts: NDArray | int, lengths: NDArray) -> Table:
    """Keep so many steps of each series, from ``starts`` after its first."""
    first, batch = table.calendar.first + starts, table.batch.runs(table.batch.offsets[:-1] + starts, lengths)
    calendar = replace(table.calendar, first=first, last=first + lengths - 1)
    steps, reports = table.steps.runs(table.batch.offsets[:-1] + starts, lengths), table.reports
    if reports is not None:
        ticks, series = reports["tick"], reports["series"]
        reports = reports[(ticks >= first[series]) & (ticks <= calendar.last[series])]
    return replace(table, batch=batch, calendar=calendar, steps=steps, reports=reports)
