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
    values = _smooth_and_detail(above, below) if cycle.n_bins > _MOST_BINS_UNSMOOTHED else whole[..., None]
    values = values * min(n_positive / cycle.n_bins, 1)  # a few counts would only repeat their own noise
    known = (below > 0)[..., None]
    means = (values * known).sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    predicted = expected * np.exp(values.sum(axis=2)[rows, bins])
    deviance = 2 * (seen * _log_ratio(seen, predicted) - seen + predicted).sum()
    pattern = Pattern(int(turns.min()), (values - known * means).astype(np.float32))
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
    return np.stack([smooth, detail**3 / (detail**2 + noise**2 + 1e-30)], axis=2)


def _log_ratio(above: NDArray, below: NDArray) -> NDArray[np.float64]:
    """Half a count on each side keeps the log finite, and draws a thin panel's pattern towards none."""
    return np.log((above + 0.5) / (below + 0.5))


def _window_sums(values: NDArray, window: int) -> NDArray[np.float64]:
    """Sum over a centred window, which stops sliding at the ends."""
    running = np.append(0, np.cumsum(values))
    starts = np.clip(np.arange(len(values)) - window // 2, 0, len(values) - window)
    return running[starts + window] - running[starts]
