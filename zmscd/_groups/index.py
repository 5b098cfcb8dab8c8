"""All groups of all groupings, as the rows of one table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import running_total
from zmscd._frames.attributes import Grouping, find_groups
from zmscd._frames.ids import join_ids, locate_ids


@dataclass(frozen=True)
class GroupIndex:
    """The rows are the sorted ``ids`` of one grouping after another. The first row is the whole panel."""

    groupings: tuple[Grouping, ...]
    ids: tuple[pd.Index, ...]

    @classmethod
    def of(cls, groupings: Any, attributes: Any, n_series: int) -> tuple[GroupIndex, NDArray[np.int64]]:
        """Return the groups of these series, and the rows of each series, by grouping."""
        ids, codes = zip(*(find_groups(attributes, each, n_series) for each in groupings), strict=True)
        index = cls(groupings, ids)
        return index, np.column_stack(codes) + index.offsets[:-1]

    @cached_property
    def offsets(self) -> NDArray[np.int64]:
        return running_total(np.array([len(each) for each in self.ids]))

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def rows(self, grouping: int) -> NDArray[np.int64]:
        return np.arange(self.offsets[grouping], self.offsets[grouping + 1])

    def rows_of(self, attributes: Any, n_series: int) -> NDArray[np.int64]:
        """Return the rows of each series, by grouping; −1 for a group that is not here."""
        own, rows = self.of(self.groupings, attributes, n_series)
        return self.locate(own)[rows]

    def locate(self, other: GroupIndex) -> NDArray[np.int64]:
        places = map(_locate, self.ids, other.ids)
        return np.concatenate(
            [np.where(own < 0, -1, own + first) for own, first in zip(places, self.offsets, strict=False)]
        )

    def union(self, other: GroupIndex) -> GroupIndex:
        added = [
            theirs[locate_ids(ours, theirs) < 0] for ours, theirs in zip(self.ids, other.ids, strict=True)
        ]
        ids = (
            join_ids(ours, new)[0] if len(new) else ours for ours, new in zip(self.ids, added, strict=True)
        )
        return GroupIndex(self.groupings, tuple(ids))


def _locate(known: pd.Index, ids: pd.Index) -> NDArray[np.int64]:
    """A new id may leave its group open. That group has no value, and so none of the column's type."""
    if known.equals(ids):
        return np.arange(len(known))
    places, named = np.full(len(ids), -1), ids.get_level_values(0).notna()
    places[named] = locate_ids(known, ids[named])
    return places
