"""A pool's seasons and classes in words."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from zmscd._engines.auto.cycles import Cycle
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.pool import Pool
from zmscd._engines.status import UNFITTED

_SMALLEST_SHARE = 0.05  # of a class that is described
_SEASONS = {
    "day": "time of day",
    "week": "day of the week",
    "month": "day of the month",
    "year": "time of year",
    "holidays": "public holidays",
}
_LEGEND = (
    "Of a series' parameters, level is its present mean count without seasons, covariates, exposure and "
    "excess zeros, growth is the level's relative change in a step, and p_active is the chance that the "
    "series has not stopped. class is the class that suits it best, and p_class is the weight of that class."
)


def describe(fits: AutoFits, pool: Pool) -> list[str]:
    """Describe the classes by their weight in these series' forecasts, the heaviest first."""
    fits = fits[fits.flags & UNFITTED == 0]
    if not len(fits):
        return []
    from_dates = fits.spec.lengths is None
    seasons = ", ".join(_season(cycle, from_dates) for cycle in pool.classes.predictors.cycles)
    paragraphs = [f"Seasons: {seasons or 'none'}."]
    weights, levels = fits.weights(), fits.levels()
    shares = weights.mean(axis=0)
    described = [k for k in np.argsort(-shares, kind="stable").tolist() if shares[k] >= _SMALLEST_SHARE]
    for k in described:
        level = _weighted_median(levels, weights[:, k])
        opening = f"Class {k + 1} has {shares[k]:.0%} of the weight"
        if len(fits) > 1:
            opening += f", and its typical series has a level of {level:,.{0 if level >= 10 else 2}f}"
        paragraphs.append(" ".join([f"{opening}.", *behaviour(pool, k, level)]))
    if (rest := 1 - shares[described].sum()) >= 0.005:
        paragraphs.append(f"The other classes have {rest:.0%} of the weight.")
    return paragraphs + [_LEGEND] * (len(fits.pools) == 1)


def _season(cycle: Cycle, from_dates: bool) -> str:
    if cycle.name != "steps":
        return _SEASONS[cycle.name]
    return f"time of year, as {cycle.length:g} weeks" if from_dates else f"a cycle of {cycle.length:g} steps"


def _weighted_median(values: NDArray, weights: NDArray) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])


def behaviour(pool: Pool, k: int, level: float) -> list[str]:
    parameter = {name: float(values[k]) for name, values in pool.classes.named.items()}
    reach = pool.classes.reach
    drift = np.sqrt(
        reach * (parameter["drift"] + parameter["slope_variance"] * min(reach, 1 / parameter["slope_loss"]))
    )
    noise = np.sqrt(parameter["dispersion"] + parameter["small_dispersion"] / (level + 1))
    sentences = [
        f"The level drifts by {_about(drift)} in {reach} steps." if drift >= 0.02 else "The level is steady."
    ]
    if (swing := np.sqrt(parameter["swing_variance"])) >= 0.05:
        halved = max(round(np.log(0.5) / np.log(parameter["persistence"])), 1)
        sentences.append(
            f"It also swings by {_about(swing)}, and a swing loses half its size in {halved} "
            f"step{'s' * (halved > 1)}."
        )
    if (wave := np.sqrt(parameter["wave_variance"])) >= 0.05:
        sentences.append(f"It has waves, in which it grows or falls by {_about(wave)} a step for a while.")
    if pool.shared is not None and parameter["sharing"] >= 0.1:
        sentences.append(f"It follows {parameter['sharing']:.0%} of each move that the series share.")
    if noise**2 * level < 0.1:
        sentences.append("Single counts vary little more than chance alone explains.")
    elif noise < 1:
        sentences.append(f"Single counts vary by about {max(noise, 0.01):.0%} beyond what chance explains.")
    else:
        sentences.append("Counts come in lumps: most are far below the level, and a few far above it.")
    if parameter["odd"] >= 0.02 and not 2 / 3 < (size := 1 + parameter["surge"]) < 3 / 2:
        kind = f"a spike, of about {size:.1f} times" if size > 1 else f"a dip, to about {size:.0%} of"
        sentences.append(f"One step in {1 / parameter['odd']:.0f} is {kind} the usual size.")
    elif parameter["odd"] >= 0.02 and parameter["widening"] >= noise**2:
        sentences.append(f"One step in {1 / parameter['odd']:.0f} is far more erratic.")
    if parameter["omega"] >= 0.03:
        sentences.append(
            f"Until a series shows otherwise, {parameter['omega']:.0%} of its steps are excess zeros."
        )
    if parameter["leave"] >= 0.005:
        sentences.append(
            f"A series stops, for a while or for good, once in {1 / parameter['leave']:.0f} steps."
        )
    return sentences


def _about(deviation: float) -> str:
    """Put a standard deviation of the log intensity into words."""
    return f"about {deviation:.0%}" if deviation < 0.5 else f"a factor of about {np.exp(deviation):.1f}"
