"""The flags ``--groups``, ``--by`` and ``--with-groups``."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from zmscd._files.groups import split_grouping
from zmscd._fitted.state import PanelState
from zmscd._frames import Layout, Table
from zmscd._frames.attributes import Grouping, check_by
from zmscd._frames.labelling import add_attributes
from zmscd._util.names import find_name


def declared(args: Namespace) -> list[list[str]]:
    """Return the words of each grouping to fit. ``--by`` alone declares its own."""
    words, by = getattr(args, "groups", None), getattr(args, "by", None)
    return [[word] for word in words] if words else [by] if by else []


def are_as_saved(args: Namespace, layout: Layout) -> bool:
    typed = [[], *(_columns([word], layout) for word in args.groups)]
    return set(map(frozenset, typed)) == set(map(frozenset, layout.groupings or ()))


def chosen(args: Namespace, layout: Layout) -> Grouping | None:
    """Check the flags that shape a result against the model, and return the columns of ``--by``."""
    by = getattr(args, "by", None)
    if getattr(args, "with_groups", None):
        if by:
            raise ValueError("--with-groups labels the rows of series, and --by gives rows of groups")
        if not layout.attributes:
            raise ValueError("--with-groups needs a model that is fitted with columns as its --groups")
    return by and check_by(_columns(by, layout), layout)


def labeller(args: Namespace, series: PanelState | Table) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """Return what adds the groups' columns, if they are wanted, to a result with the standard names."""
    if not args.with_groups:
        return lambda frame: frame
    layout = series.layout
    if len(layout.id_columns) == 1:
        layout = replace(layout, id=Layout().id)
    return partial(add_attributes, layout=layout, ids=series.ids, attributes=series.attributes)


def _columns(words: list[str], layout: Layout) -> list[Any]:
    known = layout.attributes
    found = ((name, find_name(known, name)) for name in split_grouping(words, list(map(str, known))))
    return [name if own is None else own for name, own in found]
