"""Alarms: each series' watch, which is its baseline with the evidence so far, and its verdicts on new steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._data.batch import Batch
from zmscd._decisions.baselines import BaselineForm
from zmscd._decisions.watch_rows import part_widths
from zmscd._frames import Calendar
from zmscd._util.threads import Threads, split

kernel = tuned("watch")
_STEPS_AT_ONCE = 30_000


class Verdicts(NamedTuple):
    """One for each step; NaN where it is missing, or its series has no baseline yet."""

    expected: NDArray[np.float64]
    threshold: NDArray[np.float64]
    p: NDArray[np.float64]
    steps_on: NDArray[np.float64]  # since the first step of the alarm


@dataclass(frozen=True)
class Watches:
    """``rows`` are the kernel's, one a series."""

    form: BaselineForm
    rows: NDArray[np.float64]

    @classmethod
    def unstarted(cls, form: BaselineForm, n_series: int) -> Watches:
        row = np.zeros(sum(part_widths(form.shape).values()))
        kernel.start_row(form.shape, row, form.period)
        return cls(form, np.tile(row, (n_series, 1)))

    @classmethod
    def fit(cls, form: BaselineForm, past: Batch, calendar: Calendar, threads: Threads) -> Watches:
        """Here and below, the steps begin at ``calendar.first``."""
        watches = cls.unstarted(form, len(past))
        watches._follow(past, calendar, threads, hindsight=True, other_period=form.other_period)
        return watches

    def __getitem__(self, series: NDArray) -> Watches:
        return replace(self, rows=self.rows[series])

    def advance(self, steps: Batch, calendar: Calendar, threads: Threads) -> Watches:
        moved = replace(self, rows=self.rows.copy())
        moved._follow(steps, calendar, threads)
        return moved

    def judge(
        self, steps: Batch, calendar: Calendar, threads: Threads, rate: float, shares: NDArray | None = None
    ) -> Verdicts:
        """A row of ``shares`` has the share of a count that is reported so far, and its log's variance."""
        verdicts = np.full((len(steps.counts), len(Verdicts._fields)), np.nan)
        replace(self, rows=self.rows.copy())._follow(steps, calendar, threads, shares, verdicts, rate=rate)
        return Verdicts(*verdicts.T)

    def _follow(
        self, steps: Batch, calendar: Calendar, threads: Threads, *by_step: NDArray | None, **options: Any
    ) -> None:
        def work(first: int, last: int) -> None:
            chunk, own = steps.chunk(first, last), calendar.take(slice(first, last))
            kernel.follow(
                self.form.shape,
                self.rows[first:last],
                chunk.offsets,
                chunk.counts,
                chunk.exposure,
                chunk.covariates if self.form.n_covariates else None,
                None if chunk.censored is None else chunk.censored.view(np.uint8),
                *self.form.slots(own, own.first, chunk.lengths),
                *(None if each is None else each[slice(*steps.offsets[[first, last]])] for each in by_step),
                **options,
            )

        if len(steps.counts):
            threads.map(work, split(steps.offsets, _STEPS_AT_ONCE), brief=True)
