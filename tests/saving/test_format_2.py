"""Files that release 0.2.0 wrote from simulated counts, with its answers. Never rewrite them."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from saved_files import UPDATED, Folder, check, check_migrated, rows_of

import zmscd
from zmscd.families import NegativeBinomial
from zmscd.intensities import GAR

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
FOLDER = Folder("format-2")
MIGRATED = 0.05  # for AutoZM's first forecasts


@pytest.mark.parametrize("name", FOLDER.files)
def test_a_model_opens_forecasts_updates_and_saves_again(name, tmp_path):
    before, after = (check, check)
    if "auto" in name:
        before, after = (partial(check_migrated, rtol=rtol) for rtol in (MIGRATED, UPDATED))
    FOLDER.check_model(name, before, after, tmp_path)


def test_the_command_line_reads_new_rows_as_it_read_the_file_of_the_fit(tmp_path):
    from zmscd._cli import main

    expected = FOLDER.models["command-line-auto"]
    names = {"unique_id": "district", "ds": "week", "y": "cases"}
    rows_of(expected, "new").rename(columns=names).to_csv(tmp_path / "new.csv", index=False)
    old, new = FOLDER.path / "command-line-auto.zmscd", tmp_path / "new.zmscd"
    assert main(["update", str(old), str(tmp_path / "new.csv"), "--save", str(new)]) == 0
    check_migrated(zmscd.load(new).forecast(4), expected["after"], UPDATED)


def test_pickles_of_a_known_model_and_of_results_open():
    model, filtered, smoothed, estimator, summary, test = FOLDER.open("results.pickle")
    assert model == zmscd.Model(NegativeBinomial(0.2, a=0.3), GAR(0.8, 0.6, 2.0))
    counts = [0, 3, 1, 0, 5]
    assert_allclose(filtered.filtered_mean, model.filter(counts).filtered_mean)
    assert_allclose(smoothed.smoothed_mean, model.smooth(counts).smoothed_mean)
    assert repr(summary) == repr(estimator.summary()) == FOLDER.expected["summary"]
    assert test.statistic == pytest.approx(zmscd.diagnostics.ljung_box(np.arange(30) % 4).statistic)
