"""Files that release 0.1.0 wrote from simulated counts, with its forecasts. Never rewrite them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import one
from sklearn.base import clone

import zmscd
from zmscd.families import NegativeBinomial
from zmscd.intensities import GAR

FOLDER = Path(__file__).parent / "format-1"
GRIDS = 5e-3  # a later release may use other grids
CORRECTED = 0.2  # under "ef", release 0.1.0 forecast with a linear filter that erred on skewed series


def check_means(model, name, found, expected, moment):
    """Under "ef" the means from a saved state stand as they were, unless zeros are deflated."""
    assert_allclose(found, expected[moment], rtol=CORRECTED if name.endswith("ef") else GRIDS)
    if name.endswith("ef") and moment == "before":
        kept = np.atleast_1d(model.params_["omega"]) >= 0
        assert_allclose(np.atleast_2d(found)[kept], np.atleast_2d(expected[moment])[kept], rtol=1e-6)


@pytest.mark.parametrize("name", ["estimator-ef", "estimator-ml", "panel-ef", "panel-ml", "panel-pooled"])
def test_a_file_of_format_1_still_forecasts_and_updates(name):
    model, expected = zmscd.load(FOLDER / f"{name}.zmscd"), json.loads((FOLDER / f"{name}.json").read_text())
    is_panel = isinstance(model, zmscd.Panel)

    def check(moment, next_time):
        check_means(model, name, model.forecast(3).mean(), {moment: expected[moment]["mean"]}, moment)
        rtol = CORRECTED if name.endswith("ef") else GRIDS
        assert_allclose(model.forecast(3).pmf(0), expected[moment]["p0"], rtol=rtol)
        assert set(model.predict(1)["ds"] if is_panel else model.predict(1).index) == {
            pd.Timestamp(next_time)
        }

    check("before", "2024-11-01")
    model.update(np.tile([0, 7], (4, 1)) if is_panel else [0, 7])
    check("after", "2025-01-01")
    if name == "panel-pooled":
        assert_allclose(model.forecast(3, ids={"new": "a"}).mean(), expected["new_id"], rtol=GRIDS)


REGRESSIONS = json.loads((FOLDER / "regressions.json").read_text())


@pytest.mark.parametrize("suffix", ["zmscd", "pickle"])
@pytest.mark.parametrize("name", REGRESSIONS["models"])
def test_old_files_and_pickles_open_forecast_update_and_save_again(name, suffix, tmp_path):
    """These have covariates, an exposure and calendar terms."""
    path, expected = FOLDER / f"{name}.{suffix}", REGRESSIONS["models"][name]
    if suffix == "pickle" and int(pd.__version__[0]) < int(REGRESSIONS["pandas"][0]):
        pytest.skip("pandas does not read the pickles of its later releases")
    model = zmscd.load(path) if suffix == "zmscd" else pickle.loads(path.read_bytes())
    is_panel = isinstance(model, zmscd.Panel)
    new, future = (pd.DataFrame(REGRESSIONS[key]).astype({"ds": "M8[ns]"}) for key in ("new", "future"))
    if not is_panel:
        new, future = one(new, "sku-000"), one(future, "sku-000")

    def means(model, rows):
        if is_panel:
            return model.forecast(2, X=rows).mean()
        return model.forecast(X=rows[["price"]], exposure=rows["visitors"]).mean()

    parameters = model.params_.select_dtypes(float) if is_panel else model.params_
    assert_allclose(parameters, expected["params"], rtol=1e-12)
    check_means(model, name, means(model, new), expected, "before")
    assert clone(model).get_params().keys() == model.get_params().keys()
    if suffix == "pickle" and not is_panel:
        assert model.fitted().index.equals(pd.date_range(end="2024-08-01", periods=44, freq="MS"))
    model.update(new) if is_panel else model.update(new[["price"]], new["y"], new["visitors"])
    zmscd.save(model, tmp_path / "again.zmscd")
    check_means(model, name, means(model, future), expected, "after")
    for each in (zmscd.load(tmp_path / "again.zmscd"), pickle.loads(pickle.dumps(model))):
        assert_allclose(means(each, future), means(model, future), rtol=1e-12)


def test_old_seasons_go_on_counting_steps_across_a_clock_change(tmp_path):
    panel = zmscd.load(FOLDER / "zoned-hours.zmscd")
    expected = json.loads((FOLDER / "zoned-hours.json").read_text())
    assert_allclose(panel.forecast(12).mean(), expected["before"], rtol=GRIDS)
    zmscd.save(panel.update(np.tile([0, 7], (2, 6))), tmp_path / "again.zmscd")
    again = zmscd.load(tmp_path / "again.zmscd")
    assert_allclose(again.forecast(12).mean(), expected["after"], rtol=GRIDS)
    assert str(again.predict(1)["ds"][0]) == expected["next"]


def test_pickles_of_a_known_model_and_its_results_open():
    model, filtered, smoothed = pickle.loads((FOLDER / "known-model.pickle").read_bytes())
    assert model == zmscd.Model(NegativeBinomial(0.2, a=0.3), GAR(0.8, 0.6, 2.0))
    counts = [0, 3, 1, 0, 5]
    assert_allclose(filtered.filtered_mean, model.filter(counts).filtered_mean)
    assert_allclose(smoothed.smoothed_mean, model.smooth(counts).smoothed_mean, rtol=GRIDS)
