from numpy.random import Generator
from numpy.typing import NDArray

def draw_intensities(
    generator: Generator,
    process: int,
    parameters: NDArray,
    switches: NDArray,
    rows: NDArray,
    first: NDArray,
    paths: NDArray,
) -> None: ...
def draw_counts(
    generator: Generator, family: int, parameters: NDArray, rows: NDArray, paths: NDArray
) -> None: ...
