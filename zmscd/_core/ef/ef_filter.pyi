from numpy.typing import NDArray

def run(
    process: int,
    family: int,
    parameters: NDArray,
    counts: NDArray,
    offsets: NDArray,
    scale: NDArray | None,
    states: NDArray,
    details: NDArray,
    stop: NDArray,
) -> None: ...
