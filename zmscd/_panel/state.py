"""The state has moved to ``zmscd._fitted.state``."""

from zmscd._fitted.state import PanelState, Pools, join_calendars

__all__ = ["PanelState", "Pools", "join_calendars"]
