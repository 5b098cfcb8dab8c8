"""What a panel asks of a back end. A partition holds whole series, and an empty one is None."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol

from zmscd._frames import Layout

Parts = Any  # a value for each partition, in the back end's own form, which may be lazy
Shared = Any  # likewise one value for all partitions; a plain None is one too


class Backend(Protocol):
    """An instance also knows the frame that it has split: its partitions and its columns' pandas dtypes."""

    name: ClassVar[str]
    in_process: ClassVar[bool]  # there is one partition, and Parts and Shared are the values themselves
    is_lazy: ClassVar[bool]  # a fit or an update waits until one of its results is computed

    @property
    def dtypes(self) -> Mapping[Any, Any]: ...

    def split(self, data: Any, layout: Layout, columns: list[tuple[str, Any]]) -> tuple[Backend, Parts]:
        """Return the back end of ``data``, and pandas frames of its ids, times and these (part, name).

        An id is always in the same partition. Rows keep their order, and their numbers as the index.
        """

    def with_levels(self, layout: Layout) -> Layout:
        """Add the levels that the covariates have in the whole frame."""

    def widened(self, later: Backend, columns: Sequence[Any]) -> Backend:
        """Let the types of these columns hold the values of a later frame too."""

    def map(self, work: Callable[..., Any], *parts: Parts, **shared: Shared) -> Parts:
        """Call ``work`` in each partition. Where all ``parts`` are None, so is the result."""

    def reduce(self, join: Callable[..., Any], parts: Parts) -> Shared:
        """Call ``join`` on any number of values but None, and on its results, until one is left or none."""

    def apply(self, work: Callable[..., Any], *shared: Shared) -> Shared: ...

    def broadcast(self, value: Any) -> Shared: ...

    def as_parts(self, shared: Shared) -> Parts:
        """Return the value as that of a single partition."""

    def compute(self, *shared: Shared) -> tuple[Any, ...]: ...

    def collect(self, parts: Parts) -> list[Any]:
        """Bring the values that are not None here."""

    def persist(self, values: Any) -> Any:
        """Compute Parts, or a list of Parts and Shared, and keep them where they are."""

    def warn(self, warning: Shared, parts: Parts) -> Parts:
        """Return ``parts``, and give the warning, unless it is None, once when they are computed."""

    def frame(self, parts: Parts, types: Callable[[], Mapping[Any, Any]], by_id: bool = False) -> Any:
        """Return the partitions' frames as one for the user. With ``by_id`` the ids are their index.

        ``types`` gives the columns' dtypes, in which categories may be None for unknown. It can take time,
        so it is not for a back end that has the frames already.
        """
