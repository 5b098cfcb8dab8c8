from typing import Any

import numpy as np
from numpy.typing import NDArray

def run(
    parameters: NDArray[np.float32],
    priors: NDArray[np.float32],
    states: NDArray[np.float32],
    steps: Any,
    n_slots: int,
    n_harmonics: int,
    reach: int,
    keep: float,
    far: float,
    record: NDArray[np.float32] | None,
    trace: NDArray[np.float32] | None,
    in_place: bool,
    stop: NDArray[np.intc],
) -> None: ...
