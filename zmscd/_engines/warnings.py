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
from sklearn import exceptions

from zmscd._core.codes import Flag
from zmscd._data.counts import shown
from zmscd._engines.status import UNFITTED, describe


class FitWarning(UserWarning):
    """A result needs attention. All warnings about a fit derive from this class."""


class ConvergenceWarning(FitWarning, exceptions.ConvergenceWarning):
    """The iteration did not settle, or the grid did not reach the accuracy that was asked."""


class IdentificationWarning(FitWarning):
    """The data say little or nothing about some parameter. Forecasts still work."""


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_UNSETTLED = int(Flag.NOT_CONVERGED) | int(Flag.INACCURATE)
_UNIDENTIFIED = int(Flag.COLLINEAR) | int(Flag.WEAK) | int(Flag.COEF_BOUND)
# Other parameters on their bounds are ordinary results, which the status alone reports.
NEEDS_ATTENTION = _UNSETTLED | _UNIDENTIFIED | UNFITTED | int(Flag.ALL_ZERO) | int(Flag.TOO_SHORT)
_ADVICE = {
    int(Flag.ALL_ZERO): "Every observed count is 0, and so is the forecast, or nearly.",
    int(Flag.TOO_SHORT): "There are too few counts for all parameters, so a simpler model was fitted.",
    int(Flag.NOT_CONVERGED): "The estimates are the best that were reached; try a simpler model.",
    int(Flag.INACCURATE): "The log-likelihood may be further off than `accuracy`.",
    int(Flag.WEAK): "Some parameters trade off against each other: see bse_, or hold one with `fixed`.",
    int(Flag.COEF_BOUND): "A covariate may single out steps whose counts are all 0.",
}


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_series(flags: int, unused_covariates: Sequence[Any]) -> None:
    advice = [text for flag, text in _ADVICE.items() if flags & flag]
    warn(
        " ".join([f"The fit's status is {describe(flags)!r}.", *advice, *_unused(unused_covariates)]),
        _category(flags),
    )


def warn_of_panel(
    flags: NDArray, ids: Any, unused_covariates: Sequence[Any] = (), notes: Sequence[str] = ()
) -> None:
    """Give at most one warning for all series, with any ``notes`` in it."""
    flags = np.where(flags & UNFITTED, flags & UNFITTED, flags & NEEDS_ATTENTION)
    concerned = np.flatnonzero(flags)
    sentences = list(notes)
    if len(concerned):
        tally: Counter[str] = Counter()
        for value, count in zip(*np.unique(flags[concerned], return_counts=True), strict=True):
            tally.update(dict.fromkeys(describe(int(value)).split("; "), int(count)))
        sentences += [
            f"{len(concerned):,} of {len(flags):,} series ({some(ids, concerned)}) need attention:",
            ", ".join(f"{words} ({count:,})" for words, count in tally.most_common()) + ".",
            *_unused(unused_covariates),
            "See the status column of params_.",
        ]
    if sentences:
        warn(" ".join(sentences), _category(int(np.bitwise_or.reduce(flags))))


def some(ids: Any, places: NDArray) -> str:
    """Name the first few of the series at these places."""
    return ", ".join(shown(ids[place]) for place in places[:3]) + (", ..." if len(places) > 3 else "")


def _unused(names: Sequence[Any]) -> list[str]:
    listed = ", ".join(map(shown, names))
    return [f"Constant or collinear covariates get the coefficient 0: {listed}."] if names else []


def _category(flags: int) -> type[FitWarning]:
    if flags & _UNSETTLED:
        return ConvergenceWarning
    return IdentificationWarning if flags & _UNIDENTIFIED else FitWarning
