import io
import os
import stat

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from zmscd import read_counts
from zmscd._files import write_table
from zmscd._util.atomic import atomic_write

IDS = sorted(["=1+1", "+a", "-a", "@a", "'=b", "'c", "<script>", "00731", "NA", 'a,"b"', "a\nb", "Total"])
FRAME = pd.DataFrame({"unique_id": IDS, "ds": pd.Timestamp("2024-01-31").as_unit("us"), "y": 2, "=x": -1.5})


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".csv.gz", ".xlsx", ".parquet"])
def test_what_is_written_reads_back(tmp_path, suffix):
    write_table(FRAME, path := tmp_path / f"out{suffix}")
    assert_frame_equal(read_counts(path), FRAME)
    assert list(tmp_path.iterdir()) == [path]


def test_csv_is_spelled_as_pandas_spells_it():
    hours = pd.date_range("2024-03-31", periods=4, freq="h")
    frame = pd.DataFrame(
        {"days": hours.normalize(), "hours": hours, "zoned": hours.tz_localize("UTC")}
    ).assign(
        period=hours.to_period("M"),
        text=["a,b", 'c"', None, "d\ne"],
        mean=[1e-5, 2.0, float("nan"), float("inf")],
        bound=pd.array([1, None, 2**53, 0], dtype="Int64"),
        flag=[True, False, True, True],
    )
    for part in (frame, frame[["bound"]], frame[:0]):
        write_table(part, stream := io.StringIO())
        assert stream.getvalue() == part.to_csv(index=False, lineterminator="\n")


def test_many_floats_are_spelled_as_pandas_spells_them():
    rng = np.random.default_rng(0)
    values = rng.normal(size=21_000) * 10.0 ** rng.integers(-8, 20, 21_000)
    values[:6000] = np.r_[values[:5995].round(2), np.nan, np.inf, 0, -0.0, 0.001]
    frame = pd.DataFrame({"unique_id": "a", "zmscd": values})
    write_table(frame, stream := io.StringIO())
    assert stream.getvalue().splitlines() == frame.to_csv(index=False).splitlines()


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_no_cell_is_a_formula(tmp_path, dtype):
    frame = FRAME.astype({"unique_id": dtype})
    write_table(frame, stream := io.StringIO())
    written = pd.read_csv(io.StringIO(stream.getvalue()), keep_default_na=False)
    assert not any(text[0] in "=+-@" for text in [*written["unique_id"], *written.columns])
    assert written["'=x"].tolist() == FRAME["=x"].tolist()
    assert frame["unique_id"].tolist() == IDS
    write_table(frame, tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert {cell.data_type for cell in (*sheet["A"], *sheet[1])} == {"s"}


def test_a_failure_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.xlsx").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    with pytest.raises(ValueError, match="control character"):
        write_table(FRAME.assign(unique_id="\x07"), path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_not_overwritten(tmp_path, link):
    (source := tmp_path / "in.csv").write_text("old")
    try:
        link(source, other := tmp_path / "other.csv")
        os.lstat(other)
    except OSError:
        if os.name != "nt" or link is os.link:
            raise
        pytest.skip("Windows needs a privilege for symbolic links, and wine makes none")
    with source.open() as opened:
        for target, given in ((source, source), (other, source), (source, other), (source, opened)):
            with pytest.raises(ValueError, match="is an input file"):
                write_table(FRAME, target, inputs=["-", None, given])
    assert source.read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions")
def test_permissions_and_links_stay(tmp_path):
    (plain := tmp_path / "plain").touch()
    write_table(FRAME, path := tmp_path / "out.csv")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    (link := tmp_path / "link.csv").symlink_to(path)
    write_table(FRAME[:1], link)
    assert link.is_symlink() and len(read_counts(path)) == 1
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_an_error_names_the_target(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"out\.csv"):
        write_table(FRAME, tmp_path / "absent" / "out.csv")
