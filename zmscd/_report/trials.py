"""The backtest of a report, which also follows the sums and the series' latest surprises."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._fitted.state import PanelState
from zmscd._forecast import Forecast
from zmscd._frames import Table
from zmscd._frames.ids import locate_ids
from zmscd._groups.members import add_rows
from zmscd._panel.backtest import Backtest, backtest_tables, read_final
from zmscd._panel.scores import Actual
from zmscd._panel.windows import NothingToScore, Windows
from zmscd._report import sums
from zmscd._report.request import Request

_WINDOWS = 6
# A total is a surprise if it is so many times its forecast or less by that factor, and this improbable.
_FACTOR, _RARE = 1.5, 0.002
_WORTH_A_LOOK = 2  # standard deviations, were the steps independent


class Trial(NamedTuple):
    """One origin's forecasts and counts by group, and the whole's totals beside each baseline.

    Sums leave out the series without an exact count. ``beside`` has the totals of the baseline, the model
    and the counts, over the steps that the baseline forecast.
    """

    origin: int
    forecast: sums.Ranges
    counts: NDArray[np.float64]
    beside: dict[str, NDArray[np.float64]]


class Surprise(NamedTuple):
    total: float
    expected: float
    origin: int


@dataclass
class Trials:
    """Without a ``result``, ``excuse`` says why. ``zeros`` are the numbers expected and found."""

    request: Request
    result: Backtest | None = None
    excuse: str = ""
    n_origins: int = 0
    n_steps: int = 0  # that were forecast, whether or not they could be scored
    each: list[Trial] = field(default_factory=list)
    zeros: NDArray[np.float64] = field(default_factory=lambda: np.zeros(2))
    surprises: dict[int, Surprise] = field(default_factory=dict)

    @classmethod
    def run(cls, request: Request) -> Trials:
        if request.origins.get("n_windows") == 0:
            return cls(request, excuse="This report was made without trials on the past.")
        if request.plan.layout.reported is not None:
            why = "their fits would have seen cases that were reported only later"
            return cls(request, excuse=f"There are no trials on the past, because {why}.")
        trials, latest = cls(request), list[Any]()

        def observe(*seen: Any) -> None:
            latest[:] = seen
            trials._add(*seen)

        try:
            backend, plan, tables = read_final(request.plan, request.data, None, None, None)
            trials.result = backtest_tables(
                backend, plan, request.data, tables, windows(request), None, observe
            )
        except NothingToScore:
            needed = f"more than {request.unit.steps(request.horizon)} of final counts"
            return cls(request, excuse=f"There is too little history for a trial, which needs {needed}.")
        trials._find_surprises(*latest)
        return trials

    def _add(self, state: PanelState, table: Table, forecast: Forecast, actual: Actual) -> None:
        request, means = self.request, forecast.mean()
        index, rows = request.groups[0], request.groups[1][locate_ids(request.state.ids, state.ids)]
        scored = ~np.isnan(actual.counts) & ~np.isnan(means)
        self.zeros += forecast.pmf(0)[scored].sum(), np.count_nonzero(actual.counts[scored] == 0)
        self.n_origins, self.n_steps = self.n_origins + 1, self.n_steps + scored.size
        members = sums.in_sums(state, ~np.isnan(means[:, 0]))
        if not (counted := scored & members[:, None]).any():
            return
        found = sums.summed(request, state, [table], forecast, means, counted, rows, with_total=False)
        counts, n_counted = (
            add_rows(each, rows, len(index)) for each in (np.where(counted, actual.counts, 0), counted)
        )
        beside = {}
        for name, values in actual.baselines.items():
            both = counted & ~np.isnan(values)
            beside[name] = np.array([each[both].sum() for each in (values, means, actual.counts)])
        origin, known = int(state.calendar.last[members][0]), np.where(n_counted > 0, 1, np.nan)
        found = found._replace(means=found.means * known, bounds=found.bounds * known)
        self.each.append(Trial(origin, found, counts * known, beside))

    def _find_surprises(self, state: PanelState, table: Table, forecast: Forecast, actual: Actual) -> None:
        """The distribution of a total is costly, so only the series that seem far off are asked."""
        totals, expected = np.where(actual.closed, 0, actual.counts).sum(axis=1), forecast.mean().sum(axis=1)
        is_far = (totals >= _FACTOR * expected) | (_FACTOR * totals <= expected)
        is_far &= (totals - expected) ** 2 > _WORTH_A_LOOK**2 * forecast.var().sum(axis=1)
        if not len(rows := np.flatnonzero(is_far)):
            return
        below, up_to = forecast._take(rows, forecast.shape[1]).total()._tails(totals[rows])
        rows = rows[np.minimum(up_to, 1 - below) <= _RARE]
        for place, i in zip(locate_ids(self.request.state.ids, state.ids[rows]).tolist(), rows, strict=True):
            self.surprises[place] = Surprise(totals[i], expected[i], int(state.calendar.last[i]))


def windows(request: Request) -> Windows:
    """Unless told otherwise, meet every season, and keep the first half of the history for the fits."""
    given, horizon, year = request.origins, request.horizon, request.unit.a_year
    half = (int(request.batch.lengths.max()) - request.plan.incomplete) // 2
    span, chosen = min(half, year or half), dict[str, Any](n_windows=_WINDOWS)
    if "step_size" not in given and "spread" not in given:
        n_windows = given.get("n_windows", _WINDOWS)
        if n_windows > 1 and n_windows * horizon < span:
            chosen["spread"] = span
        else:
            chosen["n_windows"] = min(_WINDOWS, max(half // horizon, 1))
    return Windows.checked(horizon, level=request.levels, **chosen | given)
