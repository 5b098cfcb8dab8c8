from numpy.typing import NDArray

def sandwich(
    process: int,
    family: int,
    width: int,
    parameters: NDArray,
    counts: NDArray,
    offsets: NDArray,
    log_exposure: NDArray | None,
    covariates: NDArray | None,
    stop: NDArray,
) -> NDArray: ...
