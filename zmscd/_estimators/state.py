"""The state has moved to ``zmscd._fitted.series``."""

from zmscd._fitted.series import SeriesState

__all__ = ["SeriesState"]
