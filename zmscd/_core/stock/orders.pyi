from numpy.typing import NDArray

def from_totals(
    policies: NDArray,
    positions: NDArray,
    offsets: NDArray,
    steps: NDArray,
    means: NDArray,
    knots: NDArray,
    cdf: NDArray,
    lengths: NDArray,
    whole: bool,
    out: NDArray,
) -> None: ...
def from_paths(
    policies: NDArray,
    on_hand: NDArray,
    due: NDArray,
    demand: NDArray,
    weights: NDArray,
    lost_sales: bool,
    out: NDArray,
) -> bool: ...
