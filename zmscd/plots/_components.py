"""The parts into which ``AutoZM`` splits a series."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.values import check_size
from zmscd._estimators.series import SeriesEstimator
from zmscd.diagnostics._fit import check_estimator
from zmscd.plots import _axes

_COLOURS = (_axes.MODEL, _axes.ACCENT, "#009e73", "#cc79a7", "#e69f00")
_WIDEST_LINEAR = 10
_LEAST_SHARED = 0.05  # the spread of its log, below which the two lines would overlap
_NOT_FACTORS = ["y", "level", "excess_zero", "mean", "shared"]


def components(
    estimator: SeriesEstimator, *, history: int | None = None, scale: str = "auto", ax: Any = None
) -> NDArray:
    """Plot the level over the counts, the seasonal and covariate factors, and the chance of an excess zero.

    Parameters
    ----------
    estimator : AutoZM
        A fitted estimator that has its counts, or one series of a panel as ``panel[id]``.
    history : int, optional
        The number of last steps to show; by default all.
    scale : {"auto", "linear", "log"}, default="auto"
        The axis of the counts, as in ``series``.
    ax : array of three matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    numpy.ndarray
        The three axes.
    """
    table = check_estimator(estimator)._components()
    # Up to the first positive count the level is the panel's, which may be far off this series' scale.
    table.loc[((table["y"] > 0).cumsum() - (table["y"] > 0) == 0).to_numpy(), "level"] = np.nan
    if history is not None:
        table = table.iloc[-max(check_size("history", history), 1) :]
    counts = table["y"].to_numpy(dtype=float)
    log, axes = _axes.wants_log(scale, counts), _axes.several_axes(ax, 3, 1)
    level, factors, zeros = axes.flat
    for each in axes.flat:
        times, unit = _axes.time_axis(each, table.index, len(table))
    _axes.draw_steps(level, times, counts, "count")
    level.plot(times, table["level"], color=_axes.MODEL, linewidth=1.6, label="level")
    if np.log(table["shared"]).std() > _LEAST_SHARED:
        own = table["level"] / table["shared"]
        level.plot(times, own, color=_axes.ACCENT, linewidth=1.2, label="without the panel's course")
    label = _axes.count_axis(level, log)
    _axes.legend(level)
    _axes.finish(level, "Level", "", label)
    _draw_factors(factors, times, table.drop(columns=_NOT_FACTORS))
    zeros.plot(times, table["excess_zero"], color=_axes.MODEL, linewidth=1.2)
    zeros.set_ylim(min(table["excess_zero"].min(), 0) - 0.03, 1.03)
    _axes.finish(zeros, "Chance of an excess zero", unit, "probability")
    return axes.ravel()


def _draw_factors(ax: Any, times: NDArray, factors: pd.DataFrame) -> None:
    """Draw those that vary most, and the rest as one."""
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.log(factors).std().fillna(0).sort_values(ascending=False, kind="stable")
    names = list(sizes.index[sizes > 1e-9])
    shown = names if len(names) <= len(_COLOURS) else names[: len(_COLOURS) - 1]
    # Matplotlib reads dollars as formulas, and hides a label that starts with an underscore.
    lines = [(" " + re.sub(r"[^\w .=:-]", " ", str(name))[:24], factors[name]) for name in shown]
    if rest := names[len(shown) :]:
        lines.append(("others", factors[rest].prod(axis=1)))
    ax.plot(times, np.ones(len(times)), color=_axes.GUIDE, linewidth=0.7)
    for (label, values), colour in zip(lines, _COLOURS, strict=False):
        ax.plot(times, values, color=colour, linewidth=1, alpha=0.85, label=label)
    if lines and ax.dataLim.y1 > _WIDEST_LINEAR:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    if lines:
        _axes.legend(ax, columns=5)
    else:
        ax.text(0.5, 0.7, "no season and no covariate", ha="center", transform=ax.transAxes)
    _axes.finish(ax, "Seasons and covariates", "", "factor")
