"""The panel's prior of each loading and coefficient, from what its series have learnt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from zmscd._engines.auto.classes import Classes

_DAMPING = 0.7  # since correlated covariates would each take the same step
_INFORMATION = 300  # which keeps a thin sample from moving the means far
_PRIOR_SERIES = 10  # whose coefficients are known, and bear out the present spread
_MOST_SQUARE = 9  # of one series' standardised coefficient, in the spread of them all
_LEAST_SPREAD = 1e-3
# A covariate that seldom changes tends to change in many series at once, so they say less than they seem to.
_TOGETHER = 5e-3
_DOUBT = 3  # standard errors, within which a common coefficient is taken as 0


def refine(classes: Classes, learnt: NDArray, weights: NDArray) -> Classes:
    """Move the means by a Newton step on the panel's likelihood, and the spreads by MacKay's rule.

    ``learnt`` has the states' means and variances of the slopes, and ``weights`` is by series and class. The
    mean of the series' own slopes would hardly move where a class holds them near the prior.
    """
    priors = classes.priors[0, 1:][classes.slope_rows].astype(np.float64)
    departures, known = learnt[:, ::2] - classes.slopes[:, None], np.maximum(1 - learnt[:, 1::2] / priors, 0)
    scores, informations, squares, n_known = (
        np.einsum("ijk,ik->ij", values, weights)
        for values in (
            departures / priors,
            known / priors,
            np.minimum(departures**2 / priors, _MOST_SQUARE * known),
            known,
        )
    )
    information = informations.sum(axis=0) + _INFORMATION
    steps = scores.sum(axis=0) / information
    slopes = classes.slopes + np.clip(_DAMPING * steps, -0.5, 0.5)
    own, covariates = slice(classes.predictors.n_loadings, None), classes.predictors.covariates
    slopes[own] = np.where(covariates.signs * slopes[own] < 0, 0, slopes[own])
    # The sandwich holds where the series differ more than the model says.
    apart = ((scores - informations * steps) ** 2).sum(axis=0)[own] * (
        1 + _TOGETHER / covariates.most_variances
    )
    errors = np.sqrt(np.maximum(apart, information[own])) / information[own]
    factors = (squares.sum(axis=0) + _PRIOR_SERIES) / (n_known.sum(axis=0) + _PRIOR_SERIES)
    spreads = np.clip(classes.spreads * factors[own], _LEAST_SPREAD, 1)
    return replace(classes, slopes=slopes, spreads=spreads, errors=errors)


def shrunk(classes: Classes) -> Classes:
    """Draw the common coefficients towards 0, the more so the less the panel has determined them."""
    slopes = classes.slopes.copy()
    own = slopes[classes.predictors.n_loadings :]
    own *= np.maximum(1 - (_DOUBT * classes.errors) ** 4 / (own**4 + 1e-300), 0)
    return replace(classes, slopes=slopes)
