"""What a replayed plan gives for its stock."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from zmscd.plots import _axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def stock_curve(backtest: Any, ax: Axes | None = None) -> Axes:
    """Draw the fill rate against the stock, for the plan and the textbook's rules. Upper left is better.

    A line follows a rule through a range of targets, and its dot marks the items' own targets.

    Parameters
    ----------
    backtest : PlanBacktest
        What ``Panel.backtest_plan`` returned.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes.
    """
    if not hasattr(backtest, "curve"):
        raise TypeError(f"stock_curve draws the result of backtest_plan, not a {type(backtest).__name__}.")
    ax, own = _axes.one_axes(ax), backtest.overall
    for rule, colour in zip(own.index, (_axes.MODEL, _axes.ACCENT, _axes.DATA), strict=True):
        curve = backtest.curve[backtest.curve["rule"] == rule]
        ax.plot(curve["stock"], curve["fill_rate"], color=colour, linewidth=1.4, label=rule)
        ax.plot(own["stock"][rule], own["fill_rate"][rule], "o", color=colour)
    # The highest targets need so much stock that they would squeeze the rest into a corner.
    ax.set_xlim(0, min(ax.get_xlim()[1], 2.5 * own[["stock", "stock_at_same_fill"]].max(axis=None) + 1))
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return _axes.finish(ax, "Fill rate against stock", "units in stock, on average", "fill rate")
