"""Puts the rows of a long frame in order: by series, then on the ticks of one frequency."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core import columns as scan
from zmscd._data.batch import ragged_positions, running_total
from zmscd._data.counts import shown
from zmscd._frames.calendar import Calendar
from zmscd._frames.clock import DAY, NOT_A_TIME, Clock, refuse_missing
from zmscd._frames.frequency import Frequency
from zmscd._frames.inference import choose_frequency
from zmscd._frames.parts import ONE_THREAD, in_parts
from zmscd._frames.runs import Runs, rank_keys
from zmscd._util.threads import Threads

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


def _sorted_timeline(runs: Runs, raw: NDArray, clock: Clock, name: Any, freq: Any) -> Timeline:
    codes, first_rows = rank_keys(raw)
    distinct = raw[first_rows]
    if int(distinct[0]) == NOT_A_TIME:
        refuse_missing(codes == 0, name)
    instants, series = clock.instants(distinct), runs.series_by_row()
    offsets, order = running_total(_count_codes(series, len(runs.ids))[0]), None
    if ((series[1:] < series[:-1]) | ((series[1:] == series[:-1]) & (codes[1:] < codes[:-1]))).any():
        order = np.arange(len(raw))
        if (codes[1:] < codes[:-1]).any():
            order = _sort_by_code(order, codes, running_total(_count_codes(codes, len(distinct))[0]))
            series = series[order]
        order = _sort_by_code(order, series, offsets)
        series, codes = np.repeat(np.arange(len(runs.ids)), np.diff(offsets)), codes[order]
    pairs = np.flatnonzero(series[1:] == series[:-1])  # rows that another of their series follows
    before, after = codes[pairs], codes[pairs + 1]

    def where(row: Any) -> str:
        return f"series {shown(runs.ids[series[row]])}"

    def when(row: Any) -> str:
        return clock.show(instants[codes[row]])

    if (twice := before == after).any():
        row = pairs[twice.argmax()]
        one, other = (row, row + 1) if order is None else sorted(order[row : row + 2])
        raise ValueError(
            f"{where(row)} has the time {when(row)} twice (rows {one} and {other}); "
            "add up or drop the duplicates"
        )
    frequency = (
        freq if isinstance(freq, Frequency) else choose_frequency(instants, before, after, clock, freq)
    )
    if freq is None and clock.kind == "date" and len(instants) == 1:
        warnings.warn("one date shows no frequency, so days are assumed; set freq", UserWarning, stacklevel=5)
    positions = frequency.positions(instants)
    ticks, phases = np.divmod(positions, frequency.step)
    phase = phases[codes[offsets[:-1]]]
    astray = (frequency.instants(positions) != instants)[codes]
    if frequency.step > 1:
        astray |= phases[codes] != phase[series]
    if astray.any():
        row = astray.argmax()
        raise ValueError(f"{where(row)}: the time {when(row)} does not fall on its {frequency.describe()}")
    if freq is None and clock.kind != "period":
        odd = _odd_step(ticks[after] - ticks[before])
        if odd is not None:
            row = pairs[odd]
            raise ValueError(
                f"{where(row)} goes from {when(row)} to {when(row + 1)}, which breaks the pattern of the "
                f"others; correct it, or set freq (and gaps) if the data have {frequency.describe()}"
            )
        if clock.kind == "integer" and _spell_dates(instants):
            raise ValueError(
                f"the integers in the time column {name!r} look like dates ({instants[0]}, ...); "
                "convert them to dates, or set freq=1 if they count steps"
            )
    ticks = ticks[codes]
    calendar = Calendar(clock, frequency, ticks[offsets[:-1]], ticks[offsets[1:] - 1], phase)
    return Timeline(calendar, offsets, order=order, ticks=ticks)


def _odd_step(distances: NDArray) -> int | None:
    """Find the stray time that makes, say, weekly data look like days with six gaps a week."""
    if len(distances) < 5 or 2 * np.count_nonzero(distances == 1) >= len(distances):
        return None
    usual = int(np.median(distances))
    if np.mean(np.abs(distances - usual) <= 0.25 * usual) < 0.8 or usual == 1:
        return None
    remainders = distances % usual
    return int(np.minimum(remainders, usual - remainders).argmax())


def _spell_dates(times: NDArray) -> bool:
    """Tell whether sorted integers are 202412, 202501 or 20241231, 20250101: their jumps are not gaps."""
    if times[0] >= 190001 and times[-1] <= 210053:
        inner, largest = times % 100, 53
    elif times[0] >= 19000101 and times[-1] <= 21001231:
        inner, largest = times % 100, 31
    else:
        return False
    return bool(inner.min() >= 1 and inner.max() <= largest and times[0] // 100 != times[-1] // 100)
