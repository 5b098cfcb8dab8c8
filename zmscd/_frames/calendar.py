"""Where each series of a panel lies in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import ragged_positions
from zmscd._frames.clock import DAY, NOT_A_TIME, Clock, is_fixed_offset, read_times, refuse_missing
from zmscd._frames.fiscal import FiscalYear
from zmscd._frames.frequency import Frequency, local_time
from zmscd._frames.inference import pattern_of_dates
from zmscd._frames.opening import are_spans

_LAST_INSTANT = 2**62
_ARRAYS = ("first", "last", "phase")


@dataclass(frozen=True)
class Calendar:
    """Series ``i`` has one step at each tick from ``first[i]`` to ``last[i]``.

    Tick ``t`` of a series is position ``t * step + phase`` of the frequency. So a time has the same tick in
    every frame of that frequency, and weekly series may fall on different weekdays.
    """

    clock: Clock
    frequency: Frequency
    first: NDArray[np.int64]
    last: NDArray[np.int64]
    phase: NDArray[np.int64]

    @classmethod
    def of_positions(cls, lengths: NDArray) -> Calendar:
        """Return the calendar of series without times, whose steps count from 0."""
        last = np.asarray(lengths, dtype=np.int64) - 1
        return cls(Clock(), Frequency(), np.zeros_like(last), last, np.zeros_like(last))

    @classmethod
    def concatenate(cls, parts: Sequence[Calendar]) -> Calendar:
        """Return the series of all parts, under the first part's clock and frequency."""
        first, last, phase = (np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS)
        return replace(parts[0], first=first, last=last, phase=phase)

    def __len__(self) -> int:
        return len(self.last)

    @property
    def season_length(self) -> float | None:
        """24 for hours, 7 for days, 5 for business days, 52.1775 for weeks, 12 for months; or None."""
        return pattern_of_dates(self.frequency, self.clock).season_length

    @property
    def step_seconds(self) -> float | None:
        """How long a step usually lasts: 86,400 for business days too, and None for integer times."""
        return pattern_of_dates(self.frequency, self.clock).step_seconds

    def take(self, series: Any) -> Calendar:
        """Return the calendar of some series, given by a slice, a mask or their places."""
        return replace(self, first=self.first[series], last=self.last[series], phase=self.phase[series])

    def advance(self, steps: Any) -> Calendar:
        """Return the calendar with each series' end moved by ``steps``, which may be negative."""
        return replace(self, last=self.last + steps)

    def future_ticks(self, horizon: int) -> NDArray[np.int64]:
        return self.last[:, None] + np.arange(1, horizon + 1)

    def instants(self, ticks: NDArray, series: Any = slice(None)) -> NDArray[np.int64]:
        """Return, flattened, the instants of ``ticks``: one entry or one row for each of ``series``."""
        step, phase = self.frequency.step, np.atleast_1d(self.phase[series])
        if ticks.size == 0:
            return np.empty(0, dtype=np.int64)
        low, high = int(ticks.min()) * step, (int(ticks.max()) + 1) * step
        longest = {"day": DAY, "business": 7 * DAY, "month": 31 * DAY, "fiscal": 31 * DAY}.get(
            self.frequency.unit, 1
        )
        if max(-low, high) * longest > _LAST_INSTANT:
            raise ValueError("the future times lie past the last one that can be held; shorten the horizon")
        positions = ticks if step == 1 else ticks * step + (phase[:, None] if ticks.ndim == 2 else phase)
        positions = np.asarray(positions, dtype=np.int64).ravel()
        if self.frequency.is_linear or high - low > len(positions):
            return self.frequency.instants(positions)
        return self.frequency.instants(np.arange(low, high))[positions - low]

    def exposed(self, exposure: NDArray | None) -> NDArray | None:
        """Return the exposure of all steps, series after series, times the lengths of fiscal months."""
        if self.frequency.unit != "fiscal":
            return exposure
        ticks, _ = ragged_positions(self.first, self.last - self.first + 1)
        lengths = FiscalYear(*self.frequency.fiscal).lengths(ticks)
        return lengths if exposure is None else exposure * lengths

    def local_times(self, ticks: NDArray, series: Any = None) -> NDArray[np.datetime64] | None:
        """Return what the wall clock shows when each tick starts, in seconds; None for integer times.

        ``series`` says whose ticks they are, as for ``instants``. It matters only where series differ in
        their phase, such as weeks that end on different days; without it, the median phase is taken.
        """
        if self.clock.kind == "integer":
            return None
        ticks = np.asarray(ticks, dtype=np.int64)
        if series is None:
            series = self.phase.argpartition(len(self) // 2)[len(self) // 2]
        instants = self.instants(ticks, series)
        if self.clock.kind == "period":
            seconds = self.clock.to_pandas(instants).asfreq("s", how="start").asi8
        else:
            seconds = local_time(instants, self.clock.zone) // 1_000_000
        return seconds.view("M8[s]").reshape(ticks.shape)

    def read_times(self, column: Any, name: Any) -> tuple[NDArray, Clock]:
        """Return the raw times of a column that continues this calendar, and their clock.

        Dates with offsets from UTC are read with a zone only if the offset never changes. For steps of a day
        or more, it is the local date that counts, so a fixed offset is dropped or added to match the fit.
        """
        raw, clock = read_times(column, name)
        zones = {clock.zone, self.clock.zone}
        daily = clock.kind == "date" and self.frequency.is_dated
        if daily and len(zones) > 1 and all(zone is None or is_fixed_offset(zone) for zone in zones):
            refuse_missing(raw == NOT_A_TIME, name)
            local = local_time(clock.instants(raw), clock.zone)
            if (local % DAY == self.frequency.time_of_day).all():
                shift = local_time(np.zeros(1, dtype=np.int64), self.clock.zone)
                return self.clock.raw(local - shift), self.clock
        if clock.describe() != self.clock.describe():
            raise ValueError(
                f"the time column {name!r} holds {clock.describe()}, but the fit had {self.clock.describe()}"
            )
        return raw, clock

    def show(self, tick: int, series: int) -> str:
        return self.clock.show(self.instants(np.array([tick]), [series])[0])

    def to_state(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """Return metadata for JSON, and named int64 arrays."""
        meta = {"clock": asdict(self.clock), "frequency": asdict(self.frequency)}
        return meta, {f"calendar_{name}": getattr(self, name) for name in _ARRAYS}

    @classmethod
    def from_state(cls, meta: dict[str, Any], arrays: Any) -> Calendar:
        fields: dict = {k: tuple(v) if isinstance(v, list) else v for k, v in meta["frequency"].items()}
        first, last, phase = (np.asarray(arrays[f"calendar_{name}"], dtype=np.int64) for name in _ARRAYS)
        if first.ndim != 1 or not first.shape == last.shape == phase.shape or fields["step"] < 1:
            raise ValueError("the calendar is damaged")
        frequency = Frequency(**fields)
        if frequency.unit == "open" and not (frequency.duration >= 1_000_000 and are_spans(frequency.hours)):
            raise ValueError("the calendar's opening hours are damaged")
        if frequency.unit == "fiscal" and not (
            len(frequency.fiscal) == len(FiscalYear._fields) and FiscalYear(*frequency.fiscal).is_valid
        ):
            raise ValueError("the fiscal calendar is damaged")
        return cls(Clock(**meta["clock"]), frequency, first, last, phase)
