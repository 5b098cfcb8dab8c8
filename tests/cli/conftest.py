import io
import re
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from zmscd._cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str  # without the line that says how the file was read
    read: str = ""

    @property
    def table(self):
        assert self.status == 0, self.err
        text = io.StringIO(self.out)
        return pd.read_csv(
            text,
            dtype={"unique_id": str},
            keep_default_na=False,
            na_values=[""],
        )

    @property
    def error(self):
        """The message, which must be one line, come alone and be no accident."""
        assert self.status in (1, 2) and self.out == ""
        assert self.err.startswith("zmscd: error: ") and self.err.count("\n") == 1
        assert "unexpected" not in self.err
        return self.err


@pytest.fixture
def zmscd_cli(capsys, monkeypatch, tmp_path):
    """Run a command in this process, in an empty folder. Words are split at spaces; a Path is one word."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ZMSCD_TRACEBACK", raising=False)

    def run(*parts, stdin=b"", terminal=False):
        argv = [word for part in parts for word in ([str(part)] if isinstance(part, Path) else part.split())]
        with monkeypatch.context() as patch, warnings.catch_warnings():
            warnings.simplefilter("always")
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
            patch.setattr(sys.stdout, "isatty", lambda: terminal, raising=False)
            status = main(argv)
        out, err = capsys.readouterr()
        read = re.match(r"(zmscd: read: .*\n)?", err)[0]
        return Result(status, out, err.removeprefix(read), read)

    return run


@pytest.fixture
def fit(zmscd_cli):
    """Fit a frame, and save the model as "model"."""

    def run(rows, flags="--sum --freq W"):
        result = zmscd_cli("fit - --save model", flags, stdin=rows.to_csv(index=False).encode())
        assert result.status == 0, result.err
        return result

    return run


@pytest.fixture
def send(zmscd_cli):
    """Update that model with a frame."""
    return lambda rows, flags="": zmscd_cli(
        "update model - --in-place", flags, stdin=rows.to_csv(index=False).encode()
    )
