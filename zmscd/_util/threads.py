"""Run a kernel over chunks of series on a pool of threads."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Integral
from queue import Empty, SimpleQueue
from threading import Thread, local
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Result = TypeVar("Result")
_this_thread = local()
_QUIET_SECONDS = 1.0  # before a progress bar appears
_FEWEST_ROWS = 1 << 20  # of a frame, below which starting threads costs more than it saves
_NEVER = np.zeros(1, dtype=np.intc)


def stop_signal() -> NDArray[np.intc]:
    """Return the cell that turns 1 on Ctrl-C. A kernel that can run for long polls it and returns early."""
    return getattr(_this_thread, "stop", _NEVER)


def split(offsets: NDArray, steps: int) -> NDArray[np.int64]:
    """Return the edges of runs of series with at most about ``steps`` steps, counting 16 more a series.

    The runs are equal and even in number, so that threads finish together.
    """
    n_series = len(offsets) - 1
    if offsets[-1] - offsets[0] + 16 * n_series <= steps:
        return np.array([0, n_series])
    work = offsets - offsets[0] + 16 * np.arange(n_series + 1)
    n_runs = 2 * -(-work[-1] // (2 * steps))
    return np.unique(np.searchsorted(work, np.linspace(0, work[-1], n_runs + 1)))


@dataclass(frozen=True)
class Threads:
    """``n_jobs`` counts threads as in scikit-learn. ``progress=None`` shows a bar on a terminal only."""

    n_jobs: int | None = 1
    progress: bool | None = False

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be a positive or negative integer or None, not {self.n_jobs!r}.")

    @property
    def count(self) -> int:
        if self.n_jobs is None or self.n_jobs > 0:
            return self.n_jobs or 1
        from joblib import cpu_count  # it heeds affinity, a container's quota and LOKY_MAX_CPU_COUNT

        return max(1, cpu_count() + 1 + self.n_jobs)

    def map(self, work: Callable[[int, int], Result], edges: NDArray, *, brief: bool = False) -> list[Result]:
        """Call ``work(first, last)`` for each run of series, and return the results in order.

        Python hears Ctrl-C on the main thread alone, so only ``brief`` work stays on it.
        """
        runs = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
        if hasattr(_this_thread, "stop") or (brief and len(runs) <= 1):
            return [work(*run) for run in runs]
        # Not an executor: Ctrl-C can leave one of its futures locked, and its threads then never end.
        stop, waiting = np.zeros(1, dtype=np.intc), deque(enumerate(runs))
        finished: SimpleQueue[tuple[int, Any, BaseException | None]] = SimpleQueue()
        workers = [
            Thread(target=_serve, args=(work, waiting, finished, stop))
            for _ in range(min(self.count, len(runs)) if len(runs) > 1 else 1)
        ]
        results: dict[int, Result] = {}
        try:
            for worker in workers:
                worker.start()
            with self.bar(int(edges[-1] - edges[0])) as show:
                while len(results) < len(runs):
                    try:
                        place, results[place], error = finished.get(timeout=0.2)
                    except Empty:
                        show(0)
                        continue
                    if error is not None:
                        raise error
                    show(runs[place][1] - runs[place][0])
            return [results[place] for place in range(len(runs))]
        finally:
            stop[0] = 1
            for worker in filter(Thread.is_alive, workers):
                worker.join()

    @contextmanager
    def bar(self, total: int, task: str = "Working on one series") -> Iterator[Callable[[int], object]]:
        """Yield a function that takes the number of series just done. Quick work never loads tqdm."""
        start, done, bar = time.monotonic(), 0, None

        def show(more: int) -> None:
            nonlocal done, bar
            done += more
            if bar is not None:
                bar.update(more)
            elif self.progress is not False and time.monotonic() - start >= _QUIET_SECONDS:
                bar = stack.enter_context(_new_bar(total, done, task, always=bool(self.progress)))

        with ExitStack() as stack:
            yield show


ONE_THREAD = Threads()


def interruptibly(work: Callable[..., Result], *arguments: Any) -> Result:
    """Run ``work`` off the main thread, which stays free to hear Ctrl-C."""
    return Threads(progress=None).map(lambda first, last: work(*arguments), np.array([0, 1]))[0]


def in_parts(work: Callable[[int, int], Result], n_items: int, n_rows: int, threads: Threads) -> list[Result]:
    """Call ``work(first, last)`` on equal shares of items, rows or series, that span ``n_rows`` in all."""
    n_parts = min(threads.count, n_items) if n_rows > _FEWEST_ROWS else 1
    if n_parts == 1:
        return [work(0, n_items)]
    return Threads(n_parts).map(work, np.arange(n_parts + 1) * n_items // n_parts)


def _new_bar(total: int, done: int, task: str, always: bool) -> Any:
    from tqdm import tqdm

    # One series has no parts to count, so only the clock moves.
    options = {"bar_format": task + " [{elapsed}]"} if total == 1 else {"unit": " series"}
    return tqdm(
        total=total, initial=done, miniters=0, leave=False, disable=False if always else None, **options
    )


def _serve(work: Callable[[int, int], Any], waiting: deque, finished: SimpleQueue, stop: NDArray) -> None:
    _this_thread.stop = stop
    while not stop[0]:
        try:
            place, run = waiting.popleft()
        except IndexError:
            return
        try:
            finished.put((place, work(*run), None))
        except BaseException as error:
            finished.put((place, None, error))
