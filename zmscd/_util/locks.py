"""One writer at a time for each path. The system frees the lock of a process that dies, so none is stale."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import re
import threading
import time
from collections.abc import Callable, Iterator

FilePath = str | os.PathLike[str]
WAIT = 600  # seconds
_POLL = 0.05
_LONGEST_NAME = 100  # bytes; the hidden names must fit wherever the file's own does
_CROWDED = 2000  # files in a folder that is worth searching only once in a process
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_NO_WINDOWS_LOCKS = (1, 50)  # ERROR_INVALID_FUNCTION and ERROR_NOT_SUPPORTED, which both become EINVAL
_HIDDEN = re.compile(r"(\.zmscd-.+)\.(lock|tmp)", re.DOTALL)
_held: dict[tuple[int, int, str], bool] = {}  # by process, thread and stem
_crowded: set[str] = set()


def hidden_stem(path: FilePath) -> str:
    """Return the path, without ``.lock`` or ``.tmp``, of the hidden files that a writer of ``path`` uses."""
    folder, name = os.path.split(os.path.realpath(path))
    if len(os.fsencode(name)) > _LONGEST_NAME:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return os.path.join(folder, f".zmscd-{name}")


@contextlib.contextmanager
def locked(path: FilePath, wait: float = WAIT, on_wait: Callable[[], None] | None = None) -> Iterator[bool]:
    """Keep other writers from ``path``, and yield whether its file system can. A thread may nest this."""
    stem, deadline = hidden_stem(path), time.monotonic() + wait
    if (key := (os.getpid(), threading.get_ident(), stem)) in _held:
        yield _held[key]
        return
    if not os.path.isdir(os.path.dirname(stem)):  # filelock would make it
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), os.fspath(path))
    with contextlib.ExitStack() as stack:
        try:
            while not (is_locked := _take(stem, stack)) and time.monotonic() < deadline:
                if on_wait is not None:
                    on_wait()
                on_wait = None
                time.sleep(_POLL)
        except OSError as error:
            if error.errno not in _NO_LOCKS and getattr(error, "winerror", None) not in _NO_WINDOWS_LOCKS:
                culprit = f"{stem}.lock" if os.path.lexists(f"{stem}.lock") else os.fspath(path)
                raise OSError(error.errno, error.strerror, culprit) from None
            is_locked = False
            _remove(f"{stem}.lock")
        else:
            if not is_locked:
                raise TimeoutError(f"another run is still writing {os.fspath(path)} after {wait:g} seconds")
        stack.callback(_held.pop, key, None)
        _held[key] = is_locked
        yield is_locked


def sweep(folder: str) -> None:
    """Remove the hidden files of writers that were killed. A live writer holds its lock."""
    with contextlib.suppress(OSError):
        names = [] if folder in _crowded else os.listdir(folder)
        if len(names) > _CROWDED:
            _crowded.add(folder)
        stems = {os.path.join(folder, found[1]) for found in map(_HIDDEN.fullmatch, names) if found}
        # Some network file systems let a process take its own lock again.
        for stem in stems - {stem for *_, stem in list(_held)}:
            with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
                _take(stem, stack)


def _take(stem: str, stack: contextlib.ExitStack) -> bool:
    """Try once to hold the lock until the stack closes, and remove what an earlier holder has left."""
    import filelock

    name, opened = f"{stem}.lock", list[int]()
    # The file is empty, and whoever may write in the folder must be able to take it over.
    lock = filelock.FileLock(name, mode=0o666, on_acquired=opened.append)
    with contextlib.ExitStack() as attempt:
        try:
            attempt.enter_context(lock.acquire(blocking=False))
            if not os.path.samestat(os.fstat(opened[0]), os.stat(name)):
                return False  # the last holder removed it after we had opened it
        except (filelock.Timeout, FileNotFoundError):
            return False
        # Removed while still held. Windows refuses that, and there filelock removes it afterwards.
        attempt.callback(_remove, name)
        _remove(f"{stem}.tmp")
        stack.push(attempt.pop_all())
    return True


def _remove(name: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(name)
