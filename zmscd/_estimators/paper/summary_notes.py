"""The words of a summary: the facts above its tables, and the notes below them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._data.hypothesis import HypothesisTest
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference import remarks as said
from zmscd._engines.paper.inference.hypotheses import DISAGREEMENT
from zmscd._engines.paper.pooled.description import NO_SHARED_ERRORS, SHARED_ERRORS
from zmscd._engines.paper.pooled.fits import PooledFits
from zmscd._engines.status import NOTHING_LEARNT
from zmscd._engines.warnings import remedies

_METHODS = {
    "ef": "estimating functions, with sandwich standard errors",
    "ml": "maximum likelihood, with standard errors from the observed information",
}


def facts(fits: Fits, series: Batch | None, loglik: NDArray) -> dict[str, str]:
    """``series`` holds the steps of the fit, if they are at hand."""
    counts = f"{fits.n_observed[0]:,} observed"
    if series is not None:
        counts += f", {np.count_nonzero(series.counts == 0):,} of them 0"
        if missing := np.isnan(series.counts).sum():
            counts += f"; {missing:,} missing"
    method = "maximum likelihood, pooled over a panel" if fits.spec.pooled else _METHODS[fits.spec.method]
    found = {"Method": method, "Status": fits.status[0], "Counts": counts}
    if np.isfinite(loglik[0]):
        found["Log-likelihood"] = f"{loglik[0]:.2f}"
        if not fits.spec.pooled:
            criteria = fits.information_criteria(loglik)
            found["Log-likelihood"] += f" (AIC {criteria['aic'][0]:.2f}, BIC {criteria['bic'][0]:.2f})"
    return found


def on_fit(fits: Fits, has_counts: bool, has_errors: bool) -> Iterator[str]:
    """Say what the status calls for, and why errors or tests are lacking."""
    yield from remedies(int(fits.flags[0]))
    if fits.spec.pooled:
        yield on_pooling(fits)
    elif fits.flags[0] & NOTHING_LEARNT:
        yield "The counts are too few, or all 0, to say how sure the estimates are."
    elif not has_counts:
        lacking = "tests" if has_errors else "standard errors and tests"
        yield f"The counts of the fit are not at hand, and the {lacking} need them."


def lacks_shared_errors(fits: Fits) -> bool:
    return isinstance(fits, PooledFits) and fits.lacks_errors


def on_pooling(fits: Fits) -> str:
    note = (
        "The series was fitted with its panel. Of the model's parameters only its own have standard errors, "
        "which take the shared ones as known."
    )
    if not fits.coefficients.size:
        return note
    return f"{note} {NO_SHARED_ERRORS if lacks_shared_errors(fits) else SHARED_ERRORS}"


def on_table(
    fits: Fits, table: pd.DataFrame, level: float, tests: Sequence[HypothesisTest], widened: bool
) -> Iterator[str]:
    """Explain the table's remarks, and wherever a test and the table may seem to disagree."""
    remarks = set() if fits.flags[0] & NOTHING_LEARNT else set(table["note"])
    if {said.ON_BOUND, said.WEAK, said.UNKNOWN} & remarks and not fits.spec.pooled:
        yield (
            "A Wald interval is unreliable for a parameter that is on its bound or barely identified: see "
            'conf_int(method="profile").'
        )
    if said.UNRELIABLE in remarks:
        yield f"An interval that is marked as unreliable may be too narrow: {said.reason_for_doubt(fits)}."
    for test in tests:
        name, rejected = test.null.split()[0], test.pvalue < 0.05
        if DISAGREEMENT in test.method:
            yield (
                f"Maximum likelihood and the estimating functions disagree on {name}, which is a sign that "
                "the model does not suit the counts. Try another family or intensity."
            )
        elif level == 95 and name in table.index:
            error, lower, upper = table.loc[name, ["se", "lower", "upper"]]
            if error > 0 and rejected == (lower <= 0 <= upper):
                yield f"For {name} the interval is only approximate: go by the test of {test.null}."
    if widened and not fits.spec.pooled:
        yield (
            "The counts depend on each other, so the intervals and p-values of slowly changing covariates "
            "are more cautious than their standard errors alone would make them."
        )
    if fits.coefficients.size:
        zeros = ", and omega the excess zeros," * bool(fits.spec.zero_columns)
        yield f"mu and sigma2 describe the intensity{zeros} where every covariate is 0."
