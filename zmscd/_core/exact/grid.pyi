from typing import Any

from numpy.typing import NDArray

_Laws = tuple[NDArray, NDArray, NDArray]

class Grid:
    def __init__(
        self,
        process: int,
        c: int,
        accuracy: float,
        rows: Any,
        series: NDArray,
        counts: NDArray,
        offsets: NDArray,
        log_exposure: NDArray | None,
        covariates: NDArray | None,
        stop: NDArray,
    ) -> None: ...
    def fit(self, held: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray, _Laws]: ...
    def run(
        self, step_offsets: NDArray | None = None, grades: NDArray | None = None
    ) -> tuple[NDArray, NDArray, NDArray, _Laws]: ...
    def score(self, wanted: NDArray, grade: int) -> tuple[NDArray, NDArray]: ...
    def information(self, wanted: NDArray) -> NDArray: ...
    def trace(self, smooth: bool, least_grade: int) -> tuple[NDArray, NDArray, NDArray]: ...
    def look_ahead(
        self, largest_scale: NDArray, transitions: bool, least_grade: int
    ) -> tuple[NDArray, NDArray, NDArray, NDArray]: ...
