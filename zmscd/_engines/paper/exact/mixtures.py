"""The exact filter's view of series: rows of parameters, each with the weights of its intensity so far."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core import tuned
from zmscd._data.batch import Batch, ragged_positions, running_total
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.spec import Spec
from zmscd._engines.paper.states import States
from zmscd._util.threads import stop_signal

if TYPE_CHECKING:
    from zmscd._core.exact.grid import ExactFilter
    from zmscd._engines.paper.fits import Fits

# The parts of a row's header in a state. Saved models hold them, so they never move.
_BASE, _SWITCHES, _LOG_WEIGHT, _N_NODES, _HEADER = slice(0, 6), slice(6, 8), 8, 9, 10


class Mixtures(NamedTuple):
    """Series ``i`` is a mixture of the rows ``offsets[i]:offsets[i + 1]``: one if it was fitted alone.

    Row ``r`` has the nodes and weights ``node_offsets[r]:node_offsets[r + 1]`` of u at its last
    step, and none before its first.
    """

    offsets: NDArray[np.int64]
    parameters: NDArray[np.float64]
    switches: NDArray[np.float64]
    log_weight: NDArray[np.float64]
    node_offsets: NDArray[np.int64]
    nodes: NDArray[np.float64]
    weights: NDArray[np.float64]

    @classmethod
    def unstarted(
        cls,
        rows_per_series: NDArray,
        parameters: NDArray,
        switches: NDArray | None = None,
        log_weight: NDArray | None = None,
    ) -> Mixtures:
        n = len(parameters)
        return cls(
            running_total(rows_per_series),
            np.ascontiguousarray(parameters, dtype=np.float64),
            np.zeros((n, 2)) if switches is None else np.ascontiguousarray(switches),
            np.zeros(n) if log_weight is None else log_weight,
            np.zeros(n + 1, dtype=np.int64),
            np.empty(0),
            np.empty(0),
        )

    @property
    def series(self) -> NDArray[np.int64]:
        """Each row's series."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def part(self, first: int, last: int) -> Mixtures:
        """Return series ``first`` to ``last - 1`` of rows that have not started."""
        rows = slice(self.offsets[first], self.offsets[last])
        sizes = np.diff(self.offsets[first : last + 1])
        return Mixtures.unstarted(sizes, self.parameters[rows], self.switches[rows], self.log_weight[rows])

    def with_weights(self, kept: tuple[NDArray, NDArray, NDArray]) -> Mixtures:
        return self._replace(node_offsets=kept[0], nodes=kept[1], weights=kept[2])

    def mix(self, loglik: NDArray) -> tuple[Mixtures, NDArray[np.float64]]:
        """Weigh each row by a likelihood. Also return each series' log-likelihood, NaN if it has no rows."""
        series, n_series = self.series, len(self.offsets) - 1
        joint = self.log_weight + np.maximum(loglik, -1e300)
        total = log_sum_by(series, joint, n_series)
        log_weight = np.minimum(joint - total[series], 0)
        return self._replace(log_weight=log_weight), np.where(total < -1e299, -np.inf, total)

    def pack(self) -> States:
        """A series' state is its number of rows, their headers, and then a node and its weight in turn."""
        n_rows = np.diff(self.offsets)
        n_nodes = np.diff(self.node_offsets[self.offsets])
        offsets = running_total(np.where(n_rows > 0, 1 + _HEADER * n_rows + 2 * n_nodes, 0))
        values = np.empty(offsets[-1])
        values[offsets[:-1][n_rows > 0]] = n_rows[n_rows > 0]
        headers = [Blocks(self.parameters).base, self.switches, self.log_weight, np.diff(self.node_offsets)]
        header_places, pair_places = _places(offsets, n_rows)
        values[header_places] = np.column_stack(headers).ravel()
        values[pair_places] = np.column_stack([self.nodes, self.weights]).ravel()
        return States(values, offsets)

    @classmethod
    def unpack(cls, states: States, coefficients: NDArray) -> Mixtures:
        """Undo ``pack``; a ValueError says that the states were not made by it."""
        lengths = np.diff(states.offsets)
        counts = np.zeros(len(lengths))
        counts[lengths > 0] = states.values[states.offsets[:-1][lengths > 0]]
        if not np.all((lengths == 0) | ((counts >= 1) & (_HEADER * counts < lengths))):
            raise ValueError("a filter's state has a wrong number of rows")
        n_rows = counts.astype(np.int64)
        header_places, pair_places = _places(states.offsets, n_rows)
        headers, pairs = states.values[header_places].reshape(-1, _HEADER), states.values[pair_places]
        sizes = headers[:, _N_NODES]
        if not np.all((sizes >= 0) & (sizes == np.floor(sizes))) or 2 * sizes.sum() != len(pairs):
            raise ValueError("a filter's state has a wrong number of nodes")
        return cls(
            running_total(n_rows),
            np.hstack([headers[:, _BASE], np.repeat(coefficients, n_rows, axis=0)]),
            headers[:, _SWITCHES].copy(),
            headers[:, _LOG_WEIGHT],
            running_total(sizes),
            pairs[0::2].copy(),
            pairs[1::2].copy(),
        )

    def grid(
        self,
        spec: Spec,
        chunk: Batch,
        log_exposure: NDArray | None = None,
        covariates: NDArray | None = None,
        *,
        omega: NDArray | None = None,
        zero_covariates: NDArray | None = None,
    ) -> ExactFilter:
        """Return the kernel for these rows on a chunk of their series, with log s = log exposure + xγ.

        ω is each row's own, unless ``omega`` gives each step's or it is the logistic of zδ.
        """
        steps = chunk.counts, chunk.offsets, log_exposure, covariates, omega, zero_covariates
        model = spec.process, spec.family_code, spec.accuracy
        return tuned("grid").ExactFilter(*model, self, *steps, stop_signal())

    def filter_of(self, fits: Fits, chunk: Batch) -> ExactFilter:
        """Return the kernel for these rows with the scale and ω that the fits give each step of the chunk."""
        return self.grid(fits.spec, chunk, fits.log_scale(chunk), omega=fits.omega(chunk))


def log_sum_by(groups: NDArray, values: NDArray, n_groups: int) -> NDArray[np.float64]:
    """Return log Σ exp(values) for each group, NaN for an empty one."""
    peak = np.full(n_groups, -np.inf)
    np.maximum.at(peak, groups, values)
    with np.errstate(invalid="ignore", divide="ignore"):
        total = peak + np.log(np.bincount(groups, np.exp(values - peak[groups]), n_groups))
    return np.where(
        np.bincount(groups, minlength=n_groups) > 0, np.where(peak > -np.inf, total, peak), np.nan
    )


def _places(offsets: NDArray, n_rows: NDArray) -> tuple[NDArray, NDArray]:
    headers = offsets[:-1] + (n_rows > 0)
    pairs = headers + _HEADER * n_rows
    return ragged_positions(headers, pairs - headers)[0], ragged_positions(pairs, offsets[1:] - pairs)[0]
