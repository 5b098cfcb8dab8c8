"""The result of a statistical test."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class HypothesisTest:
    """The result of a test.

    Attributes
    ----------
    null : str
        The hypothesis that was tested.
    method : str
        The kind of test.
    statistic : float
        Its statistic.
    pvalue : float
        Its p-value.
    conclusion : str
        ``"no evidence"`` unless the p-value is below ``alpha``; else a word for what was found.
    """

    null: str
    method: str
    statistic: float
    pvalue: float
    conclusion: str


def conclude(
    null: str, method: str, statistic: float, pvalue: float, alpha: float, found: str
) -> HypothesisTest:
    return HypothesisTest(
        null, method, float(statistic), float(pvalue), found if pvalue < alpha else "no evidence"
    )
