import numpy as np
from numpy.typing import NDArray

def run(
    counts: NDArray[np.float64],
    offsets: NDArray[np.int64],
    exposure: NDArray[np.float64] | None,
    covariates: NDArray[np.float32],
    extremes: NDArray[np.float32],
    widest: NDArray[np.float32],
    first_rows: NDArray[np.int64],
    occasions: NDArray[np.int32],
    kinds: NDArray[np.float32],
    memory: NDArray[np.float32],
    n_occasions: int,
    hindsight: bool,
) -> tuple[NDArray[np.uint8], NDArray[np.float32]]: ...
