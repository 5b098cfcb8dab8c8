"""The seasonal pattern of a whole panel, which each series follows as far as its own counts bear it out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from zmscd._engines.auto.cycles import Cycle, part_of

SMOOTHING = 26
DECAY = 1.0
THRESHOLD = 1.5
FLOOR = 0.5
DETAIL = 0.5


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


def find_pattern(
    cycle: Cycle, turns: NDArray, shares: NDArray, seen: NDArray, expected: NDArray
) -> tuple[Pattern, NDArray[np.float64]]:
    """Return the pattern of the panel's totals ``seen`` at consecutive steps, and its factor at each.

    ``expected`` is what the totals would be if each series kept to its mean.
    """
    window = max(min(round(cycle.length), len(seen)), 1)
    level = _window_sums(seen, window) / np.maximum(_window_sums(expected, window), 1e-300)
    expected = np.where(level > 0, expected, 0)
    rows, bins = turns - turns.min(), part_of(shares, cycle.n_bins)
    shape = (int(rows.max()) + 2, cycle.n_bins)

    def of_other_turns(values: NDArray) -> NDArray:
        sums = np.bincount(rows * cycle.n_bins + bins, values, shape[0] * shape[1]).reshape(shape)
        if DECAY < 1 and cycle.length * 40 > len(seen):
            gap = np.abs(np.arange(shape[0])[:, None] - np.minimum(np.arange(shape[0]), shape[0] - 1.0))
            return (DECAY ** (gap - 1) * (gap > 0)) @ sums
        return np.maximum(sums.sum(axis=0) - sums, 0)

    above, below = of_other_turns(seen / np.maximum(level, 1e-300)), of_other_turns(expected)
    # Half a count in each bin keeps the logs finite, and draws a thin panel's pattern towards none.
    raw = np.log((above + 0.5) / (below + 0.5))
    parts = [raw]
    if cycle.n_bins > 31:
        gaps = np.abs(np.arange(cycle.n_bins)[:, None] - np.arange(cycle.n_bins))
        kernel = np.exp(-0.5 * (np.minimum(gaps, cycle.n_bins - gaps) * SMOOTHING / cycle.n_bins) ** 2)
        kernel /= kernel.sum(axis=0)
        smooth = np.log((above @ kernel + FLOOR / 2) / (below @ kernel + FLOOR / 2))
        detail = np.log((above + DETAIL) / (below * np.exp(smooth) + DETAIL))
        if THRESHOLD:
            noise = (np.median(np.abs(detail), axis=1, keepdims=True) / 0.67 * THRESHOLD) ** 2
            detail = detail**3 / (detail**2 + noise + 1e-30)
        parts = [smooth, detail]
    values = np.stack(parts, axis=2)
    known = (below > 0)[..., None]
    values -= (
        known * (values * known).sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    )
    return Pattern(int(turns.min()), values.astype(np.float32)), np.exp(raw[-1, bins])


def _window_sums(values: NDArray, window: int) -> NDArray[np.float64]:
    """Sum over a centred window, which stops sliding at the ends."""
    running = np.append(0, np.cumsum(values))
    starts = np.clip(np.arange(len(values)) - window // 2, 0, len(values) - window)
    return running[starts + window] - running[starts]
