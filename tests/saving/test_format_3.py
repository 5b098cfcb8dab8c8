"""Files that the last code of format 3 wrote from simulated counts, with its answers. Never rewrite them."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from saved_files import UPDATED, Folder, check, check_migrated, forecast, rows_of, update

import zmscd

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
FOLDER = Folder("format-3")


@pytest.mark.parametrize("name", FOLDER.files)
def test_a_model_opens_with_the_same_forecasts_updates_and_saves_again(name, tmp_path):
    FOLDER.check_model(name, check, partial(check_migrated, rtol=UPDATED), tmp_path)


@pytest.mark.parametrize("name", FOLDER.files)
def test_a_wild_count_in_the_first_update_is_left_out(name):
    new, future = (rows_of(FOLDER.models[Path(name).stem], key) for key in ("new", "future"))
    with pytest.warns(zmscd.FitWarning, match="9,?999"):
        wild = update(FOLDER.open(name), new.assign(y=new["y"].mask(new.index == 1, 9999)))
    missing = update(FOLDER.open(name), new.assign(y=new["y"].mask(new.index == 1, np.nan)))
    assert_allclose(forecast(wild, future).mean(), forecast(missing, future).mean(), rtol=1e-6)
