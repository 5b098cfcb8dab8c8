"""What a pool has learnt, in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from zmscd._core.codes import Flag
from zmscd._engines.paper.pooled.pool import OMEGA, RHO, Pool
from zmscd._engines.paper.spec import Spec

_RARELY = 1e-4  # a chance of going off that no user would notice
SHARED_ERRORS = (
    "The errors of the shared coefficients allow for shocks that hit the series together and that last. "
    "Intervals and p-values use Student's t, so they are more cautious than the errors alone would make them."
)
NO_SHARED_ERRORS = (
    "The shared coefficients have no errors, since an earlier release fitted this model. Fit it again."
)


def describe(spec: Spec, pool: Pool, covariates: Sequence[Any]) -> list[str]:
    if pool.flags & Flag.NO_DATA:
        return []
    own = pool.estimates
    rows, switches, _ = pool.repeated(1).row_parameters(spec, own.mean_level[None], np.zeros(1, dtype=int))
    sentences = [f"All series share omega = {rows[0, OMEGA]:.2f} and rho = {rows[0, RHO]:.2f}."]
    if np.isnan(spec.blocks(spec.held).mu):
        factor = np.exp(own.log_spread)
        sentences.append(
            f"Two thirds of their levels lie within a factor of {np.exp(factor):.1f} of the median."
        )
    if pool.n_classes > 1:
        share = np.exp(pool.class_log_weights()[1])
        sentences.append(
            f"They fall into two classes of variability, with {1 - share:.0%} and {share:.0%} of them."
        )
    leave, resume = switches[0]
    if leave > _RARELY:
        sentences.append(
            f"A series goes off, with only zeros, about once in {1 / leave:,.0f} steps, and stays off for "
            f"{1 / resume:,.0f} steps on average."
        )
    effects = ", ".join(
        f"{name} {value:.3g}" for name, value in zip(covariates, own.coefficients, strict=True)
    )
    return [" ".join(sentences), *([f"The shared coefficients are: {effects}."] if effects else [])]
