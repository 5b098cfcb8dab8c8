"""Plots of what a model says: its correlations, its intensities and its forecast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zmscd._data.values import check_size, checked
from zmscd._engines.paper.inference.marginal import centred_model, typical_omega, typical_scales
from zmscd._engines.paper.model import Model
from zmscd._estimators.paper.public import ZeroModifiedEstimator
from zmscd._estimators.series import SeriesEstimator
from zmscd._fitted.columns import check_one_level
from zmscd._frames import future_index
from zmscd._util.limits import MAX_HORIZON, check_levels
from zmscd.diagnostics._fit import check_estimator, check_parametric, history_of, one_step
from zmscd.plots import _axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def model_acf(
    model: Model | ZeroModifiedEstimator,
    lags: int = 20,
    *,
    omega: float | Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the autocorrelation of a model's counts under that of its intensity.

    Parameters
    ----------
    model : Model or estimator
        A model, or a fitted estimator other than ``AutoZM``, with its covariates and log exposure at their
        means.
    lags : int, default=20
        The last lag.
    omega : float or list of float, optional
        Values of ω to compare, in place of the model's.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    known: Model = (
        model
        if isinstance(model, Model)
        else _typical_model(check_parametric(model, "plots.acf of its residuals"))
    )
    last = checked(
        "lags", lags, lambda k: 1 <= k <= MAX_HORIZON and k % 1 == 0, "a whole number, 1 to 100,000"
    )
    steps = np.arange(1, int(last) + 1)
    omegas = np.ravel(known.family.omega if omega is None else omega).tolist()
    curves = [Model(replace(known.family, omega=each), known.intensity).acf(steps) for each in omegas]
    ax = _axes.one_axes(ax)
    ax.plot(steps, known.intensity.acf(steps), ".--", color=_axes.GUIDE, label="intensity")
    for each, curve in zip(omegas, curves, strict=True):
        ax.plot(steps, curve, ".-", label=f"counts, ω = {each:.2g}")
    ax.legend(frameon=False, fontsize="small")
    _axes.whole_ticks(ax.xaxis)
    return _axes.finish(ax, "Autocorrelation under the model", "lag", "correlation")


def filtered_intensity(
    estimator: ZeroModifiedEstimator, *, scale: str = "auto", ax: Axes | None = None
) -> Axes:
    """Plot the filtered intensity over the counts, with a band of one standard deviation on either side.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts, other than ``AutoZM``.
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
    counts = history_of(check_parametric(estimator, "plots.fitted or plots.components")).counts
    log, ax = _axes.wants_log(scale, counts), _axes.one_axes(ax, wide=True)
    mean, variance = estimator._filtered()
    times, unit = _axes.time_axis(ax, estimator._index, len(counts))
    _axes.draw_steps(ax, times, counts, "count")
    ax.plot(times, mean, color=_axes.MODEL, linewidth=1.4, label="filtered intensity")
    low, high = np.maximum(mean - np.sqrt(variance), 0), mean + np.sqrt(variance)
    ax.fill_between(times, low, high, color=_axes.MODEL, alpha=0.2, linewidth=0, label="± 1 s.d.")
    label = _axes.count_axis(ax, log)
    _axes.legend(ax)
    return _axes.finish(ax, "Filtered intensity", unit, label)


def intensity_histogram(
    estimator: ZeroModifiedEstimator, *, scale: str = "auto", ax: Axes | None = None
) -> Axes:
    """Plot the histogram of the filtered intensities under the fitted stationary density.

    Filtered values are pulled towards the mean, so the histogram is narrower even under the right model.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts, other than ``AutoZM``.
    scale : {"auto", "linear", "log"}, default="auto"
        The axis of the intensities. ``"auto"`` is logarithmic where large peaks would squeeze the rest.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    history, fits = history_of(check_parametric(estimator, "plots.components")), estimator._fits
    values = estimator._filtered()[0][~np.isnan(history.counts)]
    log, ax = _axes.wants_log(scale, values), _axes.one_axes(ax)
    process, scales = centred_model(fits).intensity, typical_scales(fits, history)
    centre, spread = process.mean() * scales.mean(), np.sqrt(process.var()) * scales.mean()
    low, high = max(min(values.min(), centre - 3.5 * spread), 0), max(values.max(), centre + 3.5 * spread)
    if log:
        # Bars of equal width in log u show the density of log u. The first also holds all smaller values.
        low = min(max(values.min(), 0.01), high / 10)
        edges, x = np.geomspace(low, high, 41), np.geomspace(low, high, 301)[1:]
        values, width, stretch = np.maximum(values, low), np.log(high / low) / 40, x
        ax.set_xscale("log")
    else:
        edges, x = np.linspace(low, high, 41), np.linspace(low, high, 301)[1:]
        width, stretch = (high - low) / 40, np.ones(len(x))
    shares = np.full(len(values), 1 / (len(values) * width))
    heights, _, _ = ax.hist(values, edges.tolist(), weights=shares, color=_axes.DATA, label="filtered")
    density = stretch * (process.pdf(x[:, None] / scales) / scales).mean(axis=1)
    ax.plot(x, density, color=_axes.MODEL, label="stationary")
    ax.set_ylim(0, 1.05 * max(np.max(heights), density[5:].max()))  # the density may have a pole at 0
    _axes.legend(ax)
    return _axes.finish(ax, "Filtered intensities", "intensity", "density of the log" if log else "density")


def fitted(
    estimator: SeriesEstimator, level: float = 90, *, scale: str = "auto", ax: Axes | None = None
) -> Axes:
    """Plot each count with the mean and the interval that were forecast for it one step earlier.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator that has its counts.
    level : float, default=90
        The coverage of the intervals, in percent.
    scale : {"auto", "linear", "log"}, default="auto"
        The axis of the counts, as in ``series``.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    counts, level, ahead = history_of(estimator).counts, check_one_level(level), one_step(estimator)
    log, ax = _axes.wants_log(scale, counts), _axes.one_axes(ax, wide=True)
    times, unit = _axes.time_axis(ax, estimator._index, len(counts))
    _axes.draw_steps(ax, times, counts, "count")
    ax.plot(times, ahead.mean(), color=_axes.MODEL, linewidth=1.2, label="one-step mean")
    low, high = ahead.interval(level / 100)
    ax.fill_between(times, low, high, step="mid", color=_tint(0.18), linewidth=0, label=f"{level:g}%")
    label = _axes.count_axis(ax, log)
    _axes.legend(ax)
    return _axes.finish(ax, "One-step forecasts", unit, label)


def forecast(
    estimator: SeriesEstimator,
    horizon: int | None = None,
    *,
    level: float | Sequence[float] = (50, 80, 95),
    X: Any = None,
    exposure: Any = None,
    history: int | None = None,
    scale: str = "auto",
    ax: Axes | None = None,
) -> Axes:
    """Plot the forecast's mean and a fan of prediction intervals after the last counts.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator. A loaded one has no counts to show, so it gives the fan alone.
    horizon : int, optional
        The number of steps; by default the number of rows of X.
    level : float or list of float, default=(50, 80, 95)
        The coverage of the intervals, in percent.
    X : array-like of shape (horizon, n_covariates), optional
        The covariates of the future steps.
    exposure : float or array-like of shape (horizon,), optional
        The future exposure, if the fit had one.
    history : int, optional
        The number of past steps to show; by default four horizons, and at least 50.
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
    state, levels = check_estimator(estimator)._state, check_levels(level)
    ahead, calendar = estimator._forecast(state, horizon, X, exposure)
    mean = ahead.mean()
    shown = max(50, 4 * len(mean)) if history is None else check_size("history", history)
    counts = np.empty(0) if state.history is None else history_of(estimator).counts
    skipped = int(calendar.last[0] - state.calendar.last[0])
    past = np.append(counts[max(len(counts) - shown, 0) :], np.full(skipped, np.nan))
    steps = future_index(calendar.advance(-len(past)), len(past) + len(mean), None)
    log = any(_axes.wants_log(scale, values) for values in (counts, past, mean))
    ax = _axes.one_axes(ax, wide=True)
    times, unit = _axes.time_axis(ax, pd.Index(steps), len(steps))
    if len(past):
        _axes.draw_steps(ax, times[: len(past)], past, "count")
    coming = times[len(past) :]
    ax.plot(coming, mean, marker="." if len(mean) <= 30 else "", color=_axes.ACCENT, label="mean")
    # A step's interval covers the half step on either side of it, so that one step alone has a width.
    half = (times[-1] - times[0]) / (2 * (len(times) - 1)) if len(times) > 1 else _half_step(times)
    edges = np.append(coming - half, coming[-1] + half)
    for each, shade in zip(levels[::-1], np.linspace(0.18, 0.62, len(levels)), strict=True):
        low, high = (np.append(bound, bound[-1]) for bound in ahead.interval(each / 100))
        ax.fill_between(edges, low, high, step="post", color=_tint(shade), linewidth=0, label=f"{each:g}%")
    label = _axes.count_axis(ax, log)
    _axes.legend(ax, columns=5)
    return _axes.finish(ax, "Forecast", unit, label)


def _typical_model(estimator: ZeroModifiedEstimator) -> Model:
    fits = estimator._fits
    return centred_model(fits, typical_omega(fits, estimator._past) if fits.spec.zero_columns else None)


def _half_step(times: np.ndarray) -> Any:
    return np.timedelta64(12, "h") if times.dtype.kind == "M" else 0.5


def _tint(shade: float) -> tuple[float, float, float]:
    from matplotlib.colors import to_rgb

    red, green, blue = 1 - shade * (1 - np.array(to_rgb(_axes.MODEL)))
    return red, green, blue
