from typing import Any

from numpy.typing import NDArray

def propagate(
    mu: NDArray,
    sigma2: NDArray,
    rho: NDArray,
    last_mean: NDArray,
    last_variance: NDArray,
    scale: NDArray,
    mean: NDArray,
    variance: NDArray,
) -> None: ...
def gamma_cells(
    omega: NDArray,
    a: NDArray,
    c: int,
    mean: NDArray,
    variance: NDArray,
    query: int,
    asked: NDArray,
    out: NDArray,
    stop: NDArray,
) -> None: ...
def gamma_totals(
    omega: NDArray,
    a: NDArray,
    c: int,
    mean: NDArray,
    variance: NDArray,
    r: NDArray,
    table: Any,
    query: int,
    asked: NDArray,
    out: NDArray,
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
    c: int,
    horizon: int,
    scale: NDArray | None,
    query: int,
    asked: NDArray,
    out: NDArray,
    stop: NDArray,
) -> None: ...
def chain_totals(
    chains: Any,
    c: int,
    horizon: int,
    scale: NDArray | None,
    query: int,
    asked: NDArray,
    out: NDArray,
    stop: NDArray,
) -> None: ...
