"""Counts beside the thresholds of their alarms."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zmscd.plots import _axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["expected", "threshold", "p", "alarm", "since"]


def alarms(judged: Any, *, scale: str = "auto", ax: Axes | None = None) -> Axes:
    """Draw one series' counts, what was expected of them, their thresholds and their alarms.

    Parameters
    ----------
    judged : DataFrame
        The rows of one series or group from ``Panel.alarms``, or the result of an estimator's ``alarms``.
    scale : {"auto", "linear", "log"}, default="auto"
        The axis of the counts, as in ``series``.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    frame = judged.to_pandas() if hasattr(judged, "to_pandas") else judged
    if not isinstance(frame, pd.DataFrame) or not set(_COLUMNS) <= set(frame.columns[1:]):
        raise TypeError("plots.alarms draws the frame that alarms returned, with all its columns.")
    *keys, count = frame.columns[: frame.columns.get_loc("expected")]
    index = pd.Index(frame[keys.pop()]) if keys else frame.index
    if not len(frame) or (keys and len(frame[keys].drop_duplicates()) > 1):
        raise ValueError("plots.alarms draws one series or group, so choose the rows of one.")
    counts, expected, threshold = frame[[count, *_COLUMNS[:2]]].to_numpy(np.float64).T
    log, ax, on = _axes.wants_log(scale, counts), _axes.one_axes(ax, wide=True), frame["alarm"].to_numpy(bool)
    times, label = _axes.time_axis(ax, pd.to_datetime(index) if index.dtype == object else index, len(frame))
    _axes.draw_steps(ax, times, counts, "count")
    ax.plot(times, expected, color=_axes.MODEL, linewidth=1.2, label="expected")
    ax.step(times, threshold, "--", where="mid", color=_axes.GUIDE, linewidth=0.8, label="threshold")
    ax.plot(times[on], counts[on], "o", color=_axes.ACCENT, markersize=5, label="alarm")
    counts_label = _axes.count_axis(ax, log)
    _axes.legend(ax, 4)
    return _axes.finish(
        ax, ", ".join(["Alarms", *(str(frame[key].iloc[0]) for key in keys)]), label, counts_label
    )
