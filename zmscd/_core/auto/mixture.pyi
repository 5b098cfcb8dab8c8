from typing import Any

import numpy as np
from numpy.typing import NDArray

_Mixtures = tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]

def cells(outlook: Any) -> _Mixtures: ...
def totals(outlook: Any, stop: NDArray[np.intc]) -> _Mixtures: ...
def paths(outlook: Any, generator: np.random.Generator, size: int) -> NDArray[np.float64]: ...
