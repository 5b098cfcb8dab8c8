from numpy.typing import NDArray

def start_row(shape: dict[str, int], zeros: NDArray, period: float) -> None: ...
def follow(
    shape: dict[str, int],
    rows: NDArray,
    offsets: NDArray,
    counts: NDArray,
    exposure: NDArray | None,
    covariates: NDArray | None,
    censored: NDArray | None,
    slots: NDArray | None,
    first_slots: NDArray | None,
    shares: NDArray | None = None,
    verdicts: NDArray | None = None,
    rate: float = 0,
    hindsight: bool = False,
    other_period: float = 0,
) -> None: ...
