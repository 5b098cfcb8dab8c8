"""What the estimators of the paper's model share, whatever their family."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from zmscd._engines.paper.spec import DEFAULT_ACCURACY
from zmscd._estimators.paper.inference import Inference


class ZeroModifiedEstimator(Inference):
    """A subclass names its family as ``_model``."""

    def __init__(
        self,
        intensity: str = "gar",
        method: str = "ef",
        fixed: Mapping[Any, float] | None = None,
        *,
        season_length: float | None = None,
        seasonality: str | None = None,
        n_harmonics: int = 2,
        trend: bool = False,
        zero_covariates: Sequence[Any] | None = None,
        accuracy: float = DEFAULT_ACCURACY,
    ) -> None:
        self.intensity = intensity
        self.method = method
        self.fixed = fixed
        self.season_length = season_length
        self.seasonality = seasonality
        self.n_harmonics = n_harmonics
        self.trend = trend
        self.zero_covariates = zero_covariates
        self.accuracy = accuracy
