from numpy.typing import NDArray

def standardize(
    counts: NDArray,
    offsets: NDArray,
    log_exposure: NDArray | None,
    covariates: NDArray,
    centred: NDArray,
    held: NDArray,
    shrink: bool,
    strength: float,
    stop: NDArray,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]: ...
def centre_observed(counts: NDArray, offsets: NDArray, values: NDArray, centred: NDArray) -> NDArray: ...
def describe_counts(counts: NDArray, offsets: NDArray, shortest_run: int) -> NDArray: ...
def effect_ranges(
    counts: NDArray,
    offsets: NDArray,
    covariates: NDArray,
    coefficients: NDArray,
    chosen: NDArray,
    stop: NDArray,
) -> NDArray: ...
