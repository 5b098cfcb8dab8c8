"""What estimators and panels ask of an engine, and of the fits that it returns.

Where a method takes both, series ``i`` of the batch continues series ``i`` of the fits, and may be empty.
A series without a fit has one of the flags ``UNFITTED``, and NaN for every result.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._data.encoded import Arrays, Encoded
from zmscd._engines.status import describe_all
from zmscd._util.threads import Threads, split

if TYPE_CHECKING:
    from zmscd._forecast import Forecast

_FEWEST_CHUNK_STEPS = 16_384


class BaseFits(ABC):
    """The models and filter states of many series. ``spec.engine`` names their row of the engines' table."""

    spec: Any
    flags: NDArray[np.int32]

    @classmethod
    @abstractmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self: ...

    @abstractmethod
    def __getitem__(self, series: slice | NDArray) -> Self:
        """Select by ``first:last`` or by an array of positions."""

    @abstractmethod
    def restarted(self) -> Self:
        """Return the same models before their first step, to filter a history again."""

    @abstractmethod
    def without(self, series: NDArray[np.bool_], reason: Flag) -> Self:
        """Take the fit from the marked series, whose only flag becomes ``reason``."""

    @abstractmethod
    def named_columns(self, covariates: Sequence[Any]) -> dict[Any, NDArray]:
        """Return the columns of ``params_``. They end with one for each of the batch's covariates."""

    def under(self, pools: Sequence[Any]) -> Self:
        """Return the same fits under later versions of their pools."""
        return self

    def unused_covariates(self) -> NDArray[np.bool_]:
        """Mark, by series and covariate, those that were left out as constant or collinear."""
        return np.zeros((len(self), 0), dtype=bool)

    def wild_counts(self) -> tuple[NDArray, NDArray]:
        """Return each series' latest count that was left out as wild, or 0, and the steps since."""
        return np.zeros(len(self)), np.zeros(len(self), dtype=np.int64)

    def far_covariates(self, future: Batch) -> NDArray[np.bool_] | None:
        """Mark the future covariates that lie far outside their series' past, if the fits know that."""
        return None

    def __len__(self) -> int:
        return len(self.flags)

    @property
    def status(self) -> NDArray[np.object_]:
        return describe_all(self.flags)


SpecT = TypeVar("SpecT")
FitsT = TypeVar("FitsT", bound=BaseFits)
PoolT = TypeVar("PoolT")
Result = TypeVar("Result")


class Engine(ABC, Generic[SpecT, FitsT]):
    """One way to filter and forecast. To fit, it is a ``SeriesEngine`` or a ``PoolEngine``."""

    chunk_steps = 10_000  # that a thread takes at a time
    brief_steps = 0  # so few that the work need not leave the main thread, which hears Ctrl-C
    errors_move = (
        False  # whether the standard errors come from the filters alone, so that an update renews them
    )
    takes_censored = True
    takes_closed = True  # steps whose exposure is 0; if not, past ones are missing and future ones are 0

    @abstractmethod
    def advance(self, fits: FitsT, batch: Batch, threads: Threads) -> FitsT:
        """Move the filters on over new steps, without estimating anything again."""

    @abstractmethod
    def one_step(self, fits: FitsT, batch: Batch, threads: Threads) -> Forecast:
        """Return the distribution of each count given those before it, of shape (steps of the batch,)."""

    @abstractmethod
    def forecast(self, fits: FitsT, horizon: int, future: Batch, threads: Threads) -> Forecast:
        """Return a forecast, series by horizon. ``future`` has those steps, with NaN for counts."""

    @abstractmethod
    def column_names(self, spec: SpecT, covariates: Sequence[Any]) -> list[Any]:
        """Return the names that ``named_columns`` will have, before any fit. All columns are floats."""

    @abstractmethod
    def title(self, spec: SpecT) -> str:
        """Name the model in one line."""

    @abstractmethod
    def encode(self, fits: FitsT) -> Encoded:
        """Return the fits with their specification, and without the pools."""

    @abstractmethod
    def decode(
        self, meta: dict[str, Any], arrays: Arrays, n_series: int, n_covariates: int, pools: Sequence[Any]
    ) -> FitsT:
        """Undo ``encode``. The kernels trust their input, so whatever they cannot take is a ValueError."""

    def migrated(self, meta: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
        """Restate the ``spec``, the ``pools`` and the arrays that an earlier version of the model saved."""
        return meta, arrays

    def admitted(self, rows: Batch) -> Batch:
        """Return rows that were just read in the form in which they are kept, fitted and scored."""
        if rows.censored is not None:
            self.check_censored()
        return rows if self.takes_closed else rows.closed_as_missing()

    def check_censored(self) -> None:
        if not self.takes_censored:
            raise ValueError(
                "Only AutoZM takes censored counts. This model needs exact ones, so use AutoZM for data with "
                "sold-out steps."
            )

    def log_scores(self, fits: FitsT, batch: Batch, threads: Threads) -> NDArray[np.float64]:
        """Return each count's one-step log probability: of its tail if it is censored, and NaN if missing."""
        counts = np.asarray(batch.counts, dtype=np.float64)
        one_step, y = self.one_step(fits, batch, threads), np.nan_to_num(counts)
        scores = one_step.logpmf(y)
        if (censored := batch.censored_or_false()).any():
            with np.errstate(divide="ignore"):  # a tail too far for a float is at least its first term
                tails = np.maximum(np.log(one_step.sf(np.where(censored, y, 0) - 1)), scores)
            scores = np.where(censored, tails, scores)
        return np.where(np.isnan(counts), np.nan, scores)

    def screened(self, fits: FitsT, batch: Batch) -> FitsT:
        """Take the fit from series whose new counts the engine cannot filter. It precedes their use."""
        return fits

    def components(
        self, fits: FitsT, batch: Batch, covariates: Sequence[Any], threads: Threads
    ) -> dict[Any, NDArray]:
        """Return columns that explain each of the batch's steps."""
        raise ValueError(
            "Only AutoZM splits a series into components. For this model see fitted(), and the smooth() of "
            "one series' estimator."
        )

    def with_errors(self, columns: Sequence[Any]) -> list[Any]:
        """Return those of the ``column_names`` that have standard errors."""
        return list(columns)

    def standard_errors(self, fits: FitsT, batch: Batch, threads: Threads) -> NDArray[np.float64]:
        """Return those of ``with_errors``. The batch is that of the fit."""
        raise NotImplementedError

    def uncertain_forecast(
        self, fits: FitsT, training: Batch, history: Batch, horizon: int, future: Batch, threads: Threads
    ) -> Forecast:
        """Allow for the error of the estimates. ``history`` has the steps of the fit and all later ones."""
        return self.forecast(fits, horizon, future, threads)

    def map_chunks(
        self, work: Callable[[slice, Batch], Result], batch: Batch, threads: Threads
    ) -> list[Result]:
        """Call ``work(series, chunk)`` on the threads, for runs of the batch's series as float64."""
        if len(batch) == 1 and len(batch.counts) <= self.brief_steps:
            return [work(slice(0, 1), batch.chunk(0, 1))]
        # A chunk's covariates are copied several times over, so with many it gets fewer steps.
        steps = min(max(self.chunk_steps // (1 + batch.n_covariates), _FEWEST_CHUNK_STEPS), self.chunk_steps)
        return threads.map(
            lambda first, last: work(slice(first, last), batch.chunk(first, last)),
            split(batch.offsets, steps),
            brief=len(batch.counts) <= self.brief_steps,
        )


class SeriesEngine(Engine[SpecT, FitsT]):
    """An engine that fits each series by itself."""

    @abstractmethod
    def fit(self, spec: SpecT, batch: Batch, threads: Threads) -> FitsT: ...


class PoolEngine(Engine[SpecT, FitsT], Generic[SpecT, FitsT, PoolT]):
    """An engine that learns a pool from a sample of a panel, and then conditions every series on it."""

    @abstractmethod
    def sample(self, spec: SpecT, batch: Batch, keys: NDArray[np.uint64]) -> NDArray[np.int64]:
        """Return the positions of the series to learn from: the usable ones with the smallest keys.

        The batch has no covariates. The keys are hashes of the ids. Dask samples each partition and then
        samples the samples, which must give what one sample of the whole would.
        """

    @abstractmethod
    def estimate(self, spec: SpecT, sample: Batch, keys: NDArray[np.uint64], threads: Threads) -> PoolT:
        """Return the pool. The sample may be empty; ``keys`` are the hashes of its ids."""

    @abstractmethod
    def condition(
        self, spec: SpecT, pools: Sequence[PoolT], members: NDArray[np.int64], batch: Batch, threads: Threads
    ) -> FitsT:
        """Fit series ``i`` under ``pools[members[i]]``. One without steps gets the pool's prior.

        A panel only ever appends to its pools, so a position keeps its meaning.
        """

    @abstractmethod
    def encode_pools(self, pools: Sequence[PoolT]) -> Encoded: ...

    @abstractmethod
    def decode_pools(self, meta: dict[str, Any], arrays: Arrays, n_covariates: int) -> Sequence[PoolT]:
        """Undo ``encode_pools``, with the checks of ``decode``."""

    def followed(self, pool: PoolT) -> NDArray[np.uint64]:
        """Return the keys of the series whose new rows move the pool on."""
        return np.empty(0, dtype=np.uint64)

    def advance_pool(self, pool: PoolT, rows: Batch, keys: NDArray[np.uint64]) -> PoolT:
        """Take in the new rows of some ``followed`` series. It precedes all work on any series' new rows."""
        return pool

    def describe(self, fits: FitsT, pool: PoolT, covariates: Sequence[Any]) -> list[str]:
        """Return paragraphs that say in words what the pool of these series has learnt."""
        return []

    def shared_effects(self, fits: FitsT, names: Any) -> tuple[Any, str] | None:
        """Return a frame of the coefficients that one fitted series shares with its pool, and a note on it.

        ``names`` are those of ``named_columns``. None says that the series share no coefficient.
        """
        return None
