"""The back end of this process: one partition, whose work is done at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from zmscd._engines.warnings import warn
from zmscd._frames import Layout


class Local:
    name: ClassVar[str] = "local"
    in_process: ClassVar[bool] = True
    is_lazy: ClassVar[bool] = False
    dtypes: ClassVar[dict[Any, Any]] = {}

    def split(self, data: Any, layout: Layout, columns: Any) -> tuple[Local, Any]:
        return self, data

    def with_levels(self, layout: Layout) -> Layout:
        return layout

    def widened(self, later: Any, columns: Any) -> Local:
        return self

    def map(self, work: Callable[..., Any], *parts: Any, **shared: Any) -> Any:
        return None if all(part is None for part in parts) else work(*parts, **shared)

    def reduce(self, join: Callable[..., Any], parts: Any) -> Any:
        return parts

    def apply(self, work: Callable[..., Any], *shared: Any) -> Any:
        return work(*shared)

    def broadcast(self, value: Any) -> Any:
        return value

    def as_parts(self, shared: Any) -> Any:
        return shared

    def compute(self, *shared: Any) -> tuple[Any, ...]:
        return shared

    def collect(self, parts: Any) -> list[Any]:
        return [] if parts is None else [parts]

    def persist(self, values: Any) -> Any:
        return values

    def warn(self, warning: Warning | None, parts: Any) -> Any:
        if warning:
            warn(str(warning), type(warning))
        return parts

    def frame(self, parts: Any, types: Any, by_id: bool = False) -> Any:
        return parts
