"""Plots that check a fit against its counts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import binom

from zmscd import diagnostics
from zmscd._data.values import Seed
from zmscd._estimators.series import SeriesEstimator
from zmscd.diagnostics._fit import history_of
from zmscd.diagnostics._series import observed_values
from zmscd.plots import _axes
from zmscd.plots._series import acf, pacf

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def residuals(
    estimator: SeriesEstimator,
    kind: str = "quantile",
    lags: int | None = None,
    *,
    random_state: Seed = 0,
    ax: Any = None,
) -> NDArray:
    """Plot residuals against time and against normal quantiles, and their two correlograms.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts.
    kind : {"quantile", "predictive", "pearson"}, default="quantile"
        As in ``diagnostics.residuals``. Only quantile residuals are normal under the right model.
    lags : int, optional
        The last lag; by default 20, or half the length if that is less.
    random_state : None, int, Generator or RandomState, default=0
        The source of randomness for ``"quantile"``.
    ax : array of four matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    numpy.ndarray
        The four axes.
    """
    values = np.asarray(diagnostics.residuals(estimator, kind, random_state=random_state))
    axes = _axes.several_axes(ax, 2, 2)
    in_time, against_normal = axes.flat[:2]
    times, unit = _axes.time_axis(in_time, estimator._index, len(values))
    _axes.draw_steps(in_time, times, values)
    in_time.axhline(0, color=_axes.GUIDE, linewidth=0.7)
    _axes.finish(in_time, f"{kind.capitalize()} residuals", unit, "residual")
    ordered = np.sort(observed_values(values))
    normal = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    against_normal.plot(normal, ordered, ".", color=_axes.MODEL, markersize=4)
    against_normal.axline((0, 0), slope=1, color=_axes.GUIDE, linewidth=0.7)
    _axes.finish(against_normal, "Against the normal distribution", "normal quantile", "residual")
    acf(values, lags, ax=axes.flat[2])
    pacf(values, lags, ax=axes.flat[3])
    return axes


def probabilities(estimator: SeriesEstimator, *, ax: Axes | None = None) -> Axes:
    """Plot the observed share of each count beside its fitted probability.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    table, ax = diagnostics.probabilities(estimator), _axes.one_axes(ax)
    places = np.arange(len(table))
    ax.bar(places - 0.2, table["observed"], width=0.4, color=_axes.DATA, label="observed")
    ax.bar(places + 0.2, table["fitted"], width=0.4, color=_axes.MODEL, label="fitted")
    _axes.legend(ax)
    label = _axes.label_classes(ax, table.index.to_numpy())
    return _axes.finish(ax, "Fitted and observed probabilities", label, "probability")


def rootogram(estimator: SeriesEstimator, *, ax: Axes | None = None) -> Axes:
    """Hang the observed frequencies from the fitted ones, on a square-root scale.

    A bar that reaches below 0 marks a count that is more common than the model expects.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    table, ax = diagnostics.probabilities(estimator), _axes.one_axes(ax)
    observed, fitted = np.sqrt(_n_observed(estimator) * table[["observed", "fitted"]].to_numpy().T)
    places = np.arange(len(table))
    ax.use_sticky_edges = False
    ax.bar(places, observed, bottom=fitted - observed, color=_axes.DATA, alpha=0.7, label="observed")
    ax.plot(places, fitted, "o-", color=_axes.MODEL, markersize=4, label="fitted")
    ax.axhline(0, color=_axes.GUIDE, linewidth=0.7)
    _axes.legend(ax)
    label = _axes.label_classes(ax, table.index.to_numpy())
    return _axes.finish(ax, "Hanging rootogram", label, "square root of frequency")


def pit(estimator: SeriesEstimator, bins: int = 10, *, ax: Axes | None = None) -> Axes:
    """Plot the histogram of ``diagnostics.pit``, with a band for each bar under the right model.

    The band is that of continuous data, so it is on the wide side for small counts.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts.
    bins : int, default=10
        The number of equal bins from 0 to 1.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    density, ax = diagnostics.pit(estimator, bins).to_numpy(), _axes.one_axes(ax)
    n, width = _n_observed(estimator), 1 / len(density)
    ax.bar((np.arange(len(density)) + 0.5) * width, density, width=0.94 * width, color=_axes.DATA)
    if width < 1:
        low, high = binom.interval(0.95, n, width)
        band = low / n / width, high / n / width
        ax.axhspan(*band, color=_axes.MODEL, alpha=0.15, linewidth=0, zorder=0, label="95% band")
    ax.axhline(1, color=_axes.MODEL, linewidth=1.2, label="uniform")
    ax.set_xlim(0, 1)
    _axes.legend(ax)
    return _axes.finish(ax, "PIT histogram", "probability integral transform", "density")


def _n_observed(estimator: SeriesEstimator) -> int:
    return len(observed_values(history_of(estimator).counts))
