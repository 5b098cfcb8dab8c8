"""The seasonal pattern of a whole panel, which each series follows as far as its own counts bear it out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._engines.auto.cycles import Cycle, part_of

_MOST_BINS_UNSMOOTHED = 31
_BANDWIDTH = 1 / 26  # of the smooth part, in turns: two weeks of a year
_NOISE_LEVEL = 1.5  # standard deviations at which a detail is halved


@dataclass(frozen=True)
class Pattern:
    """Log factors by turn of the cycle, bin and part. The parts are a smooth curve and its detail.

    A turn that the panel has seen has the pattern of the *other* turns, so that a series' loading on it is
    learnt as it will be used: on counts that had no part in it. The last row serves all other turns.
    """

    first_turn: int
    values: NDArray[np.float32]

    def at(self, turns: NDArray, shares: NDArray) -> NDArray[np.float32]:
        rows = turns - self.first_turn
        rows = np.where((rows < 0) | (rows >= len(self.values)), -1, rows)
        return self.values[rows, part_of(shares, self.values.shape[1])]

    def without_detail(self) -> Pattern:
        values = self.values.copy()
        values[..., 1:] = 0
        return Pattern(self.first_turn, values)


class Found(NamedTuple):
    cycle: Cycle
    pattern: Pattern
    factors: NDArray[np.float64]  # of the whole pattern, at each step
    deviance: float  # of the totals from the other turns' pattern


def find_pattern(
    cycle: Cycle, ticks: NDArray, times: NDArray | None, seen: NDArray, expected: NDArray, n_positive: int
) -> Found:
    """Find the pattern of the panel's totals ``seen`` at consecutive steps, with so many positive counts.

    ``expected`` is what the totals would be if each series kept to its mean.
    """
    window = max(min(round(cycle.length), len(seen)), 1)
    level = _window_sums(seen, window) / np.maximum(_window_sums(expected, window), 1e-300)
    seen, expected = seen / np.maximum(level, 1e-300), np.where(level > 0, expected, 0)
    turns, shares = cycle.locate(ticks, times)
    rows, bins = turns - turns.min(), part_of(shares, cycle.n_bins)
    shape = (int(rows.max()) + 2, cycle.n_bins)

    def of_other_turns(values: NDArray) -> NDArray:
        sums = np.bincount(rows * cycle.n_bins + bins, values, shape[0] * shape[1]).reshape(shape)
        return np.maximum(sums.sum(axis=0) - sums, 0)

    above, below = of_other_turns(seen), of_other_turns(expected)
    whole = _log_ratio(above, below)
    if cycle.name == "holidays":
        ordinary = (bins == 0) & (expected > 0)
        noise = np.std(_log_ratio(seen, expected)[ordinary]) if ordinary.any() else 0
        values = _all_and_each(above, below, of_other_turns(1.0 * (expected > 0)), noise, cycle.n_places)
        whole = values.sum(axis=2)
    else:
        values = (
            _smooth_and_detail(above, below) if cycle.n_bins > _MOST_BINS_UNSMOOTHED else whole[..., None]
        )
        values = values * min(n_positive / cycle.n_bins, 1)  # a few counts would only repeat their own noise
    predicted = expected * np.exp(values.sum(axis=2)[rows, bins])
    deviance = 2 * (seen * _log_ratio(seen, predicted) - seen + predicted).sum()
    if cycle.name != "holidays":
        known = (below > 0)[..., None]
        n_known = np.maximum(known.sum(axis=1, keepdims=True), 1)
        values = values - known * (values * known).sum(axis=1, keepdims=True) / n_known
    pattern = Pattern(int(turns.min()), values.astype(np.float32))
    return Found(cycle, pattern, np.exp(whole[-1, bins]), float(deviance))


def _smooth_and_detail(above: NDArray, below: NDArray) -> NDArray[np.float64]:
    n_bins = above.shape[1]
    gaps = np.abs(np.arange(n_bins)[:, None] - np.arange(n_bins))
    kernel = np.exp(-0.5 * (np.minimum(gaps, n_bins - gaps) / (_BANDWIDTH * n_bins)) ** 2)
    kernel *= 2 / kernel.sum(axis=0)  # a smooth value rests on more counts than a bin's own
    smooth = _log_ratio(above @ kernel, below @ kernel)
    detail = _log_ratio(above, below * np.exp(smooth))
    # Holidays stand out from the noise and are kept; the noise is shrunk away.
    noise = _NOISE_LEVEL * np.median(np.abs(detail), axis=1, keepdims=True) / 0.6745
    return np.stack([smooth, _above_noise(detail, noise)], axis=2)


def _all_and_each(above: NDArray, below: NDArray, n_steps: NDArray, noise: float, n_places: int) -> NDArray:
    """Return the effect of each step at a holiday: what all holidays have in common there, and its own."""
    below = below * np.exp(_log_ratio(above[:, :1], below[:, :1]))
    above, below, n_steps = (each[:, 1:].reshape(len(each), -1, n_places) for each in (above, below, n_steps))

    def effect(above: NDArray, below: NDArray, n_steps: NDArray) -> NDArray:
        spread = np.sqrt(noise**2 / np.maximum(n_steps, 1))
        return _above_noise(_log_ratio(above, below), _NOISE_LEVEL * spread)

    # The median keeps one great holiday from speaking for the others.
    ratios = np.ma.masked_array(_log_ratio(above, below), n_steps == 0)
    common = np.ma.median(ratios, axis=1, keepdims=True).filled(0)
    common = _above_noise(
        common, _NOISE_LEVEL * noise / np.sqrt(np.maximum(n_steps.sum(1, keepdims=True), 1))
    )
    effects = common + effect(above, below * np.exp(common), n_steps)
    return np.pad(effects.reshape(len(effects), -1, 1), ((0, 0), (1, 0), (0, 0)))


def _above_noise(values: NDArray, noise: NDArray) -> NDArray[np.float64]:
    return values**3 / (values**2 + noise**2 + 1e-30)


def _log_ratio(above: NDArray, below: NDArray) -> NDArray[np.float64]:
    """Half a count on each side keeps the log finite, and draws a thin panel's pattern towards none."""
    return np.log((above + 0.5) / (below + 0.5))


def _window_sums(values: NDArray, window: int) -> NDArray[np.float64]:
    """Sum over a centred window, which stops sliding at the ends."""
    running = np.append(0, np.cumsum(values))
    starts = np.clip(np.arange(len(values)) - window // 2, 0, len(values) - window)
    return running[starts + window] - running[starts]
