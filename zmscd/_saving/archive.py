"""The container of a saved model: an uncompressed zip of one JSON document and .npy arrays."""

from __future__ import annotations

import io
import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

DOCUMENT = "model.json"


def write_archive(stream: BinaryIO, document: dict[str, Any], arrays: Mapping[str, NDArray]) -> None:
    """Write the entries without time stamps, so that one model always gives the same bytes."""
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document, indent=1, default=_plain))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                npy.write_array(entry, np.ascontiguousarray(array), version=(1, 0), allow_pickle=False)


def read_document(archive: zipfile.ZipFile) -> Any:
    return json.loads(_read_entry(archive, archive.getinfo(DOCUMENT)))


def read_arrays(archive: zipfile.ZipFile, file_size: int) -> dict[str, NDArray]:
    entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
    if sum(entry.compress_size for entry in entries) > file_size:
        raise ValueError("its entries are larger than the file")
    return {entry.filename.removesuffix(".npy"): _as_array(_read_entry(archive, entry)) for entry in entries}


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    # Without compression, a small file cannot ask for much memory.
    if entry.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{entry.filename} is compressed")
    return archive.read(entry)


def _as_array(data: bytes) -> NDArray:
    """Read numbers alone, and only as many as are there, whatever the header claims."""
    stream = io.BytesIO(data)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown layout")
    shape, fortran_order, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in "biufMm":
        raise ValueError(f"an array holds {dtype}, not numbers")
    if fortran_order or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("an array does not match its header")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape).astype(dtype.newbyteorder("="))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise ValueError(f"{value!r} cannot be saved: names and options must be text or numbers.")
