"""What the baselines of a panel's alarms look like: their seasons, and how long they wait and remember."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import ragged_positions
from zmscd._engines.auto import public_holidays
from zmscd._engines.auto.cycles import DAY, Cycle, find_cycles, open_share, part_of
from zmscd._frames import Calendar

_HARMONICS = 4
_MONTHS = 12  # have too few counts each for factors of their own
# By the longest step, in seconds: how many steps a count waits before it is learnt, and how many a fit sees.
_TIMING = ((DAY - 1, 48, 2200), (3 * DAY, 21, 1900), (20 * DAY, 13, 320), (np.inf, 4, 96))


@dataclass(frozen=True)
class BaselineForm:
    """A long cycle of ``period`` steps has harmonics. A ``short`` one has a factor for each of its slots.

    The ``holidays`` of a region, and the days or weeks after them, have slots too.
    """

    delay: int
    memory: int
    n_covariates: int
    period: float
    other_period: float  # that weeks may follow instead, or 0
    short: Cycle | None
    holidays: str | None
    step_seconds: float

    @classmethod
    def of(
        cls, calendar: Calendar, lengths: tuple[float, ...] | None, holidays: str | None, n_covariates: int
    ) -> BaselineForm:
        """``lengths`` are those of the seasons, or None for the calendar's."""
        seconds = calendar.step_seconds
        delay, memory = next(timing for longest, *timing in _TIMING if (seconds or 7 * DAY) <= longest)
        times = calendar.local_times(np.arange(10_001), 0) if seconds and seconds <= DAY else None
        cycles = find_cycles(lengths, seconds, open_share(calendar, times), memory)
        short = [c for c in cycles if c.n_slots and c.name != "year" and c.length != _MONTHS]
        long = [c for c in cycles if c not in short and c.name != "month"]
        if not seconds and cycles:  # numbered steps, which may well be days or hours
            memory = max(memory, min(int(6 * cycles[-1].length), _TIMING[0][2]))
        period, other, *_ = [each.length for cycle in long[-1:] for each in cycle.readings()] + [0, 0]
        return cls(
            delay, memory, n_covariates, period, other, short[-1] if short else None, holidays, seconds or 0
        )

    @property
    def shape(self) -> dict[str, int]:
        """As the kernel takes it."""
        return {
            "harmonics": min(_HARMONICS, int(self.period // 2)),
            "delay": self.delay,
            "slots": self._n_usual_slots + 2 * self._slots_a_day if self.holidays else self._n_short_slots,
            "covariates": self.n_covariates,
            "memory": self.memory,
        }

    def slots(self, calendar: Calendar, starts: NDArray, lengths: NDArray) -> tuple[Any, Any]:
        """Return the slots of so many steps from these ticks, and where each series' first is among them.

        The slots of a delay's steps stand before it.
        """
        if not self.shape["slots"]:
            return None, None
        low, high, spans = starts.min() - self.delay, (starts + lengths).max(), lengths + self.delay
        series: Any = 0
        if high - low <= spans.sum() and not np.ptp(calendar.phase):
            ticks, firsts = np.arange(low, high), starts - low
        else:
            ticks, offsets = ragged_positions(starts - self.delay, spans)
            series, firsts = np.repeat(np.arange(len(spans)), spans), offsets[:-1] + self.delay
        return self._slots_at(ticks, calendar.local_times(ticks, series)).astype(np.int32), firsts

    def _slots_at(self, ticks: NDArray, times: Any) -> NDArray:
        slots = np.zeros(len(ticks), dtype=np.int64)
        if self.short is not None:
            slots = part_of(self.short.locate(ticks, times)[1], self.short.n_slots)
        if self.holidays is None:
            return slots
        days, n = max(int(self.step_seconds // DAY), 1), self._slots_a_day
        bins = public_holidays.holiday_bins(self.holidays, (), days, times)
        after = bins - 1 - public_holidays.n_places(days) // 2
        hours = times.view(np.int64) % DAY * n // DAY
        return np.where((after == 0) | (after == 1), self._n_usual_slots + after * n + hours, slots)

    @property
    def _n_short_slots(self) -> int:
        return 0 if self.short is None else self.short.n_slots

    @property
    def _n_usual_slots(self) -> int:
        return max(self._n_short_slots, 1)

    @property
    def _slots_a_day(self) -> int:
        return int(np.clip(DAY // self.step_seconds, 1, 24))
