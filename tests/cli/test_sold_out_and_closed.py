"""Files with sold-out steps, closed steps and empty events, and the flags that only --auto takes."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zmscd
from zmscd import AutoZM, Panel, _saving, read_counts
from zmscd._cli import models
from zmscd._cli.parser import parse

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
Y = np.random.default_rng(0).poisson(40, 60).clip(0, 44)
FRAME = pd.DataFrame(
    {
        "unique_id": np.repeat(["apple", "pear"], 30),
        "ds": np.tile(pd.date_range("2024-01-01", periods=30), 2),
        "y": Y,
        "out": np.where(Y == 44, "Yes", ""),
        "event": np.resize(["", "fair", "", ""], 60),
    }
)
NEW = "unique_id,ds,y,{}\napple,2024-01-31,1,TRUE\npear,2024-01-31,1,no\n"


@pytest.fixture
def run(zmscd_cli):
    FRAME.to_csv("past.csv", index=False)
    return zmscd_cli


def read(cells, **options):
    rows = "".join(
        f"{k // 2 + 1 if options.get('sum') else k + 1};3;{cell}\n" for k, cell in enumerate(cells)
    )
    return read_counts(io.StringIO(f"ds;y;Out\n{rows}"), censored="out", **options)["out"]


def test_spellings_and_sums():
    marks = read(["TRUE", "yes", "1", "1.0", " Yes ", "False", "NO", "0", "", "NA"])
    assert marks.dtype == bool and marks.tolist() == [True] * 5 + [False] * 5
    assert read(["", ""]).tolist() == [False, False]
    assert read(["no", "yes", "1", "", "no", "0"], sum=True, id="none").tolist() == [True, True, False]
    assert read(["?", "yes", "1", ""], sum=True, id="none", errors="status").tolist() == ["?", True]
    with pytest.raises(ValueError, match="line 3, column 'Out': '2' does not say whether"):
        read(["1", "2"])
    filled = read_counts(io.StringIO("ds,y,out\n1,3,yes\n2,3,yes\n4,3,yes"), censored="out", gaps="zero")
    assert filled["out"].tolist() == [True, True, False, True]


@pytest.mark.parametrize("dtype", ["boolean", "Int8", "float", "category"])
def test_typed_marks(tmp_path, dtype):
    marks = pd.Series([True, None, False], dtype="boolean").astype(dtype)
    pd.DataFrame({"ds": [1, 2, 3], "y": 3, "out": marks}).to_parquet(tmp_path / "a.parquet")
    assert read_counts(tmp_path / "a.parquet", censored="out")["out"].tolist() == [True, False, False]


def test_commands_take_the_censored_column(run):
    panel = Panel(AutoZM(), censored="out").fit(FRAME.assign(out=Y == 44))
    result = run("forecast past.csv --auto --censored out -H 2 --save model.zmscd")
    assert "censored where 'out' is true" in result.read
    assert_allclose(result.table["zmscd"], panel.predict(2)["zmscd"], rtol=1e-5)
    scored = run("backtest past.csv --auto --censored out -H 5 --windows 2").table["n"].item()
    assert scored == (Y.reshape(2, 30)[:, 20:] < 44).sum() < 20
    assert run("report past.csv --auto --censored out --windows 1 -o page.html").status == 0
    assert run("forecast model.zmscd --censored out").status == 0
    assert "has settled --censored" in run("forecast model.zmscd --censored other").error

    Path("new.csv").write_text(NEW.format("out"))
    assert run("update model.zmscd new.csv --dry-run").table["flag"].tolist() == ["normal", "low"]
    Path("new.csv").write_text(NEW.format("gone"))
    assert "no censored column 'out'" in run("update model.zmscd new.csv --dry-run").error
    judged = run("update model.zmscd new.csv --censored gone --in-place").table
    assert judged["flag"].tolist() == ["normal", "low"]
    assert zmscd.load("model.zmscd")._fitted.state.layout.censored == "out"


def test_a_bad_mark_can_be_a_status_and_other_models_refuse_marks(run):
    FRAME.assign(out=FRAME["out"].mask(FRAME.index == 40, "maybe")).to_csv("bad.csv", index=False)
    assert "line 42, column 'out'" in run("fit bad.csv --auto --censored out").error
    status = run("fit bad.csv --auto --censored out --errors status").table["status"]
    assert status.str.contains("invalid").tolist() == [False, True]
    Path("new.csv").write_text(NEW.format("out"))
    run("fit past.csv --save model.zmscd")
    assert "Only --auto takes censored" in run("update model.zmscd new.csv --censored out --dry-run").error


def test_closed_steps_and_empty_events(run):
    closed = FRAME.index % 7 == 3
    FRAME.assign(y=Y * ~closed, hours=8 * ~closed).to_csv("shop.csv", index=False)
    table = run("fit shop.csv --exposure hours --covariates event --save model.zmscd").table
    assert [name for name in table if name.startswith("event")] == ["event[fair]"]
    Path("future.csv").write_text("ds,hours,event\n2024-01-31,0,\n2024-02-01,8,\n")
    means = run("forecast model.zmscd --future future.csv -H 2").table["zmscd"]
    assert_allclose(means, [0, 40, 0, 40], rtol=0.15)


def test_a_new_id_gets_one_warning(run):
    result = run("forecast past.csv --auto --series paer apple -H 1")
    assert result.err.count("nearest known id is 'pear'") == 1
    assert result.table["unique_id"].tolist() == ["paer", "apple"]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--holidays US-CA", {"holidays": "US-CA"}),
        ("--signs log_price=-1 deal=+1", {"signs": {"log_price": -1, "deal": 1}}),
        (
            "--signs a=-1,b=1 --signs c=1 --season-length 7",
            {"signs": dict(a=-1, b=1, c=1), "season_length": 7},
        ),
    ],
)
def test_flags_become_options_of_autozm(flags, options):
    assert models._auto_options(parse(["fit", "--auto", *flags.split(), "a.csv"])) == ("auto", options)


def test_flags_need_auto_and_a_saved_model_has_settled_them(run):
    run("fit past.csv --auto --save model.zmscd")
    for flag, value in (("--holidays", "DE"), ("--signs", "price=-1"), ("--censored", "out")):
        assert f"{flag} needs --auto" in run("fit past.csv", flag, value).error
        assert f"has settled {flag}" in run("forecast model.zmscd", flag, value).error
    assert "two values" in run("fit past.csv --auto --signs a=1 a=-1").error
    assert "as in log_price=-1" in run("fit past.csv --auto --signs price").error


@pytest.mark.parametrize("signs", [{"price": -1}, {0: -1, ("a", 1): np.int64(1), "price": 1}])
def test_signs_survive_in_a_saved_model(tmp_path, signs):
    saved = _saving.Saved.of(AutoZM().fit(Y))
    _saving.write(saved._replace(options=saved.options | {"signs": signs}), tmp_path / "model")
    assert _saving.read(tmp_path / "model").options["signs"] == signs
