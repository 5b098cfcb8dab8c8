"""A panel's delays of reporting. Partitions add up their own reports, and the sums come together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._decisions import delays as statistics
from zmscd._frames import Calendar, Table
from zmscd._frames.clock import DAY
from zmscd._frames.reports import combined, show_report, step_starts, ticks_at
from zmscd._panel.backends.protocol import Backend, Parts, Shared
from zmscd._panel.older_rows import Remarks, place
from zmscd._panel.open_steps import decode_reports, encode_reports, some_rows
from zmscd._panel.plan import Plan
from zmscd._util.limits import check_cells

_REMEMBERED = 156  # steps before the window whose reports are kept, as sums over the panel
_LONGEST_PERIOD = 24
_SUSPECT_AFTER = 30  # steps between the last with a case and the latest report


@dataclass(frozen=True)
class Delays:
    """``calendar`` has one series: from the first step whose delays are known to that of the latest report.

    ``now`` is the time of that report, and ``fitted_at`` that of the fit's latest. ``reports`` are the sums
    over the panel. ``shares`` has a column for each age of a step below ``window``: the share of its cases
    that are reported, and the variances of that share's logit which all series have in common and apart.
    """

    calendar: Calendar
    now: int
    fitted_at: int
    window: int
    reports: NDArray
    shares: NDArray[np.float64]

    @property
    def tick(self) -> int:
        return int(self.calendar.last[0])

    def at(self, now: int) -> Delays:
        calendar = replace(self.calendar, last=ticks_at(self.calendar, np.array([now])))
        return replace(self, calendar=calendar, now=now)

    def lags(self, reports: NDArray) -> NDArray[np.int64]:
        """Return the age at which each had come in, had every step been looked at as far into it as now."""
        at = _rounded(self.calendar, np.append(reports["at"], self.now))
        ticks = ticks_at(self.calendar, at)
        within = at - step_starts(self.calendar, ticks)
        return np.minimum(ticks[:-1] - reports["tick"] + (within[:-1] > within[-1]), self.window - 1)

    def notes(self, before: Delays | None = None) -> list[str]:
        """Say what is doubtful, unless it was so ``before``."""
        notes, n_steps = [], self.tick + 1 - int(self.calendar.first[0])
        if before is None and n_steps < 2 * self.window:
            notes.append(
                f"The reports cover only {n_steps} step{'s' * (n_steps > 1)}, so longer delays cannot have "
                "been seen, and the latest counts may be less complete than they are taken to be."
            )
        if self._is_suspect() and not (before and before._is_suspect()):
            notes.append(
                f"The latest report, at {show_report(self.calendar, self.now)}, comes long after the last "
                "step with a case, and all steps in between count as 0. Check that its date is right."
            )
        return notes

    def _is_suspect(self) -> bool:
        last_case = self.reports["tick"].max(initial=self.calendar.first[0])
        return bool(self.tick - last_case > _SUSPECT_AFTER)

    def encode(self) -> Encoded:
        meta = {"first": int(self.calendar.first[0]), "now": self.now, "fitted_at": self.fitted_at}
        return meta, encode_reports(self.reports, "delay_") | {"delay_shares": self.shares}

    @classmethod
    def decode(cls, meta: dict[str, Any], arrays: Arrays, series: Calendar) -> Delays:
        first, now, fitted_at = (int(np.int64(meta[name])) for name in ("first", "now", "fitted_at"))
        shares = checked_array(arrays, "delay_shares", np.float64, 3, None)
        calendar = replace(series.take(slice(1)), first=np.array([first]))
        delays = cls(calendar, now, fitted_at, shares.shape[1], decode_reports(arrays, "delay_"), shares).at(
            now
        )
        sound = (
            np.isfinite(shares).all() and shares.min() >= 0 and 0 < shares[0].min() <= shares[0].max() <= 1
        )
        if not sound or (series.last != delays.tick).any():
            raise ValueError("the delays have impossible values")
        return delays


def start(backend: Backend, plan: Plan, tables: Parts) -> Shared:
    """Choose the window for the fit's tables, as they were sent. The shares are yet to be learnt."""

    def choose(reports: NDArray, now: int, calendar: Calendar) -> Delays:
        reported, last = ticks_at(calendar, reports["at"]), ticks_at(calendar, np.array([now]))
        first = reported.min(initial=last[0])
        # The first reports may bring a whole past, and show no delays.
        later = (reported >= np.median(np.unique(reported)) if len(reported) else False) & (reported > first)
        window = statistics.window_for((reported - reports["tick"])[later], reports["count"][later])
        window = max(window, plan.revisable)
        check_cells(window + _REMEMBERED, window, 16, what="the table of delays")
        calendar = replace(calendar, first=np.array([first]), last=last)
        return Delays(calendar, now, now, window, reports[:0], np.empty((3, 0)))

    reports = backend.reduce(_add, backend.map(_summed, tables))
    calendar = backend.reduce(_same_phase, backend.map(lambda table: table.calendar.take(slice(1)), tables))
    return backend.apply(choose, reports, backend.reduce(_max, backend.map(_latest, tables)), calendar)


def moved_on(backend: Backend, sent: Parts, delays: Shared) -> Shared:
    def latest(table: Table, delays: Delays) -> int:
        _same_phase(delays.calendar, table.calendar)
        return _latest(table)

    now = backend.reduce(_max, backend.map(latest, sent, delays=delays))
    return backend.apply(lambda old, now: old if now is None else old.at(max(now, old.now)), delays, now)


def in_time(sent: Table, delays: Delays) -> tuple[Table | None, Remarks]:
    """Leave out the reports that came too late for the window, and name them.

    They are left out even while their step is open, so that it does not matter how rows are split up.
    """
    assert sent.reports is not None
    reports, batch = sent.reports, sent.batch
    late = ticks_at(sent.calendar, reports["at"]) - reports["tick"] >= delays.window
    late &= reports["at"] > delays.fitted_at

    def describe(j: int) -> str:
        series, tick, at, count = reports[j].tolist()
        return f"{place(sent, series, tick)}, {count:,.0f} reported at {show_report(sent.calendar, at)}"

    news = Remarks.of("late", np.flatnonzero(late & (reports["count"] != 0)), describe)
    if not late.any():
        return sent, news
    span, low = np.ptp(sent.steps.ticks) + 1, sent.steps.ticks.min()
    keys = np.repeat(np.arange(len(batch)), batch.lengths) * span + sent.steps.ticks - low
    rows = np.searchsorted(keys, reports["series"] * span + reports["tick"] - low)
    n_late, n_all, lost = (
        np.bincount(rows, each, len(keys)) for each in (late, None, late * reports["count"])
    )
    table = replace(sent, batch=replace(batch, counts=batch.counts - lost), reports=reports[~late])
    return some_rows(table, (n_late == 0) | (n_late < n_all)), news


def learn(backend: Backend, tables: Parts, delays: Shared, before: Shared = None) -> Shared:
    """Learn the shares from the open steps, and from the sums of those that had closed ``before``."""

    def finish(delays: Delays, before: Delays | None, reports: NDArray, moments: NDArray) -> Delays:
        first = max(int(delays.calendar.first[0]), delays.tick + 1 - delays.window - _REMEMBERED)
        if before is not None:
            edge = before.tick + 1 - before.window
            reports = np.append(
                before.reports[before.reports["tick"] < edge], reports[reports["tick"] >= edge]
            )
        in_window = ticks_at(delays.calendar, reports["at"]) - reports["tick"] < delays.window
        reports = reports[(reports["tick"] >= first) & in_window]
        triangle = np.zeros((delays.tick + 1 - first, delays.window))
        np.add.at(triangle, (reports["tick"] - first, delays.lags(reports)), reports["count"])
        shares, common = statistics.learn_shares(triangle, _period(delays.calendar))
        own = statistics.spread_between(moments, shares)
        return replace(delays, reports=reports, shares=np.array([shares, common, own]))

    reports = backend.reduce(_add, backend.map(_summed, tables))
    moments = backend.reduce(lambda *each: np.sum(each, axis=0), backend.map(_moments, tables, delays=delays))
    return backend.apply(finish, delays, before, reports, moments)


def _moments(table: Table, delays: Delays) -> NDArray[np.float64]:
    assert table.reports is not None
    reports = table.reports[table.reports["tick"] > delays.tick - delays.window]
    cells = reports["series"], delays.tick - reports["tick"], delays.lags(reports)
    return statistics.moments(*cells, reports["count"], delays.window)


def _summed(table: Table) -> NDArray:
    assert table.reports is not None
    reports = table.reports[table.reports["count"] != 0]
    reports["series"] = 0
    reports["at"] = np.maximum(
        _rounded(table.calendar, reports["at"]), step_starts(table.calendar, reports["tick"])
    )
    return _add(reports)


def _add(*parts: NDArray) -> NDArray:
    return combined(np.concatenate(parts), add=True)


def _rounded(calendar: Calendar, at: NDArray) -> NDArray[np.int64]:
    """For steps of a day or more, the hour of a report does not matter."""
    frequency = calendar.frequency
    return at - (at - frequency.time_of_day) % DAY if frequency.unit in ("day", "business", "month") else at


def _latest(table: Table) -> int:
    assert table.reports is not None
    return int(table.reports["at"].max(initial=step_starts(table.calendar, table.calendar.last).max()))


def _max(*times: int) -> int:
    return max(times)


def _same_phase(first: Calendar, *others: Calendar) -> Calendar:
    if any(other.phase[0] != first.phase[0] for other in others):
        raise ValueError("with reported, the steps of all series must start on the same days")
    return first


def _period(calendar: Calendar) -> int:
    """Return the cycle on which delays may depend, or 1. Steps without dates may be days."""
    length = 7 if calendar.clock.kind == "integer" else calendar.season_length or 1
    return int(length) if length % 1 == 0 and length <= _LONGEST_PERIOD else 1
