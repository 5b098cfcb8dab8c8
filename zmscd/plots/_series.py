"""Plots of a series, before any fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd import diagnostics
from zmscd._data.counts import as_counts
from zmscd.diagnostics._fit import class_shares, count_classes
from zmscd.diagnostics._series import NoVariationError, as_series
from zmscd.plots import _axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def series(y: Any, *, scale: str = "auto", ax: Axes | None = None) -> Axes:
    """Plot counts against time.

    Parameters
    ----------
    y : array-like of shape (n_steps,)
        Counts, NaN where missing.
    scale : {"auto", "linear", "log"}, default="auto"
        The axis of the counts. ``"log"`` is linear from 0 to 1 and logarithmic above. ``"auto"`` takes it
        where large peaks would flatten the rest.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    counts = as_counts(y)
    log, ax = _axes.wants_log(scale, counts), _axes.one_axes(ax, wide=True)
    times, unit = _axes.time_axis(ax, y.index if isinstance(y, pd.Series) else None, len(counts))
    _axes.draw_steps(ax, times, counts)
    return _axes.finish(ax, "Counts", unit, _axes.count_axis(ax, log))


def histogram(y: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the share of each count, with the zeros set apart. Large counts are grouped.

    Parameters
    ----------
    y : array-like of shape (n_steps,)
        Counts, NaN where missing.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    counts = as_counts(y)
    starts, ax = count_classes(counts), _axes.one_axes(ax)
    colours = [_axes.ACCENT] + [_axes.DATA] * (len(starts) - 1)
    ax.bar(range(len(starts)), class_shares(counts, starts), color=colours)
    return _axes.finish(ax, "Histogram", _axes.label_classes(ax, starts), "share of steps")


def acf(x: Any, lags: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the sample autocorrelations, with the band that holds 95% of them for independent values.

    Parameters
    ----------
    x : array-like of shape (n_steps,)
        Counts or residuals, NaN where missing.
    lags : int, optional
        The last lag; by default 20, or half the length if that is less.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    return _correlogram(diagnostics.acf, x, lags, ax, "Autocorrelation")


def pacf(x: Any, lags: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the sample partial autocorrelations, with the 95% band for independent values.

    Parameters
    ----------
    x : array-like of shape (n_steps,)
        Counts or residuals, NaN where missing.
    lags : int, optional
        The last lag; by default 20, or half the length if that is less.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    return _correlogram(diagnostics.pacf, x, lags, ax, "Partial autocorrelation")


def overview(y: Any, lags: int | None = None, *, scale: str = "auto", ax: Any = None) -> NDArray:
    """Plot a series, its histogram, its autocorrelations and its partial autocorrelations.

    Parameters
    ----------
    y : array-like of shape (n_steps,)
        Counts, NaN where missing.
    lags : int, optional
        The last lag; by default 20, or half the length if that is less.
    scale : {"auto", "linear", "log"}, default="auto"
        The axis of the counts. ``"log"`` is linear from 0 to 1 and logarithmic above. ``"auto"`` takes it
        where large peaks would flatten the rest.
    ax : array of four matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    numpy.ndarray
        The four axes.
    """
    counts, axes = as_counts(y), _axes.several_axes(ax, 2, 2)
    series(y, scale=scale, ax=axes.flat[0])
    histogram(counts, ax=axes.flat[1])
    acf(counts, lags, ax=axes.flat[2])
    pacf(counts, lags, ax=axes.flat[3])
    return axes


def _correlogram(compute: Callable, x: Any, lags: int | None, ax: Axes | None, title: str) -> Axes:
    values = as_series(x)
    try:
        correlations = compute(values, lags).iloc[1:]
    except NoVariationError:
        ax = _axes.one_axes(ax)
        ax.text(0.5, 0.5, "the series does not vary", ha="center", va="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
    else:
        ax, band = _axes.one_axes(ax), 1.96 / np.sqrt(np.count_nonzero(~np.isnan(values)))
        ax.axhspan(-band, band, color=_axes.MODEL, alpha=0.12, linewidth=0)
        ax.axhline(0, color=_axes.GUIDE, linewidth=0.7)
        ax.bar(correlations.index, correlations.to_numpy(), width=0.35, color=_axes.MODEL)
        ax.set_xlim(0, len(correlations) + 1)
        ax.use_sticky_edges = False
        _axes.whole_ticks(ax.xaxis)
    return _axes.finish(ax, title, "lag", "correlation")
