"""The rows that a model has seen, for the results that need more than the filters' last states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch


@dataclass(frozen=True)
class History:
    """The rows of the fit and of each update, without calendar terms. Every part has all the series."""

    parts: Sequence[Batch]

    def rows(self) -> Batch:
        """Return each series' rows from its first step to its last."""
        if len(self.parts) == 1:
            return self.parts[0]
        n_parts, n_series = len(self.parts), len(self.parts[0])
        parts = self.parts
        if any(part.exposure is not None for part in parts):  # steps that are partly reported have one
            parts = [part.exposed(1.0) for part in parts]
        pieces = Batch.concatenate(parts).take(np.arange(n_parts * n_series).reshape(n_parts, -1).T.ravel())
        return replace(pieces, offsets=pieces.offsets[::n_parts].copy())

    def training(self) -> Batch:
        """Return the rows on which each series was fitted: up to the end of its first part with a count."""
        if len(self.parts) == 1 or self.parts[0].count_observed().all():
            return self.parts[0]
        lengths: NDArray = np.zeros(len(self.parts[0]), dtype=np.int64)
        waiting = np.ones(len(lengths), dtype=bool)
        for part in self.parts:
            lengths += waiting * part.lengths
            waiting &= part.count_observed() == 0
        rows = self.rows()
        return rows.runs(rows.offsets[:-1], lengths)
