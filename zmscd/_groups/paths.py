"""Paths of series whose sums are distributed as their groups' forecasts say.

The series' paths are drawn apart, and then only put into another order, so each series keeps its own
distribution exactly. The order is found in rounds. The path with the k-th smallest sum of a group is to get
the k-th smallest of the group's own draws, step by step and in total. Random pairs of paths then swap series.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from zmscd._core import groups as kernel
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads, in_parts

_N_RANKINGS, _N_PAIRINGS = 12, 3  # the pairings follow each ranking
# A swap is a large step for a small group, which so stops short. After these it aims further by its lack.
_N_PLAIN_RANKINGS = 4


def couple(
    groups: Forecast, rows: NDArray, threads: Threads, paths: NDArray, generator: np.random.Generator
) -> None:
    """Reorder paths (path, series, step) in place. ``rows`` are each series' in ``groups``, or −1."""
    n_paths, n_series, _ = paths.shape
    wanted = np.sort(_with_totals(groups.rvs(n_paths, generator)), axis=0)
    aims, lacks = wanted.copy(), np.empty(wanted.shape)

    def trade(pairs: NDArray, order: NDArray, first: int, last: int) -> None:
        kernel.trade_paths(paths, rows, lacks, pairs[first:last], order)

    for ranking in range(_N_RANKINGS):
        sums = _with_totals(kernel.add_rows(paths, rows, groups.shape[0]))
        ranked = np.argsort(sums + generator.random(sums.shape), axis=0)  # chance orders equal sums
        if ranking >= _N_PLAIN_RANKINGS:
            aims += wanted - np.take_along_axis(sums, ranked, axis=0)
        np.put_along_axis(lacks, ranked, aims, axis=0)
        lacks -= sums
        for _ in range(_N_PAIRINGS):
            pairs = generator.permutation(n_paths)[: n_paths // 2 * 2].reshape(-1, 2)
            pairs = np.column_stack([pairs, generator.integers(n_series, size=len(pairs))])
            in_parts(partial(trade, pairs, generator.permutation(n_series)), len(pairs), paths.size, threads)


def _with_totals(paths: NDArray) -> NDArray[np.float64]:
    return np.concatenate([paths, paths.sum(axis=2, keepdims=True)], axis=2, dtype=np.float64)
