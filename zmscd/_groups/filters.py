"""A filter for each group's sum, under classes that are learnt from the sums."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._data.encoded import Arrays, Encoded
from zmscd._engines.auto.engine import Auto
from zmscd._engines.auto.fits import AutoFits
from zmscd._engines.auto.learning import learn_pool_of_sums
from zmscd._engines.auto.pool import Pool
from zmscd._engines.auto.spec import AutoSpec
from zmscd._fitted.state import PanelState
from zmscd._groups.index import GroupIndex
from zmscd._groups.sums import Sums
from zmscd._util.threads import ONE_THREAD, Threads

_SAMPLED_GROUPS = 16  # of each grouping
_PREFIX = "sums_"
_ENGINE = Auto()


@dataclass(frozen=True)
class GroupFilters:
    """``fits`` have a row a group. The steps since are ``waiting``, since later rows may add to them."""

    fits: AutoFits
    waiting: Sums

    @classmethod
    def fit(cls, spec: AutoSpec, threads: Threads, sums: Sums) -> GroupFilters:
        spec, past = spec.without_covariates(), sums.steps()
        pool = learn_pool_of_sums(spec, past.take(_sample(sums)), threads)
        return cls(_started(spec, pool, past, threads), sums.since(sums.last_tick + 1))

    def advance(self, new: Sums, threads: Threads) -> GroupFilters:
        (sums, places, past), fits = self.waiting.followed_by(new), self.fits
        if past is not None:
            fits = AutoFits.concatenate([fits, _started(fits.spec, fits.pools[0], past, threads)])[places]
        steps, waiting = sums.settled()
        return GroupFilters(_ENGINE.advance(fits, steps, threads), waiting)

    @property
    def index(self) -> GroupIndex:
        return self.waiting.index

    @property
    def last_tick(self) -> int:
        return self.waiting.last_tick

    @cached_property
    def present(self) -> AutoFits:
        """The filters after the panel's last step."""
        if not self.waiting.values.size:
            return self.fits
        return _ENGINE.advance(self.fits, self.waiting.steps(), ONE_THREAD)

    def future(self, volumes: NDArray, horizon: int) -> Batch:
        """Return the coming steps of groups with these volumes."""
        counts = np.broadcast_to(np.nan, len(volumes) * horizon)
        return self.waiting.as_series(counts, volumes.repeat(horizon), self.last_tick + 1)

    def encode(self) -> Encoded:
        (spec, arrays), (pools, more) = _ENGINE.encode(self.fits), _ENGINE.encode_pools(self.fits.pools)
        arrays |= more | {"waiting": self.waiting.values}
        return {"spec": spec, "pools": pools}, {_PREFIX + name: array for name, array in arrays.items()}

    @classmethod
    def decode(cls, meta: dict[str, Any], arrays: Arrays, state: PanelState) -> GroupFilters:
        own = {name.removeprefix(_PREFIX): arrays[name] for name in arrays if name.startswith(_PREFIX)}
        meta, arrays = _ENGINE.migrated(meta, own)
        waiting, pools = Sums.decode(arrays, "waiting", state), _ENGINE.decode_pools(meta["pools"], arrays, 0)
        return cls(_ENGINE.decode(meta["spec"], arrays, len(waiting.index), 0, pools), waiting)


def _started(spec: AutoSpec, pool: Pool, past: Batch, threads: Threads) -> AutoFits:
    unstarted = AutoFits.unstarted(spec, [pool], np.zeros(len(past), dtype=np.int64))
    return _ENGINE.filter(unstarted, past, threads, hindsight=True)


def _sample(sums: Sums) -> NDArray[np.int64]:
    """Return groups of all sizes from each grouping."""
    sizes, chosen = sums.values[..., 1].sum(axis=1), []
    for rows in map(sums.index.rows, range(len(sums.index.groupings))):
        rows = rows[sizes[rows] > 0]
        ranks = np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLED_GROUPS)).round().astype(np.int64)
        chosen.append(rows[np.argsort(sizes[rows], kind="stable")[ranks]])
    return np.concatenate(chosen)
