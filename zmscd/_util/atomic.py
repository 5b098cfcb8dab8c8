"""Output files that appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

FilePath = str | os.PathLike[str]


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


@contextlib.contextmanager
def atomic_write(path: FilePath, inputs: Iterable[Any] = ()) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces ``path`` once the block has ended without an error."""
    refuse_overwrite(path, inputs)
    if os.path.exists(path) and not os.path.isfile(path):
        # A pipe or a device must be written to, not replaced; a directory fails here.
        with open(path, "wb") as stream:
            yield stream
        return
    target = os.path.realpath(path)  # keep a symbolic link and replace what it points to
    exists = os.path.exists(target)
    if exists and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    temporary = os.path.join(os.path.dirname(target), f".zmscd-{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb") as stream:
            if exists:
                os.chmod(temporary, stat.S_IMODE(os.stat(target).st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except OSError as error:
        if error.filename == temporary:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
