"""The filter of a pool's total, which gives the course of the shared intensity and forecasts it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Limit, Record, Shared, State
from zmscd._data.batch import Batch
from zmscd._engines.auto.classes import FIRST_LOADING, N_CLASSES, Classes, posterior
from zmscd._engines.auto.course import Course, unknown_step
from zmscd._engines.auto.total import Members, one_series

# The total is one series with few peaks, so its classes weigh nearly alike unless one is far worse.
_BELIEF = 0.1
# Its classes were picked on its own past, and a surge is missed in all series at once. So the variance of its
# steps is raised by this factor, and that of the next few after the first by it again, unseen by the search.
_CAUTION, _N_CAUTIOUS = 1.5, 3
_FADE = 0.98  # what is left of the evidence on them after a count


@dataclass(frozen=True)
class SharedFilter:
    """``state`` and ``memory`` are the total's. ``last`` has its log's latest mean and variance."""

    members: Members
    classes: Classes
    state: NDArray[np.float32]
    memory: NDArray[np.float32]
    last: NDArray[np.float64]

    @classmethod
    def start(cls, members: Members, classes: Classes, total: Batch) -> tuple[SharedFilter, Course, NDArray]:
        """Return the filter after the total's steps, their course, and the forecasts made before each."""
        assert total.calendar is not None
        unstarted = cls(
            members,
            classes,
            classes.unstarted(1),
            classes.predictors.blank_memory(1),
            np.zeros((2, N_CLASSES)),
        )
        moved, past, before = unstarted._filter(total, hindsight=True)
        past[: np.argmax(total.counts > 0) + 1] = unknown_step()  # the first count only sets the level
        course = Course(int(total.calendar.first[0]), past, moved._forecast(total))
        mean = course.log_intensity(np.arange(course.first_tick, course.end)).mean()
        return moved, replace(course, mean=float(mean)), _far_forecasts(classes, before, course)

    def advance(self, course: Course, rows: Batch, keys: NDArray[np.uint64]) -> tuple[SharedFilter, Course]:
        """Take in the members' steps after the course's end."""
        total = self.members.total(rows, keys, course.end)
        if not len(total.counts):
            return self, course
        moved, past, _ = self._filter(total)
        return moved, replace(course, past=np.vstack([course.past, past]), coming=moved._forecast(total))

    def _forecast(self, total: Batch) -> NDArray[np.float32]:
        assert total.calendar is not None
        nothing = np.full(Limit.REACHES_TRUSTED * self.classes.reach, np.nan)
        end = int(total.calendar.first[0]) + len(total.counts)
        return self._filter(one_series(nothing, None, total.calendar, end))[1]

    def _filter(
        self, total: Batch, hindsight: bool = False
    ) -> tuple[SharedFilter, NDArray[np.float32], NDArray[np.float64]]:
        """Return the filter after these steps, their rows of the course, and the weighted prior states."""
        state, memory, predictors = self.state.copy(), self.memory.copy(), self.classes.predictors
        # Peaks and lesser jumps are left to the series, which would else have them twice.
        steps = predictors.steps(total, memory, hindsight)._replace(memory=None)
        record, trace = self.classes.trace(state, steps, _FADE)
        weights = posterior(_BELIEF * record[:, Record.SCORE_SO_FAR], np.ones(N_CLASSES))
        before, after = trace.astype(np.float64).swapaxes(0, 1)
        (prior, prior_variance), (filtered, variance) = _level(before), _level(after)
        if predictors.cycles and not predictors.n_slots:
            # Smooth seasons take up part of any epidemic, and each series has seasons of its own. So the
            # total's are shared too, apart from the panel's pattern, which the series follow already.
            pattern = steps.terms[:, len(predictors.harmonics) :].sum(axis=1, keepdims=True)
            season = record[:, Record.SEASON] - FIRST_LOADING * pattern
            prior, filtered = prior + season, filtered + season
        seen, places = ~np.isnan(steps.counts), np.arange(len(total.counts))
        age = places - np.maximum.accumulate(np.append(0, np.where(seen, places + 1, 0)[:-1]))
        last, last_variance = (
            np.vstack([self.last[0], filtered[:-1]]),
            np.vstack([self.last[1], variance[:-1]]),
        )
        # The classes' disagreement on the move since the last count adds to its variance.
        since = prior - last[places - age]
        between = np.vecdot(weights, (since - np.vecdot(weights, since)[:, None]) ** 2)
        between -= np.where(age > 0, np.roll(between, 1), 0)
        rows = np.empty((len(places), Shared.N_SHARED), dtype=np.float32)
        rows[:, Shared.FORESEEN] = np.vecdot(weights, prior - last)
        rows[:, Shared.UNFORESEEN] = _CAUTION * np.maximum(
            np.vecdot(weights, prior_variance - last_variance) + between, 0
        )
        rows[(age > 0) & (age <= _N_CAUTIOUS), Shared.UNFORESEEN] *= _CAUTION
        rows[:, Shared.SURPRISE] = np.where(seen, np.vecdot(weights, filtered - prior), np.nan)
        rows[:, Shared.AGE] = age
        return (
            replace(self, state=state, memory=memory, last=np.array([filtered[-1], variance[-1]])),
            rows,
            before * weights[:, None],
        )


def _level(states: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mean and the variance of L + F."""
    variance = states[:, State.LEVEL_LEVEL] + 2 * states[:, State.LEVEL_SWING] + states[:, State.SWING_SWING]
    return states[:, State.LOG_LEVEL] + states[:, State.SWING], variance


def _far_forecasts(classes: Classes, before: NDArray, course: Course) -> NDArray[np.float32]:
    """Return what each later step was foreseen to add to the mean and the variance, by origin and lead.

    The search scores far forecasts with these. The variances all grow as those of the last forecast do.
    """
    damping, persistence, momentum = (classes.named[name] for name in ("damping", "persistence", "momentum"))
    leads = np.arange(classes.reach - 1)[:, None]
    waves, from_wave = momentum**leads, np.zeros((classes.reach - 1, N_CLASSES))
    for k in range(1, classes.reach - 1):
        from_wave[k] = persistence * from_wave[k - 1] + waves[k - 1]
    moves = np.zeros((classes.reach, 3, N_CLASSES))  # of L + F, for each unit of slope, swing and wave
    moves[1:, 0], moves[1:, 1] = damping**leads, (persistence - 1) * persistence**leads
    moves[1:, 2] = (persistence - 1) * from_wave + waves
    states = before[:, [State.SLOPE, State.SWING, State.WAVE]].reshape(len(before), -1)
    growth = course.coming[: classes.reach, Shared.UNFORESEEN].copy()
    growth[1 : _N_CAUTIOUS + 1] /= _CAUTION
    forecasts = np.empty((len(before), classes.reach, 2), dtype=np.float32)
    forecasts[..., Shared.FORESEEN] = states @ moves.reshape(classes.reach, -1).T
    forecasts[..., Shared.UNFORESEEN] = np.outer(
        course.past[:, Shared.UNFORESEEN], growth / max(growth[0], 1e-12)
    )
    return forecasts
