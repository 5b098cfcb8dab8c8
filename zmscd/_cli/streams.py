"""The standard streams, made to behave alike on every system and in every locale."""

from __future__ import annotations

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO


def like_a_file(stream: TextIO) -> TextIO:
    """Give a pipe or a redirection the bytes that a file gets: UTF-8, with the line ends as written."""
    if isinstance(stream, io.TextIOWrapper):
        if stream.isatty():
            stream.reconfigure(errors="backslashreplace")
        else:
            stream.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    return stream


@contextmanager
def standard_output() -> Iterator[TextIO]:
    """Yield it for writing. A pipe that its reader has closed raises BrokenPipeError."""
    if sys.stdout is None:
        raise ValueError("standard output is closed; use -o FILE")
    try:
        yield like_a_file(sys.stdout)
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL:  # its C library's word for it
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
        raise


def flush() -> None:
    if sys.stdout is None:
        return
    try:
        with standard_output() as stream:
            stream.flush()
    except OSError:
        # Python would try again as it exits, and print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise
