"""Dask gives the results and the errors of one process, however the rows are spread."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from panels import sales, split

from zmscd import AutoZM, FitWarning, Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
FRAME = sales(5, 30)
MODEL = ZeroModifiedPoisson()


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def lazy(frame, npartitions=3):
    return dd.from_pandas(frame.reset_index(drop=True), npartitions)


def assert_same(result, expected, keys=("unique_id", "ds")):
    """Values are compared exactly, and types wherever Dask does not turn text into its own strings."""
    result = result.compute() if isinstance(result, dd.DataFrame) else result
    result, expected = (frame.sort_values(list(keys), ignore_index=True) for frame in (result, expected))
    text = {name: "string" for name in expected if expected[name].dtype in (object, "str", "string")}
    pd.testing.assert_frame_equal(
        result.astype(text), expected.astype(text), rtol=1e-12, check_categorical=False
    )


def days(times, n_series=4):
    rows = pd.MultiIndex.from_product([range(n_series), times], names=["unique_id", "ds"]).to_frame(
        index=False
    )
    return rows.assign(y=np.random.default_rng(0).poisson(2, len(rows)))


def test_text_dates_are_read_as_one_column():
    frame = days(pd.date_range("2024-03-01", periods=14).strftime("%d/%m/%Y"))
    frame = frame[(frame["unique_id"] == 0) | (frame["ds"] < "04")]  # only series 0 shows that days are first
    assert_same(Panel(MODEL).fit(lazy(frame, 6)).predict(2), Panel(MODEL).fit(frame).predict(2))


@pytest.mark.parametrize(
    "times",
    [
        np.arange(110, 128, dtype="int8"),
        np.arange(12).astype(str),
        pd.period_range("2020", periods=9, freq="M"),
    ],
)
def test_times_are_not_cast(times):
    frame = days(times)
    assert_same(Panel(MODEL).fit(lazy(frame)).predict(3), Panel(MODEL).fit(frame).predict(3))


@pytest.mark.parametrize(
    ("known", "added"),
    [
        (pd.Categorical(list("dbca"), list("dbca"), ordered=True), ["z", "e"]),
        (np.arange(4, dtype="int8"), [300, 301]),
    ],
)
def test_new_ids_are_not_cast(known, added):
    frame, new = days(range(20)), days(range(20, 24), 2)
    frame["unique_id"], new["unique_id"] = known[frame["unique_id"]], np.repeat(added, 4)
    expected = Panel(MODEL).fit(frame).update(new).predict(1)
    assert_same(Panel(MODEL).fit(lazy(frame)).update(lazy(new)).predict(1), expected)


def stray():
    frame = days(pd.date_range("2024", periods=20, freq="W"))
    frame.loc[47, "ds"] += pd.Timedelta(days=3)
    return frame


@pytest.mark.parametrize(
    "frame",
    [
        stray(),
        days([202411, 202412, 202501]),
        days(["01/02/2024", "01/03/2024", "01/04/2024"]),
        days(["2024-01-01", "2024-01-02"]).assign(ds=lambda f: f["ds"].mask(f.index == 5, "soon")),
        days(pd.date_range("2024", periods=9)).assign(ds=lambda f: f["ds"].mask(f.index == 20)),
        days(range(9)).assign(y=lambda f: f["y"].mask(f.index == 31, -1)),
        days(range(9)).assign(unique_id=lambda f: f["unique_id"].mask(f.index == 31)),
        days(range(9)).iloc[[*range(36), 14]],
        days(range(9)).drop(22),
    ],
)
def test_errors_are_those_of_one_process(frame):
    with pytest.raises(ValueError) as local:
        Panel(MODEL).fit(frame)
    with pytest.raises(ValueError) as spread:
        Panel(MODEL).fit(lazy(frame)).predict(1).compute()
    assert str(spread.value) == str(local.value)


def only_warning(work):
    with pytest.warns(FitWarning) as caught:
        work()
    (warning,) = (each for each in caught if issubclass(each.category, FitWarning))
    return warning.category, str(warning.message)


def test_warnings_are_those_of_one_process():
    frame = days(pd.date_range("2024", periods=30), 9).assign(price=lambda f: f.index % 4)
    frame.loc[frame["unique_id"].isin([2, 7]), "y"] = 0
    frame.loc[frame["unique_id"] == 5, "price"] = 1
    train, new = split(frame, 3)
    train, new = train[(train["unique_id"] != 8) & (train.index != 56)], new[new["unique_id"] != 1]
    new.loc[[27, 118], "y"] = -1
    local, spread = (Panel(MODEL, covariates=["price"], errors="status") for _ in range(2))
    expected = only_warning(lambda: local.fit(train))
    assert all(words in expected[1] for words in ("end at different times", "all zeros (2)", "'price'"))
    assert only_warning(lambda: spread.fit(lazy(train, 4)).persist()) == expected
    expected = only_warning(lambda: local.flag(new))
    assert only_warning(lambda: spread.flag(lazy(new)).compute()) == expected
    expected = only_warning(lambda: local.update(new))
    assert "2 series (0, 3) hold invalid" in expected[1] and "too short" in expected[1]
    assert only_warning(lambda: spread.update(lazy(new)).params_.compute()) == expected


def test_a_common_end_does_not_guess_the_covariates_of_its_zeros():
    frame = days(range(9)).assign(price=lambda f: f.index % 4).drop(17)
    options = {"estimator": MODEL, "covariates": ["price"], "end": "common"}
    for data in (frame, lazy(frame)):
        with pytest.raises(ValueError, match=r"series 1 has no row .* the common end, 8, .* no covariates"):
            Panel(**options, gaps="zero").fit(data).persist()
    local, spread = (Panel(**options, gaps="missing").fit(data) for data in (frame, lazy(frame)))
    assert_same(spread.predict(1, X=[[1.0]]), local.predict(1, X=[[1.0]]))


def test_a_series_without_future_values_is_named():
    train, future = split(FRAME[FRAME["unique_id"] < "sku-002"], 2)
    spread = Panel(MODEL, covariates=["price"]).fit(lazy(train, 8))
    with pytest.raises(ValueError, match="future values have no row for series 'sku-000'"):
        spread.predict(2, X=future[2:]).compute()


def test_p_values_read_the_rows_again():
    local, spread = (Panel(MODEL, covariates=["price"]).fit(data) for data in (FRAME, lazy(FRAME)))
    assert_same(spread.pvalues_.reset_index(), local.pvalues_.reset_index(), ["unique_id"])


def test_a_local_panel_takes_dask_frames():
    train, new = split(FRAME, 3)
    panel, expected = (Panel(MODEL, covariates=["price"]).fit(train) for _ in range(2))
    assert_same(panel.predict(3, X=lazy(new)), expected.predict(3, X=new))
    assert panel.score(lazy(new)) == expected.score(new)
    assert_same(panel.update(lazy(new)).predict(1, X=[[1.0]]), expected.update(new).predict(1, X=[[1.0]]))


@pytest.mark.parametrize("options", [{"estimator": MODEL}, {"estimator": AutoZM(), "pool_by": "country"}])
def test_two_id_columns_a_common_end_and_an_alias(options):
    frame = days(pd.date_range("2024", periods=30), 5)
    codes = frame.pop("unique_id")
    frame["province"], frame["country"] = (
        np.array([None, "n", "s", None, "n"])[codes],
        np.array(list("aaabb"))[codes],
    )
    frame = frame[(frame["y"] > 0) & ((codes != 1) | (frame["ds"] < "2024-01-15"))]
    train, new = (
        frame[frame["ds"] < "2024-01-27"],
        frame[(frame["ds"] >= "2024-01-27") & (frame["country"] == "a")],
    )
    options = {"id_col": ["province", "country"], "gaps": "zero", "end": "common", "alias": "zip", **options}
    keys = ["province", "country", "ds"]
    local, spread = Panel(**options).fit(train), Panel(**options).fit(lazy(train, 4)).persist()
    assert_same(spread.params_.compute().reset_index(), local.params_.reset_index(), keys[:2])
    assert_same(spread.flag(new), local.flag(new), keys)
    assert_same(spread.update(lazy(new)).persist().predict(2), local.update(new).predict(2), keys)
    assert local.predict(1)["ds"].nunique() == 1
    assert_same(spread.fitted(level=80), local.fitted(level=80), keys)
    assert_same(spread.fitted(ids=[(None, "b")]), local.fitted(ids=[(None, "b")]), keys)
    assert spread[None, "b"].predict(2).equals(local[None, "b"].predict(2))
    if "pool_by" not in options:
        result, expected = spread.backtest(lazy(train), 2), local.backtest(train, 2)
        assert_same(result.forecasts, expected.forecasts, keys)
        assert_same(result.per_series.reset_index(), expected.per_series.reset_index(), keys[:2])


def test_levels_and_seasons_come_from_the_whole_frame():
    frame = days(pd.date_range("2024", periods=42))
    frame["promo"] = np.where(frame.index % 3, "none", np.array(["a", "tv", "tv", "web"])[frame["unique_id"]])
    train, future = split(frame, 2)
    options = {"estimator": ZeroModifiedPoisson(seasonality="dummies"), "covariates": ["promo"]}
    local, spread = Panel(**options).fit(train), Panel(**options).fit(lazy(train)).persist()
    assert list(spread.params_.columns) == list(local.params_.columns)
    assert {"promo[web]", "season_Tue"} < set(local.params_.columns)
    assert spread.params_.compute()["season_1"].sort_index().equals(local.params_["season_Tue"])
    assert_same(spread.predict(2, X=future), local.predict(2, X=future))


def test_autozm_learns_from_the_same_sample(monkeypatch):
    monkeypatch.setattr("zmscd._engines.auto.engine._SAMPLE_SERIES", 5)
    train, new = split(sales(12, 40), 2)
    options = {"estimator": AutoZM(), "covariates": ["price"]}
    local, spread = Panel(**options).fit(train), Panel(**options).fit(lazy(train)).persist()
    assert list(spread.params_.columns) == list(local.params_.columns)
    assert_same(spread.params_.compute().reset_index(), local.params_.reset_index(), ["unique_id"])
    assert_same(spread.predict(2, 80, X=new), local.predict(2, 80, X=new))
    assert_same(spread.update(new).components(), local.update(new).components())


def test_parameter_uncertainty_reads_the_rows_again():
    frame = days(range(30), 3)
    local, spread = Panel(MODEL).fit(frame), Panel(MODEL).fit(lazy(frame, 2))
    for ids in (None, [2]):
        results = (panel.predict(2, 80, ids=ids, parameter_uncertainty=True) for panel in (spread, local))
        assert_same(*results)


@pytest.mark.parametrize("ids", [[7], [7, 1]])
@pytest.mark.parametrize("method", ["fitted", "components"])
def test_an_unseen_id_has_no_past_rows(method, ids):
    frame = days(range(30), 3)
    local, spread = Panel(AutoZM()).fit(frame), Panel(AutoZM()).fit(lazy(frame, 2)).persist()
    result, expected = (getattr(panel, method)(ids=ids) for panel in (spread, local))
    assert len(result) == 30 * (len(ids) - 1)
    assert_same(result, expected)


def test_a_warning_counts_all_series_though_few_are_kept():
    frame = days(pd.date_range("2024", periods=40), 90).assign(y=lambda f: f["y"] * (f["unique_id"] % 3 > 0))
    frame.loc[(frame["unique_id"] % 9 == 1) & (frame["ds"] == "2024-01-30"), "y"] = 90_000
    frame = frame[(frame["unique_id"] % 5 > 0) | (frame["ds"] < "2024-02-08")]
    expected = only_warning(lambda: Panel(AutoZM()).fit(frame))
    assert all(words in expected[1] for words in ("18 of 90 stop", "in 7 more series", "all zeros (30)"))
    assert only_warning(lambda: Panel(AutoZM()).fit(lazy(frame, 10)).persist()) == expected
