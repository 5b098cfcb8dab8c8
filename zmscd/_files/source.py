"""The bytes of a file, and their encoding."""

from __future__ import annotations

import codecs
import contextlib
import io
import os
import re
import sys
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any

from zmscd._files.options import doubt, option
from zmscd._files.parquet import read_folder
from zmscd._util.limits import MAX_FILE_BYTES

ZIP_MARK = b"PK\x03\x04"

_BLOCK = 2**24
_PACKERS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\0"}
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]


def read_source(source: Any) -> bytes | str:
    """Return the content of a path, of standard input (``"-"``) or of an open file, unpacked.

    A folder gives its Parquet files as one.
    """
    if isinstance(source, str) and source == "-":
        content = _read_stream(getattr(sys.stdin, "buffer", sys.stdin))
    elif hasattr(source, "read"):
        content = _read_stream(source)
    elif os.path.isdir(os.path.expanduser(source)):
        content = read_folder(Path(source).expanduser(), check_file_size)
    else:
        with open(os.path.expanduser(source), "rb") as stream:
            content = _read_stream(stream)
    if isinstance(content, str) or (packer := packer_of(content)) is None:
        return content
    module = import_module(packer)
    try:
        return _read_stream(module.open(io.BytesIO(content)))
    except (OSError, EOFError, getattr(module, "LZMAError", zlib.error)) as error:
        raise ValueError(f"the {packer} file is damaged: {error}") from None


def packer_of(head: bytes) -> str | None:
    """Name the module that unpacks a compressed file."""
    return next((name for name, mark in _PACKERS.items() if re.match(mark, head)), None)


def unzipped(content: bytes | str) -> bytes | str:
    """Return the one table in a zip archive. Anything else, such as a workbook, stays as it is."""
    if isinstance(content, str) or not content.startswith(ZIP_MARK):
        return content
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "[Content_Types].xml" in (names := archive.namelist()):
            return content
        names = [name for name in names if name.lower().endswith(_TABLES) and not name.startswith("__MACOSX")]
        if len(names) > 1:
            raise ValueError(f"the zip archive holds several tables ({', '.join(names[:5])}); unpack one")
        return _read_stream(archive.open(names[0])) if names else content
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"the file is not a readable xlsx workbook or zip archive: {error}") from None


def check_file_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"the file is past the limit of {MAX_FILE_BYTES / 2**30:g} GiB; split it, or use Dask"
        )


def to_utf8(content: bytes | str, encoding: str | None) -> bytes:
    """Return the text in UTF-8 without a byte-order mark. A code page that had to be guessed is announced."""
    if isinstance(content, str):
        content = content.encode()
    elif encoding := encoding or _detect_encoding(content):
        try:
            content = content.decode(encoding).encode()
        except LookupError:
            raise ValueError(
                f"{encoding!r} is not an encoding; use one such as 'utf-8' or 'cp1252'"
            ) from None
        except UnicodeDecodeError as error:
            raise _encoding_error(content, error.start, encoding) from None
    if (place := content.find(b"\0")) >= 0:
        line = content.count(b"\n", 0, place) + 1
        raise ValueError(
            f"the file is not CSV, xlsx or Parquet; if it is text, take the NUL byte out of line {line}, or "
            f"set {option('encoding')}"
        )
    return content.removeprefix(codecs.BOM_UTF8)


def _read_stream(stream: Any) -> bytes | str:
    blocks, size, expected = [], 0, 0
    if isinstance(stream, io.BufferedReader):  # a file on disk is read in one piece
        with contextlib.suppress(OSError):
            check_file_size(expected := os.fstat(stream.fileno()).st_size)
    while block := stream.read(max(expected - size, _BLOCK)):
        blocks.append(block)
        check_file_size(size := size + len(block))
    return blocks[0][:0].join(blocks) if blocks else b""


def _detect_encoding(content: bytes) -> str | None:
    """Return None for UTF-8, and for what is not text."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        is_utf16 = max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20
        return ("utf-16-be" if even > odd else "utf-16-le") if is_utf16 else None
    try:
        if not content.isascii():
            content.decode()
        return None
    except UnicodeDecodeError as error:
        start = error.start
    words = re.split(rb"[\r\n,;\t]", content[max(start - 100_000, 0) : start + 1_000_000])
    sample = b" ".join(dict.fromkeys(word for word in words if not word.isascii()))
    lenient = sample.decode(errors="replace")
    damaged = lenient.count("\ufffd")
    guess = None if sum(letter > "\x7f" for letter in lenient) >= 2 * damaged else _guess_code_page(sample)
    if guess is None:
        raise _encoding_error(content, start, "UTF-8")
    example = sample.decode(guess, errors="replace")[:30]
    doubt(f"the file is not UTF-8 and was read as {guess}; if {example!r} is wrong, set {option('encoding')}")
    return guess


def _guess_code_page(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    # Detectors need more text than a few names give. Lone accents among plain letters are most often Western.
    western = sample.decode("cp1252", errors="replace")
    if not re.search(r"\ufffd|[^\x00-\x7f]{3}|[A-Za-z][³¹£¥¯¿¾]|[³¹£¥¯¾][A-Za-z]", western):
        return "cp1252"
    if all(re.fullmatch(rb"[\xc0-\xdf]?[\xe0-\xff]*", word) for word in re.findall(rb"[\x80-\xff]+", sample)):
        return "cp1251"  # capitals only at the start of words, which Asian code pages do not keep to
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return None if best is None else best.encoding


def _encoding_error(content: bytes, place: int, encoding: str) -> ValueError:
    line = content.count(b"\n", 0, place) + 1
    return ValueError(
        f"line {line} is not {encoding} (byte 0x{content[place]:02x}); mend it, or set {option('encoding')}"
    )
