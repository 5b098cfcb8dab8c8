"""Output files that appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import secrets
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO

from zmscd._util.locks import FilePath, hidden_stem, locked, sweep

_MOST_LINKS = 40
_PATIENCE = 5.0  # seconds for another program to close a file


def refuse_overwrite(path: FilePath, inputs: Iterable[Any]) -> None:
    """Raise ValueError if ``path`` is one of the inputs (paths or open files), under any name or link."""
    if not os.path.isfile(path):
        return
    target = os.stat(path)
    for source in inputs:
        try:
            status = os.fstat(source.fileno()) if hasattr(source, "fileno") else os.stat(source)
        except (OSError, TypeError, ValueError):
            continue  # not a file on disk
        if os.path.samestat(target, status):
            raise ValueError(f"{os.fspath(path)} is an input file; choose another name for the output")


def refuse_held(path: FilePath) -> None:
    """Raise PermissionError if a program keeps others from writing ``path``, as Excel does on Windows."""
    if sys.platform == "win32" and os.path.isfile(path):
        _once_closed(path, lambda: open(path, "r+b").close())


def is_replaced(path: FilePath) -> bool:
    """Tell whether ``path`` is a plain file, or will be one."""
    return _descriptor(path) is None and (os.path.isfile(path) or not os.path.exists(path))


@contextlib.contextmanager
def atomic_write(path: FilePath, inputs: Iterable[Any] = ()) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces ``path`` once the block has ended without an error."""
    refuse_overwrite(path, inputs)
    if (descriptor := _descriptor(path)) is not None:
        # The shell may have opened it to append, so it is neither opened again nor sought in.
        yield (content := io.BytesIO())
        with open(descriptor, "wb", closefd=False) as stream:
            stream.write(content.getbuffer())
        return
    if not is_replaced(path):
        # A pipe or a device must be written to, not replaced; a directory fails here.
        with open(path, "wb") as stream:
            yield stream
        return
    target = os.path.realpath(path)  # keep a symbolic link and replace what it points to
    exists = os.path.exists(target)
    if exists and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    with locked(path) as is_locked:
        sweep(os.path.dirname(target))
        # Without a lock, neither another writer nor a sweep may find this file.
        temporary = hidden_stem(target) + (".tmp" if is_locked else f".{secrets.token_hex(6)}.part")
        try:
            with open(temporary, "xb") as stream:
                if exists:
                    os.chmod(temporary, stat.S_IMODE(os.stat(target).st_mode))
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            _once_closed(path, lambda: os.replace(temporary, target))
        except OSError as error:
            if error.errno and error.filename in (temporary, None):
                raise OSError(error.errno, error.strerror, os.fspath(path)) from None
            raise
        finally:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
        _sync_folder(os.path.dirname(target))


def _once_closed(path: FilePath, change: Callable[[], None]) -> None:
    """Windows replaces no file that is open. A virus scanner or a reader soon closes it, so wait a little."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return change()
        except PermissionError:
            if sys.platform != "win32":
                raise
        if time.monotonic() >= deadline:
            cause = "another program has it open, or you may not change it; close it, or choose another name"
            raise PermissionError(errno.EACCES, cause, os.fspath(path))
        time.sleep(0.05)


def _sync_folder(folder: str) -> None:
    """Make a new name last, so that files outlive a power cut in the order in which they were written."""
    with contextlib.suppress(OSError):  # Windows cannot open a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _descriptor(path: FilePath) -> int | None:
    """Return the number of this process's open file that a path such as ``/dev/stdout`` leads to, if any."""
    folders = {os.path.realpath(folder) for folder in ("/dev/fd", "/proc/self/fd", "/proc/thread-self/fd")}
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(os.path.abspath(path))
        if name.isdecimal() and os.path.realpath(folder) in folders:
            return int(name)
        if not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return None
