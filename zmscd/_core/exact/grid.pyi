from typing import Any

from numpy.typing import NDArray

_Weights = tuple[NDArray, NDArray, NDArray]

class ExactFilter:
    work: float
    def __init__(
        self,
        process: int,
        family: int,
        accuracy: float,
        mixtures: Any,
        counts: NDArray,
        offsets: NDArray,
        log_exposure: NDArray | None,
        covariates: NDArray | None,
        omega: NDArray | None,
        zero_covariates: NDArray | None,
        stop: NDArray,
    ) -> None: ...
    def fit(self, held: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray, _Weights]: ...
    def run(
        self, step_offsets: NDArray | None = None, grades: NDArray | None = None
    ) -> tuple[NDArray, NDArray, NDArray, _Weights]: ...
    def score(self, wanted: NDArray, grade: int) -> tuple[NDArray, NDArray, NDArray]: ...
    def information(self, wanted: NDArray) -> NDArray: ...
    def trace(
        self, smooth: bool, least_grade: int, record: NDArray | None = None
    ) -> tuple[NDArray, NDArray, NDArray]: ...
    def look_ahead(
        self, largest_scale: NDArray, transitions: bool, grade: int, deflated_grade: int
    ) -> tuple[NDArray, NDArray, NDArray, NDArray]: ...
