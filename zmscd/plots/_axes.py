"""The look that all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._util.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DATA, MODEL, ACCENT, GUIDE = "#8a8f98", "#0072b2", "#d55e00", "#444444"
_PEAK = 15


def one_axes(ax: Axes | None, wide: bool = False) -> Axes:
    if ax is None:
        return _new_axes(1, 1, (8, 3.2) if wide else (5.5, 3.4))[0, 0]
    if not hasattr(ax, "plot") or not hasattr(ax, "xaxis"):
        raise TypeError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def several_axes(ax: Any, rows: int, columns: int) -> NDArray:
    axes = _new_axes(rows, columns, (9, 3 + 1.2 * rows)) if ax is None else np.asarray(ax, dtype=object)
    if axes.size != rows * columns:
        words = {3: "three", 4: "four"}[rows * columns]
        raise ValueError(
            f"ax must hold {words} axes, as from plt.subplots({rows}, {columns}), not {axes.size}."
        )
    return axes


def finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, columns: int = 3) -> None:
    """Put the legend in a band of its own above the data."""
    rows = -(-len(ax.get_legend_handles_labels()[1]) // columns)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low, high + 0.13 * rows * (high - low)])))
    spacing = {"borderaxespad": 0, "handlelength": 1.4, "handletextpad": 0.4, "columnspacing": 1}
    ax.legend(frameon=False, fontsize="small", loc="upper right", ncols=columns, **spacing)


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def is_peaked(values: NDArray) -> bool:
    """Tell whether peaks would flatten three quarters of the values on a linear axis."""
    seen = values[np.isfinite(values)]
    return bool(len(seen) and seen.max() > max(_PEAK * (np.quantile(seen, 0.75) + 1), 50))


def wants_log(scale: str, values: NDArray) -> bool:
    if not isinstance(scale, str) or scale not in ("auto", "linear", "log"):
        raise ValueError(f"scale must be 'auto', 'linear' or 'log', not {scale!r}.")
    return is_peaked(values) if scale == "auto" else scale == "log"


def count_axis(ax: Axes, log: bool = False) -> str:
    """Scale the axis of the counts that are drawn, and return its label."""
    if log:
        lowest, highest = ax.dataLim.intervaly
        _log_like(ax, highest / max(lowest, 1))
        ax.set_ylim(lowest / 1.2 if lowest > 1 else -0.1, 1.3 * max(highest, 1))
        return "count (log-like scale)"
    whole_ticks(ax.yaxis)
    if ax.get_ylim()[1] < 1:  # so that a series of zeros does not magnify an intensity of 1e-9
        ax.set_ylim(-0.05, 1.05)
    return "count"


def _log_like(ax: Axes, span: float) -> None:
    """Be linear from 0 to 1 and logarithmic above, so that zeros keep a place."""
    from matplotlib.ticker import NullLocator, StrMethodFormatter, SymmetricalLogLocator

    axis = ax.yaxis
    ax.set_yscale("symlog", linthresh=1, linscale=0.35)
    marks = (1, 2, 3, 5, 7) if span < 10 else (1, 3) if span < 500 else (1,)
    axis.set_major_locator(SymmetricalLogLocator(base=10, linthresh=1, subs=marks))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def time_axis(ax: Axes, index: pd.Index | None, n_steps: int) -> tuple[NDArray, str]:
    """Return the steps' positions and the axis label."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return index.tz_localize(None).to_numpy(), "date"
    whole_ticks(ax.xaxis)
    numbered = index is not None and pd.api.types.is_integer_dtype(index)
    return np.asarray(index if numbered else range(n_steps)), "step"


def draw_steps(ax: Axes, times: NDArray, values: NDArray, label: str | None = None) -> None:
    """Dots keep a value between two missing ones in sight."""
    dots = "." if len(values) <= 400 or np.isnan(values).any() else ""
    ax.plot(times, values, color=DATA, linewidth=0.7, marker=dots, markersize=3, label=label)


def label_classes(ax: Axes, starts: NDArray) -> str:
    """Name the classes of counts that stand at 0, 1, 2 and so on, and return the axis label."""
    single = starts[-1] < len(starts)
    every = -(-len(starts) // (12 if single else 7))
    places = [*range(0, len(starts) - every, every), len(starts) - 1]
    ax.set_xticks(places, [f"{starts[j]:,}" + "+" * (j == len(starts) - 1) for j in places])
    if starts[-1] >= 100_000:
        ax.tick_params(axis="x", labelrotation=30)
    return "count" if single else "count (start of each class)"


def _new_axes(rows: int, columns: int, size: tuple[float, float]) -> NDArray:
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
