"""Files that the last code of format 5 wrote from simulated counts, with its answers. Never rewrite them."""

import pytest
from saved_files import Folder, check, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
FOLDER = Folder("format-5")


@pytest.mark.parametrize("name", FOLDER.files)
def test_a_model_opens_with_the_same_forecasts_updates_and_saves_again(name, tmp_path):
    FOLDER.check_model(name, check, check, tmp_path)


@pytest.mark.parametrize("form", ["zmscd", "pickle"])
def test_groups_have_the_same_forecasts_before_and_after_an_update(form):
    panel, expected = FOLDER.open(f"grouped-panel-auto.{form}"), FOLDER.models["grouped-panel-auto"]
    check(panel.forecast(3, by="store"), expected["stores_before"])
    check(panel.update(rows_of(expected, "new")).forecast(3, by="store"), expected["stores_after"])
