"""The state has moved to ``zmscd._fitted.state``."""

from zmscd._fitted.state import PanelState, Pools
from zmscd._frames import Calendar

join_calendars = Calendar.concatenate

__all__ = ["PanelState", "Pools", "join_calendars"]
