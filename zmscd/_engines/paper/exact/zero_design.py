"""The covariates of the zero part on the scale on which the solver works."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.design import standardize
from zmscd._engines.paper.fits import logistic, logit
from zmscd._engines.paper.spec import Spec

UNUSED_OMEGA = 0.5  # what the solver holds in the column of ω, which it does not read
# Past this logit, ω cannot hold the intercept to enough digits, and the fits' zero shift takes the rest.
_LARGEST_INTERCEPT = 12


class ZeroDesign(NamedTuple):
    """On this scale logit ω = ``covariates``·δ, and the first column is the intercept's.

    ``held`` has a column for each δ, NaN where it is free. ``to_own_units`` is each series' matrix from δ to
    the intercept and coefficients of the covariates as they were given.
    """

    covariates: NDArray[np.float64]
    held: NDArray[np.float64]
    flags: NDArray[np.int32]
    to_own_units: NDArray[np.float64]

    @classmethod
    def of(cls, spec: Spec, chunk: Batch, held_omega: NDArray) -> ZeroDesign:
        assert chunk.covariates is not None
        if np.any((held_omega <= 0) | (held_omega >= 1)):
            raise ValueError("with zero_covariates a fixed omega must be above 0 and below 1.")
        base = Blocks.filled(np.nan, len(chunk))
        base.mu[:] = held_omega  # as with mu, covariates are centred only where the intercept is free
        columns = np.ascontiguousarray(chunk.covariates[:, list(spec.zero_columns)])
        design = standardize(replace(chunk, covariates=columns, exposure=None), base.values, shrink=False)
        assert design.covariates is not None
        to_own_units = np.tile(np.eye(1 + columns.shape[1]), (len(chunk), 1, 1))
        to_own_units[:, 0, 1:] = -design.centre
        to_own_units[:, :, 1:] /= design.scale[:, None, :]
        return cls(
            np.column_stack([np.ones(len(columns)), design.covariates]),
            np.column_stack([logit(held_omega), Blocks(design.held).coefficients]),
            design.flags,
            np.nan_to_num(to_own_units),
        )

    def start(self, omega: NDArray) -> NDArray[np.float64]:
        """Return δ for a constant ω, pulled to where the logit is not flat."""
        start = np.zeros_like(self.held)
        start[:, 0] = logit(np.clip(omega, 0.1, 0.9))
        return np.where(np.isnan(self.held), start, self.held)

    def restore(self, delta: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return ω where the covariates are 0, their coefficients, and the zero shift of ``Fits``."""
        own = np.einsum("nij,nj->ni", self.to_own_units, delta)
        kept = np.clip(own[:, 0], -_LARGEST_INTERCEPT, _LARGEST_INTERCEPT)
        return logistic(kept), own[:, 1:], np.nan_to_num(kept - own[:, 0])

    def reduce(self, omega: NDArray, coefficients: NDArray, shift: NDArray) -> NDArray[np.float64]:
        """Undo ``restore``."""
        own = np.column_stack([logit(omega) - shift, coefficients])
        return np.einsum("nij,nj->ni", np.linalg.pinv(self.to_own_units, rcond=0), own)
