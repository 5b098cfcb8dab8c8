"""The scikit-learn estimators of one series."""

from zmscd._estimators.base import ZeroModifiedEstimator
from zmscd._estimators.public import ZeroModifiedNegativeBinomial, ZeroModifiedPoisson

__all__ = ["ZeroModifiedEstimator", "ZeroModifiedNegativeBinomial", "ZeroModifiedPoisson"]
