"""Tables in files: read as people save them, and written so that a spreadsheet runs nothing."""

from zmscd._files.reader import read_counts
from zmscd._files.writer import write_table

__all__ = ["read_counts", "write_table"]
