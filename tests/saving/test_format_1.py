"""Files that release 0.1.0 wrote from simulated counts, with its forecasts. Never rewrite them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zmscd

FOLDER = Path(__file__).parent / "format-1"


@pytest.mark.parametrize("name", ["estimator-ef", "estimator-ml", "panel-ef", "panel-ml", "panel-pooled"])
def test_a_file_of_format_1_still_forecasts_and_updates(name):
    model, expected = zmscd.load(FOLDER / f"{name}.zmscd"), json.loads((FOLDER / f"{name}.json").read_text())
    is_panel = isinstance(model, zmscd.Panel)
    rtol = 1e-6 if name.endswith("ef") else 5e-3  # a later release may use other grids

    def check(moment, next_time):
        assert_allclose(model.forecast(3).mean(), expected[moment]["mean"], rtol=rtol)
        assert_allclose(model.forecast(3).pmf(0), expected[moment]["p0"], rtol=rtol)
        assert set(model.predict(1)["ds"] if is_panel else model.predict(1).index) == {
            pd.Timestamp(next_time)
        }

    check("before", "2024-11-01")
    model.update(np.tile([0, 7], (4, 1)) if is_panel else [0, 7])
    check("after", "2025-01-01")
    if name == "panel-pooled":
        assert_allclose(model.forecast(3, ids={"new": "a"}).mean(), expected["new_id"], rtol=rtol)
