"""Files that the last code of format 4 wrote from simulated counts, with its answers. Never rewrite them."""

import numpy as np
import pytest
from saved_files import Folder, check

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
FOLDER = Folder("format-4")


@pytest.mark.parametrize("name", FOLDER.files)
def test_a_model_opens_with_the_same_forecasts_updates_and_saves_again(name, tmp_path):
    FOLDER.check_model(name, check, check, tmp_path)


def test_the_panel_has_a_shared_intensity_and_covariates_and_gains_the_option_groups():
    with np.load(FOLDER.path / "weekly-panel-auto.zmscd") as arrays:
        assert "auto_0_shared_foreseen" in arrays and "memory_prior_mean" not in arrays
    for form in ("zmscd", "pickle"):
        options = FOLDER.open(f"weekly-panel-auto.{form}").get_params()
        assert options["covariates"] == ["price"] and options["groups"] is None
