"""The engines of the paper's model, whose fits are rows of its parameters. Pooling builds on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._data.batch import Batch
from zmscd._data.encoded import Arrays, Encoded
from zmscd._engines.paper import encoding, safeguards
from zmscd._engines.paper.blocks import Blocks
from zmscd._engines.paper.ef import method as ef
from zmscd._engines.paper.exact import method as ml
from zmscd._engines.paper.exact.filtering import screen
from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.misfit import CHECKS, checked_against_counts
from zmscd._engines.paper.spec import Spec
from zmscd._engines.protocol import Engine, Result, SeriesEngine
from zmscd._forecast import Forecast
from zmscd._util.threads import Threads


class Parametric(Engine[Spec, Fits]):
    """``method`` is the module that drives the filter's kernels on one chunk."""

    method: ModuleType = ml
    fitted_by: str
    takes_censored = takes_closed = False

    def __init__(self) -> None:
        self.chunk_steps, self.brief_steps = self.method.CHUNK_STEPS, self.method.BRIEF_STEPS

    def over_chunks(
        self, work: Callable[[Fits, Batch], Result], fits: Fits, batch: Batch, threads: Threads
    ) -> list[Result]:
        return self.map_chunks(
            lambda series, chunk: work(fits if len(chunk) == len(fits) else fits[series], chunk),
            batch,
            threads,
        )

    def advance(self, fits: Fits, batch: Batch, threads: Threads) -> Fits:
        return fits.concatenate(self.over_chunks(self.method.advance, fits, batch, threads))

    def log_scores(self, fits: Fits, batch: Batch, threads: Threads) -> NDArray[np.float64]:
        return np.concatenate(self.over_chunks(self.method.log_scores, fits, batch, threads))

    def one_step(self, fits: Fits, batch: Batch, threads: Threads) -> Forecast:
        return self.method.one_step(fits, batch.chunk(0, len(batch)), threads)

    def forecast(self, fits: Fits, horizon: int, future: Batch | None, threads: Threads) -> Forecast:
        scale, omega = (None, None) if future is None else (fits.scale(future), fits.omega(future))
        varying = () if omega is None else (omega.reshape(len(fits), horizon),)
        scale = None if scale is None else scale.reshape(len(fits), horizon)
        return self.method.forecast(fits, horizon, scale, threads, *varying)

    def standard_errors(self, fits: Fits, batch: Batch, threads: Threads) -> NDArray[np.float64]:
        from zmscd._engines.paper.inference import standard_errors  # inference builds on the engines

        return standard_errors(fits, batch, threads)

    def uncertain_forecast(
        self, fits: Fits, training: Batch, history: Batch, horizon: int, future: Batch, threads: Threads
    ) -> Forecast:
        from zmscd._engines.paper.inference import uncertainty

        return uncertainty.forecast(fits, training, history, horizon, future, threads)

    def screened(self, fits: Fits, batch: Batch) -> Fits:
        return fits.without(screen(batch) != 0, Flag.TOO_LARGE) if self.method is ml else fits

    def column_names(self, spec: Spec, covariates: Sequence[Any]) -> list[Any]:
        nothing = Blocks.filled(np.nan, 0, len(covariates), len(spec.zero_columns))
        return list(Fits.known(spec, nothing.values).named_columns(covariates))

    def title(self, spec: Spec) -> str:
        return f"{spec.title}, {self.fitted_by}"

    def encode(self, fits: Fits) -> Encoded:
        return encoding.encode(fits)

    def decode(
        self, meta: dict[str, Any], arrays: Arrays, n_series: int, n_covariates: int, pools: Sequence[Any]
    ) -> Fits:
        fits = encoding.decode(meta, arrays, n_series, n_covariates)
        self.method.check_states(fits)
        return fits


class Unpooled(Parametric, SeriesEngine[Spec, Fits]):
    """A series that is fitted alone needs the rules against wild or stale forecasts."""

    def fit(self, spec: Spec, batch: Batch, threads: Threads) -> Fits:
        def fit_chunk(series: slice, chunk: Batch) -> tuple[Fits, NDArray[np.bool_]]:
            fits, suspect = safeguards.fit(self.method, spec, chunk, _held(spec, chunk))
            return checked_against_counts(fits, chunk, season_length), suspect

        season_length = _season_length(spec, batch)
        parts, marks = zip(*self.map_chunks(fit_chunk, batch, threads), strict=True)
        fits, (series,) = Fits.concatenate(parts), np.concatenate(marks).nonzero()
        if len(series):  # few as a rule, so they are judged together and not chunk by chunk
            judge = partial(safeguards.has_stopped, self.method)
            series = series[
                np.concatenate(self.over_chunks(judge, fits[series], batch.take(series), threads))
            ]
            # That a series has ended says more than the checks that it fails for that reason.
            fits.flags[series] = fits.flags[series] & ~np.bitwise_or.reduce(CHECKS) | int(Flag.DISCONTINUED)
        return fits

    def advance(self, fits: Fits, batch: Batch, threads: Threads) -> Fits:
        return Fits.concatenate(
            self.over_chunks(partial(safeguards.advance, self.method), fits, batch, threads)
        )

    def forecast(self, fits: Fits, horizon: int, future: Batch | None, threads: Threads) -> Forecast:
        return super().forecast(safeguards.for_forecast(fits), horizon, future, threads)

    def solve(self, spec: Spec, batch: Batch, threads: Threads, held: NDArray | None = None) -> Fits:
        """Fit without rules or checks. ``held`` has each series' base block, and maybe its coefficients."""
        rows = _held(spec, batch, held)
        parts = self.map_chunks(
            lambda series, chunk: self.method.fit(spec, chunk, rows[series]), batch, threads
        )
        return Fits.concatenate(parts)


class EstimatingFunctions(Unpooled):
    method, fitted_by = ef, "fitted by estimating functions"


class MaximumLikelihood(Unpooled):
    fitted_by = "fitted by maximum likelihood"


def _held(spec: Spec, batch: Batch, held: NDArray | None = None) -> NDArray[np.float64]:
    """Return a row for each series: the specification's, with ``held`` in place of its first columns."""
    row = spec.held_row(batch.n_covariates) if spec.held_coefficients else spec.held
    if held is not None:
        rows = np.broadcast_to(held, (len(batch), held.shape[-1]))
        return np.hstack([rows, np.tile(row[held.shape[-1] :], (len(batch), 1))])
    return row[None].repeat(len(batch), axis=0)


def _season_length(spec: Spec, batch: Batch) -> float | None:
    return spec.season_length or (None if batch.calendar is None else batch.calendar.season_length)
