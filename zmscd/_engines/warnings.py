"""The package's warnings, and which statuses deserve one."""

from __future__ import annotations

import os
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.counts import shown
from zmscd._engines.status import UNFITTED, describe


class FitWarning(UserWarning):
    """A result needs attention. All warnings about a fit derive from this class."""


class IdentificationWarning(FitWarning):
    """The data say little or nothing about some parameter. Forecasts still work."""


class MisfitWarning(FitWarning):
    """The fitted model does not describe the counts, so its forecasts and intervals may mislead."""


def __getattr__(name: str) -> type[FitWarning]:
    """Make ``ConvergenceWarning`` on first use: it derives from scikit-learn's, which is slow to load."""
    if name != "ConvergenceWarning":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sklearn import exceptions

    class ConvergenceWarning(FitWarning, exceptions.ConvergenceWarning):
        """The iteration did not settle, or the grid did not reach the accuracy that was asked."""

    ConvergenceWarning.__qualname__ = name  # where pickle looks for it
    return globals().setdefault(name, ConvergenceWarning)


N_NAMED = 3  # series that a warning names
MISFIT = sum(int(flag) for name, flag in Flag.__members__.items() if name.startswith("MISFIT"))
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_UNSETTLED = int(Flag.NOT_CONVERGED) | int(Flag.INACCURATE)
_UNIDENTIFIED = int(Flag.COLLINEAR) | int(Flag.WEAK) | int(Flag.COEF_BOUND)
# Other parameters on their bounds are ordinary results, which the status alone reports.
_ALTERED = int(Flag.TOO_SHORT) | int(Flag.SHRUNK) | int(Flag.FALLBACK) | int(Flag.DISCONTINUED)
_ALTERED |= int(Flag.WILD_COUNT) | int(Flag.WILD_COVARIATE) | int(Flag.FROM_PANEL)
NEEDS_ATTENTION = _UNSETTLED | _UNIDENTIFIED | UNFITTED | int(Flag.ALL_ZERO) | _ALTERED | MISFIT
_AUTO = "AutoZM (--auto on the command line)"
_ADVICE = {
    int(Flag.ALL_ZERO): "Every observed count is 0, and so is the forecast, or nearly.",
    int(Flag.TOO_SHORT): "There are too few counts for all parameters, so a simpler model was fitted.",
    int(Flag.NOT_CONVERGED): "The estimates are the best that were reached; try a simpler model.",
    int(Flag.INACCURATE): "The log-likelihood may be further off than `accuracy`.",
    int(Flag.WEAK): "Some parameters trade off against each other: see bse_, or hold one with `fixed`.",
    int(Flag.COEF_BOUND): "A covariate may single out steps whose counts are all 0.",
}
# These say what to do next, so a panel's warning gives them too.
_REMEDIES = {
    int(Flag.SHRUNK): (
        "The counts could not determine a trend, season or covariate, so its effect was shrunk towards none; "
        f"drop it, or let {_AUTO} learn it from similar series."
    ),
    int(Flag.FALLBACK): "The search did not settle, so a simpler fit stands in its place.",
    int(Flag.DISCONTINUED): (
        "A series that ends in more zeros than its past allows is taken as discontinued and forecast near 0; "
        "if the zeros are gaps in reporting, give them as missing; AutoZM takes stock-outs as censored."
    ),
    int(Flag.WILD_COVARIATE): (
        "A step whose covariate is far beyond its other values is left out; look for a code such as -9999."
    ),
    int(Flag.FROM_PANEL): "A series without any count is forecast from the panel's others.",
    int(Flag.MISFIT_ZEROS) | int(Flag.MISFIT_MEAN): (
        "The model's share of zeros or its mean is far from that of the counts: try "
        "intensity='lognormal' or the negative binomial family."
    ),
    int(Flag.MISFIT_RECENT): "The last counts are at another level than the earlier ones.",
    int(Flag.MISFIT_SEASON): "A season is left in the residuals: set seasonality, or raise n_harmonics.",
    int(Flag.MISFIT_TREND): "A trend is left in the residuals: try trend=True.",
    MISFIT: f"For forecasts try {_AUTO}, which follows seasons and a changing level.",
}


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def remedies(flags: int) -> list[str]:
    """Say what was changed or does not fit, and what to try."""
    return [text for flag, text in _REMEDIES.items() if flags & flag]


def warn_of_series(flags: int, unused_covariates: Sequence[Any], notes: Sequence[str] = ()) -> None:
    advice = [text for flag, text in _ADVICE.items() if flags & flag] + remedies(flags)
    warn(
        " ".join([f"The fit's status is {describe(flags)!r}.", *notes, *advice, *_unused(unused_covariates)]),
        _category(flags),
    )


def panel_warning(
    flags: NDArray,
    ids: Any,
    repeats: NDArray,
    unused_covariates: Sequence[Any] = (),
    notes: Sequence[str] = (),
) -> FitWarning | None:
    """Return the one warning for all series, with any ``notes`` in it, or None if there is nothing to say.

    Each id stands for as many series as its entry of ``repeats``.
    """
    flags = np.where(flags & UNFITTED, flags & UNFITTED, flags & NEEDS_ATTENTION)
    concerned = np.flatnonzero(flags)
    sentences, found = list(notes), int(np.bitwise_or.reduce(flags))
    if len(concerned):
        tally: Counter[str] = Counter()
        values, kinds = np.unique(flags[concerned], return_inverse=True)
        for value, count in zip(values, np.bincount(kinds, repeats[concerned]), strict=True):
            tally.update(dict.fromkeys(describe(int(value)).split("; "), int(count)))
        sentences += [
            f"{repeats[concerned].sum():,} of {repeats.sum():,} series ({some(ids, concerned)})",
            "need attention:",
            ", ".join(f"{words} ({count:,})" for words, count in tally.most_common()) + ".",
            *_unused(unused_covariates),
            *remedies(found),
            "See the status column of params_.",
        ]
    return _category(found)(" ".join(sentences)) if sentences else None


def some(ids: Any, places: NDArray) -> str:
    """Name the first few of the series at these places."""
    return ", ".join(shown(ids[place]) for place in places[:N_NAMED]) + ", ..." * (len(places) > N_NAMED)


def _unused(names: Sequence[Any]) -> list[str]:
    listed = ", ".join(map(shown, names))
    return [f"Constant or collinear covariates get the coefficient 0: {listed}."] if names else []


def _category(flags: int) -> type[FitWarning]:
    if flags & _UNSETTLED:
        return __getattr__("ConvergenceWarning")
    if flags & _UNIDENTIFIED:
        return IdentificationWarning
    return MisfitWarning if flags & MISFIT else FitWarning
