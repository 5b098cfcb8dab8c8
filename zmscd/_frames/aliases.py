"""An index of parameter names in which a parameter can also be looked up by a second name."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

import pandas as pd


def aliased_index(names: list[Any], aliases: Mapping[str, str]) -> pd.Index:
    """Return the names as an index in which each alias finds its name."""
    if not aliases:
        return pd.Index(names, tupleize_cols=False)
    index = pd.Index(names, dtype=object, tupleize_cols=False)
    # pandas copies an index by its class alone, so the aliases belong to the class.
    index.__class__ = _class_for(tuple(aliases.items()))
    return index


class _AliasedIndex(pd.Index):
    _aliases: ClassVar[dict[str, str]]

    def _resolve(self, key: Any) -> Any:
        return self._aliases.get(key, key) if isinstance(key, str) and not super().__contains__(key) else key

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._resolve(key))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._resolve(key))

    def get_indexer(self, target: Any, *args: Any, **options: Any) -> Any:
        return super().get_indexer([self._resolve(key) for key in target], *args, **options)

    def __reduce__(self) -> tuple:
        return pd.Index, (self.to_numpy(), object, False, self.name, False)


@cache
def _class_for(aliases: tuple[tuple[str, str], ...]) -> type[_AliasedIndex]:
    return type("Index", (_AliasedIndex,), {"_aliases": dict(aliases)})
