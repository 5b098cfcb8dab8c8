"""Find the classes from which AutoZM's search starts: python bench/starting_classes.py DATA_FOLDER

A long search from spread-out candidates runs on each real panel, on its total, and on simulated panels of
kinds that the real ones lack. Of all the classes that it finds, those are kept that leave every series one
that is nearly as good as its best. Only steps before the first origin of accuracy.py are used, and the
hub's data are not. Run it after any change to the model, and install the package again.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from real_panels import ALL_CHOICES, RealPanel, first_origin, read_panel
from scipy import signal, stats

from zmscd import AutoZM, Panel
from zmscd._engines.auto import search
from zmscd._engines.auto.ranges import RANGES, from_cube
from zmscd._engines.auto.seasons import learn_predictors
from zmscd._engines.auto.shared import SharedFilter
from zmscd._engines.auto.spec import AutoSpec
from zmscd._engines.auto.total import find_total
from zmscd._engines.auto.trials import Trials
from zmscd._fitted.fitting import hash_ids
from zmscd._util.threads import ONE_THREAD

TARGET = Path(__file__).parents[1] / "zmscd" / "_engines" / "auto" / "starting_classes.csv"
N_KEPT, N_CANDIDATES, N_SIMULATED, MOST_COUNTS = 64, 128, 24, 15_000
SEED = 0  # of the set that is shipped; docs/benchmarks.md says how it was chosen
N_ROUNDS, PULL = 3, 0.5  # of the usual search, each with moves of full length
N_OFFERED = 6  # the commonest classes of a panel
TOTAL_WEIGHT = 0.3  # beside a panel's
OUTBREAK_REACH = (
    4  # steps: no class foresees an outbreak from further away, so that would not tell them apart
)
IDLE = 0.6  # on the axes of which a panel says nothing; an effect is more easily narrowed than found
# The first class is kept in every panel. No search finds one that is cheap in a long calm and then wakes at
# once, since a panel's score hardly rewards that, so these of its parameters are set.
DORMANT = {"wave_variance": 0.005, "agitation": 30, "momentum": 0.9, "swing_loss": 0.05, "dispersion": 0.005}
KINDS = (
    "apart",
    "together",
    "outbreak",
    "flat",
    "dips",
    "spikes",
    "season",
    "swings",
    "trend",
    "summers",
    "jumps",
    "onset",
)


def wave(steps, peak, rate):
    """It grows and falls by ``rate`` a step, far from its peak."""
    return np.cosh(rate * (steps - peak) / 2) ** -2.0


def simulated(kind, random):
    """Return weekly counts, or monthly ones for items that sell only in their season."""
    n_steps = {"outbreak": 40, "jumps": 60, "season": 60, "trend": 100, "onset": 100}.get(kind, 156)
    steps, each, cells = np.arange(n_steps), (N_SIMULATED, 1), (N_SIMULATED, n_steps)
    volumes, shape = np.exp(random.uniform(np.log(2), np.log(500), each)), 40
    if kind in ("apart", "together"):
        size, lags = (each if kind == "apart" else ()), random.normal(0, 1.5, each)
        factors = 0.05 + sum(
            random.lognormal(1, 0.6, size)
            * wave(steps + lags, random.normal(peak, 6, size), random.uniform(0.2, 0.5, size))
            for peak in (20, 72, 124)
        )
        factors = factors * np.exp(random.normal(0, 0.05, cells).cumsum(axis=1))
    elif kind in ("outbreak", "onset"):
        peaks, rates = n_steps + random.uniform(-11, 4, each), random.uniform(0.3, 1, each)
        factors = (1 + random.lognormal(4, 0.7, each) * wave(steps, peaks, rates)) / np.sqrt(volumes)
    elif kind == "dips":
        factors, shape = np.where(random.random(cells) < 0.06, 0.2, 1), 1e3
    elif kind == "spikes":
        factors = np.where(random.random(cells) < 0.1, random.lognormal(1.3, 0.5, cells), 1)
    elif kind == "season":
        factors = (steps + random.integers(12, size=each)) % 12 < 4
    elif kind == "summers":
        factors, shape = np.exp(np.cos(2 * np.pi * (steps / 52.18 + random.random(each)))), 1e6
    elif kind == "jumps":
        jumped = steps >= np.where(random.random(each) < 0.3, 1, random.integers(n_steps, size=each))
        factors, shape = np.where(jumped, 1, random.lognormal(2, 3, each)) / np.sqrt(volumes), 1e6
    elif kind == "swings":
        noises = random.uniform(0.3, 1, each) * random.normal(size=cells)
        pairs = zip(random.uniform(0.5, 0.9, N_SIMULATED), noises, strict=True)
        factors, shape = (
            np.exp([signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], z) for rho, z in pairs]),
            1e6,
        )
    elif kind == "trend":
        straight = np.abs(random.integers(2, size=each) - steps / n_steps) + 0.01
        factors = np.where(random.random(each) < 0.5, np.exp(random.normal(0, 0.03, each) * steps), straight)
        shape = 300
    else:
        factors, shape = volumes * np.ones(cells), 1e9
    counts = random.poisson(volumes * factors * random.gamma(shape, 1 / shape, cells)).astype(float)
    dates = pd.date_range("2020-01-06", periods=n_steps, freq="MS" if kind == "season" else "7D")
    season_length = {"season": 12, "apart": 52, "together": 52, "summers": 52}.get(kind)
    return RealPanel(
        counts,
        np.empty((*cells, 0)),
        dates,
        OUTBREAK_REACH if kind in ("outbreak", "onset") else 12,
        season_length,
    )


def candidates(random):
    """Return a Latin hypercube. Its highest variances of effects lie beyond the cube."""
    points = stats.qmc.LatinHypercube(len(RANGES), seed=random).random(N_CANDIDATES)
    return np.where((search.TOPS > 1) & (points > 0.92), 1.25, points)


def long_search(trials, random):
    """Return the trials with the panel's slopes, and the classes, the commonest first."""
    points = search.pick(trials, candidates(random))
    for _ in range(N_ROUNDS):
        trials, points, _, shares = search.improve(trials, points, pull=PULL)
    points[:, search.idle_axes(trials.classes.predictors)] = IDLE
    return trials, points[np.argsort(-shares)]


def winners(real, random):
    """Return (trials, classes, weight) for the panel's total, and for its series with and without it."""
    table = Panel(AutoZM(), covariates=real.covariate_names or None)._plan().read(real.frame())
    n_series = max(MOST_COUNTS // len(real.dates), 30)
    series = table.batch.order_by_counts()[:n_series]
    sample = replace(table.batch, calendar=table.calendar).take(series)
    predictors, sample = learn_predictors(AutoSpec("auto" if real.season_length else None), sample)
    keys, found, together = hash_ids(table.ids[series]), [], []
    if (members_and_total := find_total(sample, keys)) is not None:
        members, total = members_and_total
        trials, points = long_search(Trials.of(predictors.seasons_alone(), total, ONE_THREAD), random)
        found.append((trials, points[:2], TOTAL_WEIGHT))
        _, course, far = SharedFilter.start(members, trials.at(points), total)
        together.append(Trials.of(replace(predictors, course=course), sample, ONE_THREAD, far))
    for each in (*together, Trials.of(predictors, sample, ONE_THREAD)):
        if real.horizon == OUTBREAK_REACH and each.classes.predictors.course is None:
            each = replace(each, classes=replace(each.classes, reach=OUTBREAK_REACH))
        trials, points = long_search(each, random)
        found.append((trials, points[:N_OFFERED], 1))
    return found


def shortfalls(trials, points, weight):
    """Return how far each series' score under each class is below its best, and the series' weights."""
    scores = trials.for_all(points)[0]
    weights = weight * trials.importance / trials.importance.sum() / np.sqrt(trials.steps.lengths.mean())
    return scores - scores.max(axis=1, keepdims=True), weights


def cover(scores, weights, first):
    """Add the class that helps most until there are enough, and then choose all but the first again."""
    chosen = [first]
    for _ in range(3 * N_KEPT):
        if len(chosen) == N_KEPT:
            del chosen[1]
        gains = weights @ np.maximum(scores[:, chosen].max(axis=1, keepdims=True), scores)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
    return chosen


def training_panels(folder):
    twice = {choice.file for choice in ALL_CHOICES.values()}
    names = [name for name in ALL_CHOICES if name not in twice]
    return [read_panel(folder, name).between(0, first_origin(folder, name)) for name in names]


def starting_classes(real_panels, seed):
    random, parallel = np.random.default_rng(seed), joblib.Parallel(-1, prefer="threads")
    panels = real_panels + [simulated(kind, random) for kind in KINDS]
    found = parallel(map(joblib.delayed(winners), panels, random.spawn(len(panels))))
    found = [each for own in found for each in own]
    points = np.vstack([own for _, own, _ in found])
    points = points[len(points) % 8 :]  # whole banks
    parts = parallel(joblib.delayed(shortfalls)(trials, points, weight) for trials, _, weight in found)
    scores, weights = map(np.concatenate, zip(*parts, strict=True))
    for_onsets = int((parts[-1][1] @ parts[-1][0]).argmax())
    classes = pd.DataFrame(from_cube(points[cover(scores, weights, for_onsets)]), columns=list(RANGES))
    classes.loc[0, list(DORMANT)] = list(DORMANT.values())
    return classes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--output", type=Path, default=TARGET)
    options = parser.parse_args()
    classes = starting_classes(training_panels(options.folder), options.seed)
    classes.to_csv(options.output, index=False, float_format="%.3g")


if __name__ == "__main__":
    main()
