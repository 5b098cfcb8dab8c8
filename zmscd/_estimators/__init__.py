"""The scikit-learn estimators of one series."""

from zmscd._estimators.paper.base import ZeroModifiedEstimator
from zmscd._estimators.paper.public import ZeroModifiedNegativeBinomial, ZeroModifiedPoisson

__all__ = ["ZeroModifiedEstimator", "ZeroModifiedNegativeBinomial", "ZeroModifiedPoisson"]
