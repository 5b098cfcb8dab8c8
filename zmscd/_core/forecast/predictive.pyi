from typing import Any

from numpy.typing import NDArray

class MatchedSeries:
    def __init__(
        self,
        process: int,
        family: int,
        parameters: NDArray,
        rows: NDArray,
        states: NDArray,
        horizon: int,
        scale: NDArray | None,
    ) -> None: ...
    def cells(self, query: int, asked: NDArray, out: NDArray, stop: NDArray) -> None: ...
    def totals(self, table: Any, query: int, asked: NDArray, out: NDArray, stop: NDArray) -> None: ...
    def paths(self, table: Any, paths: NDArray) -> None: ...

def stationary_spread(process: int, parameters: NDArray, out: NDArray) -> None: ...
def match_filter(
    process: int,
    family: int,
    poisson: bool,
    parameters: NDArray,
    shift: NDArray,
    counts: NDArray,
    offsets: NDArray,
    covariates: NDArray | None,
    exposure: NDArray | None,
    states: NDArray,
    record: NDArray | None,
    stop: NDArray,
) -> None: ...
def mixture_cells(
    offsets: NDArray,
    components: NDArray,
    zero: NDArray,
    query: int,
    asked: NDArray,
    out: NDArray,
    stop: NDArray,
) -> None: ...
def chain_cells(
    chains: Any,
    family: int,
    horizon: int,
    scale: NDArray | None,
    omega: NDArray | None,
    query: int,
    asked: NDArray,
    out: NDArray,
    stop: NDArray,
) -> None: ...
def chain_totals(
    chains: Any,
    family: int,
    horizon: int,
    scale: NDArray | None,
    omega: NDArray | None,
    query: int,
    asked: NDArray,
    out: NDArray,
    stop: NDArray,
) -> None: ...
