"""Files that release 0.2.0 wrote from simulated counts, with its answers. Never rewrite them."""

import json
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zmscd
from zmscd.families import NegativeBinomial
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
FOLDER = Path(__file__).parent / "format-2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
FILES = [f"{name}.{form}" for name, model in EXPECTED["models"].items() for form in model["forms"]]
ROUNDING = 1e-4  # AutoZM's kernels work in single precision, and differ by instruction set
MIGRATED, UPDATED = (
    0.05,
    0.15,
)  # for AutoZM: its first forecasts, and those after the new filter has taken in rows


def open_file(name):
    if name.endswith(".zmscd"):
        return zmscd.load(FOLDER / name)
    if int(pd.__version__[0]) < int(EXPECTED["pandas"][0]):
        pytest.skip("pandas does not read the pickles of its later releases")
    return pickle.loads((FOLDER / name).read_bytes())


def rows_of(expected, key):
    return pd.DataFrame(expected[key]["data"], columns=expected[key]["columns"]).astype({"ds": "M8[ns]"})


def forecast(model, rows):
    return model.forecast(rows["ds"].nunique(), X=rows if getattr(model, "covariates", None) else None)


def check(found, expected):
    assert_allclose(found.mean(), expected["mean"], rtol=ROUNDING)
    assert_allclose(found.pmf(0), expected["p0"], rtol=ROUNDING, atol=1e-9)
    assert_allclose(found.ppf(0.9), expected["q90"], atol=1)
    assert_allclose(found.total().ppf(0.9), expected["total_q90"], atol=1)


def check_migrated(found, expected, rtol):
    """AutoZM's model has changed. Its means are promised, and the rest must stay near."""
    assert_allclose(found.mean(), expected["mean"], rtol=rtol)
    assert_allclose(found.pmf(0), expected["p0"], atol=rtol)
    assert_allclose(found.ppf(0.9), expected["q90"], rtol=2 * rtol, atol=1)
    assert_allclose(found.total().ppf(0.9), expected["total_q90"], rtol=2 * rtol, atol=1)


@pytest.mark.parametrize("name", FILES)
def test_a_model_opens_forecasts_updates_and_saves_again(name, tmp_path):
    model, expected = open_file(name), EXPECTED["models"][Path(name).stem]
    new, future = rows_of(expected, "new"), rows_of(expected, "future")
    is_panel = isinstance(model, zmscd.Panel)
    parameters = model.params_ if is_panel else model.params_.to_frame().T
    assert_allclose(parameters[expected["params"]["columns"]], expected["params"]["values"], rtol=ROUNDING)
    before, after = (check, check)
    if "auto" in name:
        before, after = (partial(check_migrated, rtol=rtol) for rtol in (MIGRATED, UPDATED))
    before(forecast(model, new), expected["before"])
    model.update(new if is_panel else new.set_index("ds")["y"])
    after(forecast(model, future), expected["after"])
    zmscd.save(model, tmp_path / "again.zmscd")
    for again in (zmscd.load(tmp_path / "again.zmscd"), pickle.loads(pickle.dumps(model))):
        assert_allclose(forecast(again, future).mean(), forecast(model, future).mean(), rtol=1e-12)


def test_the_command_line_reads_new_rows_as_it_read_the_file_of_the_fit(tmp_path):
    from zmscd._cli import main

    expected = EXPECTED["models"]["command-line-auto"]
    names = {"unique_id": "district", "ds": "week", "y": "cases"}
    rows_of(expected, "new").rename(columns=names).to_csv(tmp_path / "new.csv", index=False)
    old, new = FOLDER / "command-line-auto.zmscd", tmp_path / "new.zmscd"
    assert main(["update", str(old), str(tmp_path / "new.csv"), "--save", str(new)]) == 0
    check_migrated(zmscd.load(new).forecast(4), expected["after"], UPDATED)


def test_pickles_of_a_known_model_and_of_results_open():
    model, filtered, smoothed, estimator, summary, test = open_file("results.pickle")
    assert model == zmscd.Model(NegativeBinomial(0.2, a=0.3), GAR(0.8, 0.6, 2.0))
    counts = [0, 3, 1, 0, 5]
    assert_allclose(filtered.filtered_mean, model.filter(counts).filtered_mean)
    assert_allclose(smoothed.smoothed_mean, model.smooth(counts).smoothed_mean)
    assert repr(summary) == repr(estimator.summary()) == EXPECTED["summary"]
    assert test.statistic == pytest.approx(zmscd.diagnostics.ljung_box(np.arange(30) % 4).statistic)
