"""A pool's seasons and classes in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from zmscd._data.counts import shown
from zmscd._engines.auto.cycles import Cycle
from zmscd._engines.auto.pool import Pool

_SMALLEST_SHARE = 0.03  # of a class that is described


def describe(pool: Pool, covariates: Sequence[Any]) -> list[str]:
    classes, predictors = pool.classes, pool.classes.predictors
    seasons = ", ".join(map(_season, predictors.cycles)) or "none"
    paragraphs = [f"Seasons: {seasons}."]
    effects = classes.slopes[predictors.n_loadings :] * predictors.scales
    if len(effects):
        listed = ", ".join(
            f"{shown(name)} {effect:+.3g}" for name, effect in zip(covariates, effects, strict=True)
        )
        paragraphs.append(
            f"In a typical series, one more unit of a covariate changes the log intensity by: {listed}."
        )
    described = np.flatnonzero(pool.shares >= _SMALLEST_SHARE)
    paragraphs += [_one_class(pool, k) for k in described]
    if len(described) < len(pool.shares):
        paragraphs.append(f"The other classes have {1 - pool.shares[described].sum():.0%} of the weight.")
    return paragraphs


def _season(cycle: Cycle) -> str:
    if cycle.name == "steps":
        return f"a cycle of {cycle.length:g} steps"
    return {
        "day": "time of day",
        "week": "day of the week",
        "month": "day of the month",
        "year": "time of year",
    }[cycle.name]


def _one_class(pool: Pool, k: int) -> str:
    trait = {name: float(values[k]) for name, values in pool.classes.named.items()}
    reach, size = pool.classes.reach, float(np.exp(trait["start_level"]))
    drift = np.sqrt(
        reach * trait["drift"] + trait["slope_variance"] * min(reach, 1 / trait["slope_loss"]) * reach
    )
    noise = np.sqrt(trait["dispersion"] + trait["small_dispersion"] / (size + 1))
    sentences = [
        f"Class {k + 1} has {pool.shares[k]:.0%} of the weight, with a mean count near {size:,.{0 if size >= 10 else 2}f}.",
        f"The level drifts by about {drift:.0%} in {reach} steps."
        if drift >= 0.02
        else "The level is steady.",
    ]
    if (swing := np.sqrt(trait["swing_variance"])) >= 0.05:
        halved = max(round(np.log(0.5) / np.log(trait["persistence"])), 1)
        sentences.append(
            f"Swings of about {swing:.0%} lose half their size in {halved} step{'s' * (halved > 1)}."
        )
    sentences.append(f"Single counts vary by about {noise:.0%} beyond what chance alone explains.")
    if trait["odd"] >= 0.02 and trait["widening"] >= noise**2:
        sentences.append(f"One step in {1 / trait['odd']:.0f} is far more erratic.")
    if trait["omega"] >= 0.03:
        sentences.append(
            f"Until a series shows otherwise, {trait['omega']:.0%} of its steps are excess zeros."
        )
    if trait["leave"] >= 0.005:
        sentences.append(f"A series stops, for a while or for good, once in {1 / trait['leave']:.0f} steps.")
    return " ".join(sentences)
