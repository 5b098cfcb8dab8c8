import numpy as np
from numpy.typing import NDArray

def add_up(
    counts: NDArray,
    scales: NDArray,
    offsets: NDArray,
    starts: NDArray,
    groups: NDArray,
    volumes: NDArray,
    sums: NDArray,
) -> None: ...
def add_rows(values: NDArray, groups: NDArray, n_groups: int) -> NDArray[np.float64]: ...
def trade_paths(paths: NDArray, groups: NDArray, lacks: NDArray, pairs: NDArray, order: NDArray) -> None: ...
