"""Alarms. A series' watch is its baseline with the evidence so far, and gives a verdict on each new step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._data.batch import Batch
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._decisions.baselines import BaselineForm
from zmscd._decisions.watch_rows import are_sound, named_parts, part_widths
from zmscd._frames import Calendar
from zmscd._util.threads import Threads, split

kernel = tuned("watch")
NO_BASELINE = (
    "This model has no baseline for alarms. It was saved by an earlier release or without one, or its counts "
    "were no longer at hand. Fit it again."
)
_VERSION = 1  # of the rows and of the form that a model has
_RATES = 1e-6, 0.2  # as in the kernel
_STEPS_AT_ONCE = 30_000


class Verdicts(NamedTuple):
    """One for each step; NaN where it is missing or closed, or its series has no baseline yet."""

    expected: NDArray[np.float64]
    threshold: NDArray[np.float64]
    p: NDArray[np.float64]
    steps_on: NDArray[np.float64]  # since the first step of the alarm

    def columns(self, wanted: NDArray[np.bool_], rate: float) -> tuple[dict[str, NDArray], NDArray[np.int64]]:
        """Return the result's columns for these steps, and how many steps ago each one's alarm began."""
        expected, threshold, p, steps_on = (values[wanted] for values in self)
        columns = {"expected": expected, "threshold": threshold, "p": p, "alarm": p <= rate}
        return columns, np.nan_to_num(steps_on).astype(np.int64)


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
    def fit(cls, form: BaselineForm, past: Batch, calendar: Any, threads: Threads) -> Watches:
        """Here and below, the steps begin at ``calendar.first``."""
        watches = cls.unstarted(form, len(past))
        watches._follow(past, calendar, threads, hindsight=True, other_period=form.other_period)
        return watches

    @classmethod
    def decode(cls, form: BaselineForm, meta: Any, arrays: Arrays, name: str, n_series: int) -> Watches:
        rows = checked_array(arrays, name, np.float64, n_series, sum(part_widths(form.shape).values()))
        if meta["watches"] != _VERSION or not are_sound(form.shape, rows):
            raise ValueError("the baselines of its alarms have impossible values")
        return cls(form, rows)

    def encode(self, name: str = "watches") -> Encoded:
        return {"watches": _VERSION}, {name: self.rows}

    def __getitem__(self, series: slice | NDArray) -> Watches:
        return replace(self, rows=self.rows[series])

    def joined(self, other: Watches) -> Watches:
        return replace(self, rows=np.concatenate([self.rows, other.rows]))

    def scales(self, steps: Batch) -> NDArray[np.float64]:
        """Return each step's exposure, times the effect of its covariates."""
        scales = np.ones(len(steps.counts)) if steps.exposure is None else steps.exposure
        if not self.form.n_covariates:
            return scales
        parts = named_parts(self.form.shape, self.rows)
        effects, centres = (parts[name].repeat(steps.lengths, axis=0) for name in ("effects", "centres"))
        return scales * np.exp(np.clip((effects * (steps.covariates - centres)).sum(axis=1), -10, 10))

    def advance(self, steps: Batch, calendar: Any, threads: Threads) -> Watches:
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
            exposure = chunk.exposure
            if chunk.calendar is None:  # with one, it has the lengths of fiscal months already
                exposure = replace(own, last=own.first + chunk.lengths - 1).exposed(exposure)
            kernel.follow(
                self.form.shape,
                self.rows[first:last],
                chunk.offsets,
                chunk.counts,
                exposure,
                chunk.covariates if self.form.n_covariates else None,
                None if chunk.censored is None else chunk.censored.view(np.uint8),
                *self.form.slots(own, own.first, chunk.lengths),
                *(None if each is None else each[slice(*steps.offsets[[first, last]])] for each in by_step),
                **options,
            )

        if len(steps.counts):
            threads.map(work, split(steps.offsets, _STEPS_AT_ONCE), brief=True)


def are_judged(steps: Batch) -> NDArray[np.bool_]:
    """Mark the steps that are neither missing nor closed."""
    return ~np.isnan(steps.counts) & (steps.exposure is None or steps.exposure > 0)


def check_rate(rate: Any) -> float:
    if not (isinstance(rate, Real) and _RATES[0] <= float(rate) <= _RATES[1]):
        raise ValueError(
            "rate is the share of quiet steps that may have an alarm, such as 0.01, and lies between "
            f"{_RATES[0]:g} and {_RATES[1]:g}; got {rate!r}."
        )
    return float(rate)


def too_young(who: str) -> str:
    return f"The first counts of {who} have no verdict and no alarm, since a baseline needs three."
