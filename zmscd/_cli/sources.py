"""What the user's paths hold: a file of counts or a saved model."""

from __future__ import annotations

import hashlib
import io
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from zmscd import _saving
from zmscd._files.options import Options
from zmscd._files.reading import Reading, read_file
from zmscd._files.source import ZIP_MARK, packer_of, read_source, unzipped
from zmscd._saving import Saved, archive


class Source:
    """A path or ``-``. A pipe, which can be read only once, and a compressed file are read at once."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == "-" else path
        self.path = os.path.expanduser(path)
        self.content: bytes | None = None
        if path == "-" and sys.stdin is None:
            raise ValueError("standard input is closed")
        if path == "-" or not os.path.isfile(self.path) or packer_of(self._head()):
            content = read_source(path)
            self.content = content.encode() if isinstance(content, str) else content

    def open(self) -> Any:
        return open(self.path, "rb") if self.content is None else io.BytesIO(self.content)

    @property
    def is_model(self) -> bool:
        head = self._head()
        return (ZIP_MARK in head and archive.DOCUMENT.encode() in head) or self.path.endswith(".zmscd")

    @property
    def is_utf8(self) -> bool:
        with self.open() as stream:
            content = unzipped(stream.read())
        assert isinstance(content, bytes)
        return b"\0" not in content and content.decode(errors="ignore").encode() == content

    def digest(self) -> str:
        with self.open() as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    def load(self) -> Saved:
        if self.content is None:
            return _saving.read(self.path)
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "model")
            copy.write_bytes(self.content)
            try:
                return _saving.read(copy)
            except ValueError as error:
                raise ValueError(str(error).replace(str(copy), self.name)) from None

    def read(self, options: Options, **details: Any) -> Reading:
        if self.is_model:
            raise ValueError(f"{self.name} is a saved model, which holds no counts; give a file of data")
        try:
            with self.open() as stream:
                return read_file(stream, options, **details)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from error

    def _head(self) -> bytes:
        """Return enough to hold the name of a zip's first entry."""
        with self.open() as stream:
            return stream.read(64)
