from numpy.typing import NDArray

def weigh(
    process: int,
    family: int,
    parameters: NDArray,
    pauses: NDArray | None,
    counts: NDArray,
    offsets: NDArray,
    log_scale: NDArray | None,
    omega: NDArray | None,
    season_length: float,
    evidence: NDArray,
) -> None: ...
