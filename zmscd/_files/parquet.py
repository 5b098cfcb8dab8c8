"""Parquet as other programs write it: in folders, and with types that pyarrow lacks."""

from __future__ import annotations

import io
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from zmscd._data.counts import narrowed
from zmscd._util.extras import import_extra
from zmscd._util.limits import check_cells

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def open_parquet(content: bytes) -> Any:
    parquet = import_extra("pyarrow.parquet", "files", "reading Parquet")
    try:
        return parquet.ParquetFile(io.BytesIO(content))
    except NotImplementedError as error:  # polars' 128-bit integers
        if not find_spec("polars"):
            raise ValueError(f"pyarrow cannot read the Parquet file ({error}); install polars") from None
    import polars as pl

    plain = io.BytesIO()
    pl.DataFrame([narrowed(column) for column in pl.read_parquet(content)]).write_parquet(plain)
    return parquet.ParquetFile(plain)


def read_folder(folder: Path, check_size: Callable[[int], None]) -> bytes:
    """Return the files of a folder as one. A folder such as ``store=7`` in it gives its rows a column."""
    paths = [path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file()]
    paths = [path for path in paths if not any(part.startswith((".", "_")) for part in path.parts)]
    paths = [path for path in paths if _is_parquet(folder / path)]
    if not paths:
        raise ValueError(f"{folder} is a folder without Parquet files; name a file in it")
    check_size(sum((folder / path).stat().st_size for path in paths))
    arrow, parquet = (
        import_extra(name, "files", "reading Parquet") for name in ("pyarrow", "pyarrow.parquet")
    )
    tables, n_rows, joined = [], 0, io.BytesIO()
    for path in paths:
        try:
            file = open_parquet((folder / path).read_bytes())
            n_rows += file.metadata.num_rows
            check_cells(n_rows, file.metadata.num_columns, what="the Parquet files")
            table = file.read()
        except (OSError, arrow.ArrowException) as error:
            raise ValueError(f"the Parquet file {folder / path} is damaged: {error}") from None
        # As text, since pyarrow's own reader of folders would make 731 of the id 00731.
        for name, is_key, value in (unquote(part).partition("=") for part in path.parts[:-1]):
            if is_key and name not in table.column_names:
                text = arrow.scalar(None if value == _NO_VALUE else value, arrow.string())
                table = table.append_column(name, arrow.repeat(text, len(table)))
        tables.append(table)
    try:
        parquet.write_table(arrow.concat_tables(tables, promote_options="permissive"), joined)
    except arrow.ArrowException as error:
        raise ValueError(f"the Parquet files of {folder} are not one table: {error}") from None
    return joined.getvalue()


def _is_parquet(path: Path) -> bool:
    """One that is called so and damaged must not be passed over."""
    with path.open("rb") as stream:
        return path.suffix.lower() in (".parquet", ".pq") or stream.read(4) == b"PAR1"
