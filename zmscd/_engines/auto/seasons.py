"""From a sample of a panel to its predictors: the cycles that it has, and its pattern in each."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.auto.rows import Mark
from zmscd._data.batch import Batch, ragged_positions
from zmscd._engines.auto.covariates import Covariates
from zmscd._engines.auto.cycles import Cycle, find_cycles, open_share, with_holidays
from zmscd._engines.auto.patterns import Pattern, find_pattern
from zmscd._engines.auto.predictors import Predictors, since_launch
from zmscd._engines.auto.spec import AutoSpec

_LONGEST_SPAN = 200_000  # steps from which patterns are learnt
_LONGEST_KEPT = 10_000  # steps whose tables are kept for the rest of the fit
_FEWEST_FOR_DETAIL = 5  # series


def learn_predictors(spec: AutoSpec, sample: Batch) -> tuple[Predictors, Batch]:
    """Return them, and the sample without its wild counts. The patterns are learnt without closures too."""
    calendar: Any = sample.calendar
    phase = int(np.sort(calendar.phase)[len(sample) // 2]) if len(sample) else 0
    learnt = Predictors((), (), phase, Covariates.learn(sample, spec.signed_columns))
    if not (usable := since_launch(sample)).any():
        return learnt, sample
    ticks = ragged_positions(calendar.first, sample.lengths)[0]
    last = ticks[usable].max()
    span = np.arange(max(ticks[usable].min(), last + 1 - _LONGEST_SPAN), last + 1)
    times = learnt.local_times(calendar, span)
    cycles = find_cycles(spec.lengths, calendar.step_seconds, open_share(calendar, times), len(span))
    if spec.holidays is not None:
        cycles = with_holidays(cycles, spec.holidays, calendar.step_seconds, times)
    flat = tuple(Pattern(0, np.zeros((1, cycle.n_bins, 1), dtype=np.float32)) for cycle in cycles)
    screened = replace(learnt, cycles=cycles, patterns=flat).steps(sample, hindsight=True)
    if len(span) > _LONGEST_KEPT:
        learnt.forget_rows()
    usable = since_launch(replace(sample, counts=screened.counts)) & (ticks >= span[0])
    cycles, patterns = _find_patterns(cycles, sample, usable, ticks - span[0], span, times)
    # The detail of a few series is their own peaks, which are better followed by their dates.
    if len(sample) < _FEWEST_FOR_DETAIL:
        patterns = tuple(
            p if c.n_slots else p.without_detail() for c, p in zip(cycles, patterns, strict=True)
        )
    tame = replace(sample, counts=np.where(screened.marks == Mark.WILD, np.nan, sample.counts))
    return replace(learnt, cycles=cycles, patterns=patterns), tame


def _find_patterns(
    cycles: tuple[Cycle, ...], sample: Batch, usable: NDArray, rows: NDArray, span: NDArray, times: Any
) -> tuple[tuple[Cycle, ...], tuple[Pattern, ...]]:
    """Each is that of what the earlier ones leave. ``rows`` are the places of the counts in the span."""
    series, counts = np.repeat(np.arange(len(sample)), sample.lengths)[usable], sample.counts[usable]
    exposure = np.ones(len(counts)) if sample.exposure is None else sample.exposure[usable]
    n_counts, sums, exposed = (np.bincount(series, values)[series] for values in (None, counts, exposure))
    weights = 1 / (sums / n_counts + 3)  # large series count more, but do not decide alone
    seen, expected = (
        np.bincount(rows[usable], weights * values, len(span)).astype(np.float64)
        for values in (counts, exposure * sums / exposed)
    )
    best, n_positive = [], int((counts > 0).sum())
    for cycle in cycles:
        tried = (find_pattern(each, span, times, seen, expected, n_positive) for each in cycle.readings())
        best.append(min(tried, key=lambda each: each.deviance))
        expected = expected * best[-1].factors
    return tuple(each.cycle for each in best), tuple(each.pattern for each in best)
