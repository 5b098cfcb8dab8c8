import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from zmscd import AutoZM

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")


def test_a_grid_search_finds_the_season():
    y = np.random.default_rng(0).poisson(np.tile([2, 2, 3, 2, 4, 9, 6], 30))
    search = GridSearchCV(AutoZM(), {"season_length": [None, 5, 7]}, cv=TimeSeriesSplit(2))
    assert search.fit(np.empty((len(y), 0)), y).best_params_ == {"season_length": 7}
