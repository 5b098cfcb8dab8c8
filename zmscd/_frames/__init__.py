"""From the user's frames, arrays and indexes to a Batch with a calendar, and back."""

from zmscd._frames.calendar import Calendar
from zmscd._frames.future import read_future
from zmscd._frames.ids import ids_from_state, ids_to_state
from zmscd._frames.index import continue_index, future_index, index_calendar
from zmscd._frames.layout import Layout
from zmscd._frames.results import long_frame, rows_frame
from zmscd._frames.table import Table, merge_series, read_table

__all__ = [
    "Calendar",
    "Layout",
    "Table",
    "continue_index",
    "future_index",
    "ids_from_state",
    "ids_to_state",
    "index_calendar",
    "long_frame",
    "merge_series",
    "read_future",
    "read_table",
    "rows_frame",
]
