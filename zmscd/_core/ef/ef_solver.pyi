from numpy.typing import NDArray

def solve(
    process: int,
    family: int,
    counts: NDArray,
    offsets: NDArray,
    log_exposure: NDArray | None,
    covariates: NDArray | None,
    held: NDArray,
    parameters: NDArray,
    flags: NDArray,
    n_iter: NDArray,
    n_observed: NDArray,
    stop: NDArray,
) -> None: ...
def equations(
    process: int,
    family: int,
    width: int,
    counts: NDArray,
    log_exposure: NDArray | None,
    covariates: NDArray | None,
    theta: NDArray,
    stratified: bool = False,
) -> tuple[NDArray, NDArray]: ...
