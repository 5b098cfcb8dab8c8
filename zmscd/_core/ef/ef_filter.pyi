from numpy.typing import NDArray

def run(
    process: int,
    c: int,
    parameters: NDArray,
    counts: NDArray,
    offsets: NDArray,
    scale: NDArray | None,
    states: NDArray,
    details: NDArray | None,
    stop: NDArray,
) -> None: ...
def intensity_moments(process: int, c: int, parameters: NDArray, states: NDArray, out: NDArray) -> None: ...
