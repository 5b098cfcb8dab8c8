"""One self-contained HTML page for a fitted series or panel."""

from zmscd._report.page import render
from zmscd._report.request import Alarms, Orders, Request

__all__ = ["Alarms", "Orders", "Request", "render"]
