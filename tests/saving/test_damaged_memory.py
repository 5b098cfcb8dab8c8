"""What AutoZM's screen and peaks remember comes from a file too, and the kernels index arrays with it."""

import numpy as np
import pandas as pd
import pytest
from auto_panels import frame_of
from saved_files import rewrite

import zmscd
from zmscd._core.auto.rows import Memory

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
BLOCKS = ["peaks", "closure_runs", "closure_tallies", "covariate_ranges", "taken_up"]
NAMES = [f"memory_{column.name.lower()}" for column in list(Memory)[:-1]] + BLOCKS
NO_INDICES = [2, 3, 4, 5, *range(7, 13)]  # among the columns of the peaks, up to the end of the first one
N_FITTED, DAYS = 230, pd.date_range("2023-01-02", periods=300)
RANDOM = np.random.default_rng(0)
MEANS = np.where(DAYS.day == 15, 150, 20) * (DAYS.day_of_week < 6)
ROWS = frame_of(RANDOM.poisson(MEANS, (6, 300)), DAYS, price=RANDOM.normal(size=(6, 300)))
ROWS.loc[[100, 240, 241], "y"] = 99_999
NEW, FUTURE = ROWS[ROWS["ds"].isin(DAYS[N_FITTED:-7])], ROWS[ROWS["ds"].isin(DAYS[-7:])]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "whole.zmscd"
    panel = zmscd.Panel(zmscd.AutoZM(), covariates=["price"]).fit(ROWS[ROWS["ds"] < DAYS[N_FITTED]])
    zmscd.save(panel, path)
    return path.read_bytes()


@pytest.fixture
def load_after(whole, tmp_path):
    def load(edit):
        path = tmp_path / "model.zmscd"
        path.write_bytes(whole)
        rewrite(path, edit)
        return zmscd.load(path)

    return load


def put(name, value):
    return lambda document, arrays: arrays[name].fill(value)


def put_in_a_peak(value, columns):
    """Every series first gets one peak, on the 15th of the month."""

    def edit(document, arrays):
        arrays["peaks"][:, 0], arrays["peaks"][:, 6:13] = 1, [0, 14, 14, 20, 2, 0.1, 3]
        arrays["peaks"][:, columns] = value

    return edit


@pytest.mark.parametrize("name", ["memory_n_positive", "memory_wild_age", *BLOCKS])
def test_an_array_that_is_absent_misshapen_or_not_finite_is_refused(load_after, name):
    for edit in (
        lambda document, arrays: arrays.pop(name),
        lambda document, arrays: arrays.update({name: arrays[name][..., :-1]}),
        lambda document, arrays: arrays.update({name: arrays[name].astype(float)}),
        put(name, np.nan),
        put(name, np.inf),
    ):
        with pytest.raises(ValueError, match="is damaged"):
            load_after(edit)


@pytest.mark.parametrize(
    "column, value",
    [(0, -1), (0, 17), (0, 1.5), (1, -1), (1, 8), (6, -1), (6, 1e9)],
    ids=lambda value: f"{value:g}",
)
def test_peaks_that_point_outside_their_arrays_are_refused(load_after, column, value):
    """The columns are the number of peaks, the class that judges them, and the first one's axis."""
    with pytest.raises(ValueError, match="damaged"):
        load_after(put_in_a_peak(value, column)).update(NEW)


@pytest.mark.parametrize("name", NAMES)
def test_impossible_numbers_are_refused_or_leave_a_distribution(load_after, name):
    for value in (-1, 3e38):
        try:
            panel = load_after(put_in_a_peak(value, NO_INDICES) if name == "peaks" else put(name, value))
            forecast = panel.update(NEW).forecast(7, X=FUTURE)
            means, zeros = forecast.mean(), forecast.pmf(0)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert np.isfinite(means).all() and (means >= 0).all() and ((zeros >= 0) & (zeros <= 1)).all(), (
                value
            )
