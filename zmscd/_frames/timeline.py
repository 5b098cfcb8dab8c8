"""Puts the rows of a long frame in order: by series, then on the ticks of one frequency."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import columns as scan
from zmscd._data.batch import ragged_positions, running_total
from zmscd._data.counts import shown
from zmscd._frames.calendar import Calendar
from zmscd._frames.clock import DAY, NOT_A_TIME, Clock, refuse_missing
from zmscd._frames.frequency import Frequency
from zmscd._frames.inference import choose_frequency
from zmscd._frames.neighbours import Neighbours, find_frequency
from zmscd._frames.runs import Runs, rank_keys
from zmscd._util.threads import ONE_THREAD, Threads, in_parts

_SAMPLE = 400  # rows from which the frequency of a tidy frame is proposed; all rows then have to follow it


@dataclass(frozen=True)
class Timeline:
    """The rows in order: series ``i`` has rows ``offsets[i]`` to ``offsets[i + 1] - 1`` of it."""

    calendar: Calendar
    offsets: NDArray[np.int64]
    starts: NDArray[np.int64] | None = None  # the frame's row at which each series starts, if only they moved
    order: NDArray[np.int64] | None = None  # the frame's row for each row, if rows moved
    series: NDArray[np.int64] | None = None  # the series of each of the frame's rows, if they take turns
    ticks: NDArray[np.int64] | None = None  # each row's tick, unless they are known to be consecutive

    def arrange(self, values: NDArray, threads: Threads = ONE_THREAD) -> NDArray:
        """Return a column in this order: the same memory if the frame was in order."""
        if self.order is not None:
            return values.take(self.order, axis=0)
        if self.series is not None:
            return _sort_by_code(values, self.series, self.offsets)
        if self.starts is None:
            return values
        arranged, width = np.empty(values.shape, values.dtype), values[:1].nbytes
        source, target = (np.ascontiguousarray(a).reshape(-1).view(np.uint8) for a in (values, arranged))
        starts, offsets = self.starts * width, self.offsets * width

        def copy(first: int, last: int) -> None:
            scan.copy_runs(
                source, starts[first:last], np.diff(offsets[first : last + 1]), target[offsets[first] :]
            )

        in_parts(copy, len(starts), len(values), threads)
        return arranged

    def row_ticks(self) -> NDArray[np.int64]:
        if self.ticks is not None:
            return self.ticks
        return ragged_positions(self.calendar.first, np.diff(self.offsets))[0]


def build_timeline(
    runs: Runs, raw: NDArray, clock: Clock, name: Any, freq: Any = None, threads: Threads = ONE_THREAD
) -> Timeline:
    """Order the rows. ``freq`` is the user's option, a known Frequency, or None to infer it."""
    if runs.offsets is not None and len(runs.series) == len(runs.ids):
        tidy = _tidy_timeline(runs, raw, clock, freq, threads)
    else:
        runs = Runs(runs.ids, runs.series_by_row(), None)
        tidy = _interleaved_timeline(runs, raw, clock, freq)
    return tidy or _sorted_timeline(runs, raw, clock, name, freq)


def _sort_by_code(values: NDArray, codes: NDArray, offsets: NDArray) -> NDArray:
    """Sort rows by counting: those of code c keep their order, and start at ``offsets[c]``."""
    values = np.ascontiguousarray(values)
    arranged = np.empty_like(values)
    source, target = (a.reshape(len(a), -1).view(f"i{a.itemsize}") for a in (values, arranged))
    scan.sort_by_code(source, codes, offsets[:-1].copy(), target)
    return arranged


def _count_codes(codes: NDArray, n_codes: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return how many rows have each code, and the first of them."""
    lengths, first_rows = np.zeros((2, n_codes), dtype=np.int64)
    scan.count_codes(codes, lengths, first_rows)
    return lengths, first_rows


def _proposed_calendar(
    sample: NDArray, heads: NDArray, lengths: NDArray, clock: Clock, freq: Any
) -> Calendar | None:
    """Return the calendar of series without gaps, from the first times of one and the first time of each."""
    if len(sample) < 2 or (sample[1:] <= sample[:-1]).any() or int(heads.min()) == NOT_A_TIME:
        return None
    sample, heads, steps = clock.instants(sample), clock.instants(heads), np.arange(len(sample))
    if not isinstance(freq, Frequency):
        freq = choose_frequency(sample, steps[:-1], steps[1:], clock, freq)
    positions = freq.positions(heads)
    if (np.diff(freq.positions(sample)) != freq.step).any() or (freq.instants(positions) != heads).any():
        return None
    first, phase = np.divmod(positions, freq.step)
    return Calendar(clock, freq, first, first + lengths - 1, phase)


def _grid(calendar: Calendar, n_rows: int) -> tuple[NDArray[np.int64], NDArray[np.int64]] | None:
    """Return the raw times of all steps and where each series starts among them, if they are few enough."""
    low, high = calendar.first.min(), calendar.last.max()
    if (calendar.phase != calendar.phase[0]).any() or high - low > max(n_rows, 100_000):
        return None
    frequency = calendar.frequency
    instants = frequency.instants(np.arange(low, high + 1) * frequency.step + calendar.phase[0])
    return calendar.clock.raw(instants), calendar.first - low


def _tidy_timeline(runs: Runs, raw: NDArray, clock: Clock, freq: Any, threads: Threads) -> Timeline | None:
    """Take one pass over a frame whose series each lie together, in order and without gaps; else None."""
    assert runs.offsets is not None
    starts, lengths = runs.offsets[:-1], np.diff(runs.offsets)
    longest = lengths.argmax()
    sample = raw[starts[longest] :][: min(lengths[longest], _SAMPLE)]
    if (calendar := _proposed_calendar(sample, raw[starts], lengths, clock, freq)) is None:
        return None
    frequency, offsets, grid = calendar.frequency, runs.offsets, None
    if not frequency.is_linear and (grid := _grid(calendar, len(raw))) is None:
        return None

    def regular(first: int, last: int) -> bool:
        if grid is not None:
            return scan.follow_grid(raw, offsets[first : last + 1], grid[0], grid[1][first:last])
        duration = np.array([frequency.step * (DAY if frequency.unit == "day" else 1)])
        return scan.evenly_spaced(raw, offsets[first : last + 1], int(clock.raw(duration)[0]))

    if not all(in_parts(regular, len(lengths), len(raw), threads)):
        return None
    if (np.diff(runs.series) > 0).all():
        return Timeline(calendar, offsets)
    by_id = np.empty_like(runs.series)
    by_id[runs.series] = np.arange(len(by_id))
    return Timeline(calendar.take(by_id), running_total(lengths[by_id]), starts=starts[by_id])


def _interleaved_timeline(runs: Runs, raw: NDArray, clock: Clock, freq: Any) -> Timeline | None:
    """Do the same for series that take turns, as in a frame that is sorted by time."""
    lengths, first_rows = _count_codes(runs.series, len(runs.ids))
    sample = raw[np.flatnonzero(runs.series == lengths.argmax())[:_SAMPLE]]
    calendar = _proposed_calendar(sample, raw[first_rows], lengths, clock, freq)
    if calendar is None or (grid := _grid(calendar, len(raw))) is None:
        return None
    regular = scan.codes_follow_grid(raw, runs.series, *grid)
    return Timeline(calendar, running_total(lengths), series=runs.series) if regular else None


class SortedRows(NamedTuple):
    """A frame's rows by series and then by time, before any frequency is known."""

    instants: NDArray[np.int64]  # sorted and distinct
    times: NDArray[np.int64]  # each row's place among the instants
    series: NDArray[np.int64]
    offsets: NDArray[np.int64]
    order: NDArray[np.int64] | None  # the frame's row for each row, if rows moved
    followed: NDArray[np.int64]  # the rows that another of their series follows


def sort_rows(runs: Runs, raw: NDArray, clock: Clock, name: Any) -> SortedRows:
    """Sort by counting, first on the times and then on the ids. A time that a series has twice is refused."""
    times, first_rows = rank_keys(raw)
    if int(raw[first_rows[0]]) == NOT_A_TIME:
        refuse_missing(times == 0, name)
    instants, series = clock.instants(raw[first_rows]), runs.series_by_row()
    offsets, order = running_total(_count_codes(series, len(runs.ids))[0]), None
    falls = times[1:] < times[:-1]
    if (series[1:] < series[:-1]).any() or (falls & (series[1:] == series[:-1])).any():
        order = np.arange(len(raw))
        if falls.any():
            order = _sort_by_code(order, times, running_total(_count_codes(times, len(instants))[0]))
            series = series[order]
        order = _sort_by_code(order, series, offsets)
        series, times = np.repeat(np.arange(len(runs.ids)), np.diff(offsets)), times[order]
    is_followed = series[1:] == series[:-1]
    if (twice := is_followed & (times[1:] == times[:-1])).any():
        row = twice.argmax()
        one, other = (row, row + 1) if order is None else order[row : row + 2]
        raise ValueError(
            f"series {shown(runs.ids[series[row]])} has the time {clock.show(instants[times[row]])} twice "
            f"(rows {one} and {other}); add up or drop the duplicates"
        )
    return SortedRows(instants, times, series, offsets, order, np.flatnonzero(is_followed))


def _sorted_timeline(runs: Runs, raw: NDArray, clock: Clock, name: Any, freq: Any) -> Timeline:
    instants, times, series, offsets, order, followed = sort_rows(runs, raw, clock, name)
    frequency = freq
    if not isinstance(freq, Frequency):
        pairs = Neighbours(times[followed], times[followed + 1], lambda at: runs.ids[series[followed[at]]])
        frequency = find_frequency(instants, pairs, clock, name, freq)
    positions = frequency.positions(instants)
    ticks, phases = np.divmod(positions, frequency.step)
    phase, off_pattern = phases[times[offsets[:-1]]], frequency.instants(positions) != instants
    if off_pattern.any() or (phases != phases[0]).any():
        astray = off_pattern[times] | (phases[times] != phase[series])
        if astray.any():
            row = astray.argmax()
            raise ValueError(
                f"series {shown(runs.ids[series[row]])}: the time {clock.show(instants[times[row]])} does "
                f"not fall on its {frequency.describe()}"
            )
    ticks = ticks[times]
    calendar = Calendar(clock, frequency, ticks[offsets[:-1]], ticks[offsets[1:] - 1], phase)
    return Timeline(calendar, offsets, order=order, ticks=ticks)
