"""Alarms week by week, through saved models, for groups, and with any frame."""

import io
import pickle
import zipfile
from copy import deepcopy
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from disease_panels import cases, during, winters
from numpy.testing import assert_allclose, assert_array_equal
from panels import one, split

import zmscd
from zmscd import AutoZM, FitWarning, Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
COLUMNS = ["unique_id", "ds", "y", "expected", "threshold", "p", "alarm", "since"]
MEANS = 6 * winters(176) * np.ones((12, 1))
MEANS[0] *= during(176, 160, 168, 6)
MEANS[6:] *= during(176, 164, 172, 1.8)  # too little for most of the south's districts alone
ROWS = cases(MEANS).assign(region=np.repeat(["north", "south"], 6 * 176))
OLD, NEW = split(ROWS, 20)


@pytest.fixture(scope="module")
def grouped():
    return Panel(AutoZM(), groups=["region"]).fit(OLD)


@pytest.fixture
def reloaded(tmp_path):
    def through_a_file(model, **options):
        zmscd.save(model, tmp_path / "model.zmscd", **options)
        return zmscd.load(tmp_path / "model.zmscd")

    return through_a_file


def assert_same(parts, expected):
    keys = list(expected.columns[: expected.columns.get_loc("y")])
    found = pd.concat(parts).sort_values(keys).reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_exact=True, check_dtype=False)


def test_the_result(grouped):
    before, found = grouped.predict(2), grouped.alarms(NEW)
    assert list(found) == COLUMNS and found["since"].dtype == found["ds"].dtype
    assert_array_equal(found["y"], NEW["y"])
    assert_array_equal(one(found, "d000")["alarm"][4:12], True)
    assert grouped.predict(2).equals(before) and grouped.alarms(NEW).equals(found)


@pytest.mark.parametrize("options", [{}, {"pooled": True}, {"revisable": 3}])
def test_every_engine_gives_them_week_by_week_as_at_once(options, reloaded):
    late = NEW[NEW["unique_id"] == "d000"].assign(unique_id="a new one")[3:]
    new = pd.concat([NEW, late]).drop(NEW.index[[7, 30, 31]])
    panel = Panel(ZeroModifiedPoisson(), gaps="missing", **options).fit(OLD)
    at_once, loaded, parts = panel.alarms(new), reloaded(panel), ([], [])
    for week, (_, rows) in enumerate(new.groupby("ds")):
        for model, own in zip((panel, loaded), parts, strict=True):
            own.append(model.alarms(rows))
            model.update(rows)
        loaded = pickle.loads(pickle.dumps(loaded)) if week % 2 else reloaded(loaded)
    assert_same(parts[0], at_once)
    assert_same(parts[1], at_once)


def test_the_engine_does_not_matter(grouped):
    assert grouped.alarms(NEW).equals(Panel(ZeroModifiedPoisson(), n_jobs=2).fit(OLD[::-1]).alarms(NEW))


def test_updates_without_alarms_count_too(grouped, reloaded):
    loaded, (first, last) = reloaded(Panel(ZeroModifiedPoisson()).fit(OLD)), split(NEW, 1)
    for _, rows in first.groupby("ds"):
        loaded.update(rows)
    at_once = grouped.alarms(NEW)
    assert_same([loaded.alarms(last)], at_once[at_once["ds"] == last["ds"].max()].reset_index(drop=True))


def test_a_series_alone_has_those_of_its_panel(grouped, reloaded):
    expected, new = one(grouped.alarms(NEW), "d000")[COLUMNS[2:]], one(NEW, "d000")["y"]
    alone = ZeroModifiedPoisson().fit(one(OLD, "d000")["y"])
    for estimator in (alone, reloaded(alone), deepcopy(alone), grouped["d000"], reloaded(grouped)["d000"]):
        first = estimator.alarms(new[:7])
        found = pd.concat([first, reloaded(estimator.update(new[:7])).alarms(new[7:])])
        pd.testing.assert_frame_equal(found, expected, check_freq=False, check_dtype=False)


def test_groups_show_what_their_series_hide(grouped):
    found, weeks = grouped.alarms(NEW, by="region"), NEW["ds"].unique()[9:16]
    assert list(found) == ["region", *COLUMNS[1:]]
    assert_array_equal(found["y"], NEW.groupby(["region", "ds"])["y"].sum())
    group, series = (
        each[(each["region"] == "south") & each["ds"].isin(weeks)]["alarm"]
        for each in (found, grouped.with_groups(grouped.alarms(NEW)))
    )
    assert group.all() and series.mean() < 0.7
    sums = (rows.groupby(["region", "ds"], as_index=False)["y"].sum() for rows in (OLD, NEW))
    summed = Panel(ZeroModifiedPoisson(), id_col="region").fit(next(sums)).alarms(next(sums))
    assert_allclose(found["expected"], summed["expected"], rtol=0.01)
    assert list(grouped.alarms(NEW, by=[])) == COLUMNS[1:]


def test_a_member_without_a_count_is_left_out_of_its_groups_baseline(grouped):
    whole = grouped.alarms(NEW, by="region").query("region == 'north'")
    some = grouped.alarms(NEW[NEW["unique_id"] > "d002"], by="region").query("region == 'north'")
    assert_allclose(some["expected"][:4] / whole["expected"][:4], 0.5, atol=0.03)
    assert whole["alarm"].any() and not some["alarm"].any()


def test_groups_week_by_week_with_new_members(grouped, reloaded):
    copies = NEW[(NEW["unique_id"] == "d001") & (NEW["ds"] > NEW["ds"].iloc[4])]
    added = [copies.assign(unique_id="joins"), copies.assign(unique_id="founds", region="east")]
    new, loaded, parts = pd.concat([NEW, *added]), reloaded(grouped), []
    for _, rows in new.groupby(new["ds"].dt.month + 12 * new["ds"].dt.year):
        parts.append(loaded.alarms(rows, by="region"))
        loaded = reloaded(loaded.update(rows))
    assert_same(parts, grouped.alarms(new, by="region"))


def test_restated_counts_are_judged_again():
    panel, (first, last) = Panel(ZeroModifiedPoisson(), revisable=4).fit(OLD), split(NEW, 12)
    right = panel.alarms(NEW)
    wrong = first.assign(y=first["y"].mask(first["ds"] > first["ds"].iloc[3], 1))
    assert not one(panel.update(wrong).alarms(), "d000")["alarm"].any()
    restated = NEW[NEW["ds"] > first["ds"].iloc[3]]
    assert_same([panel.alarms(restated)], right[right["ds"] > first["ds"].iloc[3]].reset_index(drop=True))
    assert len(panel.alarms(last)) == len(last)


def reports(rows, today, seed=0):
    """A fifth of the cases are reported in their own week, and the rest over the next three."""
    parts = np.random.default_rng(seed).multinomial(rows["y"], [0.2, 0.4, 0.3, 0.1])
    each = [rows.assign(y=y, reported=rows["ds"] + pd.Timedelta(weeks=lag)) for lag, y in enumerate(parts.T)]
    return pd.concat(each).query("reported <= @today")


@pytest.mark.parametrize("by", [None, []])
def test_late_reports_are_allowed_for(by):
    means = 100 * winters(160) * during(160, 157, 160, 2) * np.ones((8, 1))
    rows = cases(means, size=200)
    today = rows["ds"].max()
    options = {"groups": []} if by == [] else {}
    panel = Panel(AutoZM() if options else ZeroModifiedPoisson(), reported="reported", **options)
    found = panel.fit(reports(rows, today)).alarms(by=by)
    last = found[found["ds"] >= rows["ds"].iloc[157]].groupby("ds")
    usual = means[:, 157:].mean(axis=0) / 2 * (8 if options else 1)
    assert_allclose(last["expected"].mean(), usual * [0.9, 0.6, 0.2], rtol=0.12)
    assert last["alarm"].all().all()  # although the newest counts are far below a usual week's


def test_a_lower_bound_can_raise_an_alarm_and_never_enters_the_baseline():
    rows = cases(np.full((20, 200), 50.0))
    halved = rows.assign(y=np.where(rows["ds"] >= rows["ds"].iloc[170], rows["y"] // 3, rows["y"]))
    halved.loc[199, "y"] = 500
    found = Panel(ZeroModifiedPoisson(), incomplete=30).fit(halved).alarms()
    assert found["expected"].min() > 40
    assert found.loc[found["alarm"], "y"].tolist() == [500]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("times", ["dates", "numbers"])
def test_other_frames(convert, times):
    old, new = (rows.reset_index(drop=True) for rows in (OLD, NEW))
    if times == "numbers":
        old, new = (rows.assign(ds=(rows["ds"] - OLD["ds"].min()).dt.days // 7) for rows in (old, new))
    expected = Panel(ZeroModifiedPoisson()).fit(old).alarms(new)
    found = Panel(ZeroModifiedPoisson()).fit(convert(old)).alarms(convert(new))
    assert type(found) is type(convert(new))
    found = found.to_pandas()
    assert_array_equal(found["p"], expected["p"])
    assert_array_equal(found["since"].isna(), ~expected["alarm"])
    assert found["since"].dropna().tolist() == expected["since"].dropna().tolist()


def test_an_array():
    counts = ROWS["y"].to_numpy().reshape(12, -1)
    found = Panel(ZeroModifiedPoisson(season_length=52)).fit(counts[:, :156]).alarms(counts[:, 156:])
    assert found.loc[5:11, "since"].tolist() == [160] * 7


def test_dask_gives_those_of_one_process(grouped, reloaded):
    first, last = split(pd.concat([NEW, NEW[-20:].assign(unique_id="new")], ignore_index=True), 10)
    here = deepcopy(grouped).update(first)
    with dask.config.set(scheduler="synchronous"):
        panel = Panel(AutoZM(), groups=["region"]).fit(dd.from_pandas(OLD, 3)).persist()
        panel = panel.update(dd.from_pandas(first, 2)).persist()
        for by in (None, "region"):
            lazy, expected = panel.alarms(last, by=by), here.alarms(last, by=by)
            found = lazy.compute()
            assert found.dtypes.equals(lazy.dtypes)
            assert_same([found], expected)
        assert_same([reloaded(panel).alarms(last, by="region")], expected)


def test_the_first_counts_of_a_new_series_have_no_verdict(grouped):
    with pytest.warns(FitWarning, match=r"first counts of 1 series \('new'\) have no verdict"):
        found = grouped.alarms(NEW[:20].assign(unique_id="new"))
    assert found["p"].isna().tolist() == [True] * 3 + [False] * 17 and not found["alarm"][:3].any()


def test_missing_and_closed_steps_have_no_row_and_end_no_alarm():
    rows = ROWS[:176].assign(people=1.0)
    rows.loc[162, "y"], rows.loc[164, ["y", "people"]] = np.nan, 0
    for estimator in (AutoZM(), ZeroModifiedPoisson()):
        found = Panel(estimator, exposure="people").fit(rows[:156]).alarms(rows[156:168])
        assert len(found) == 10 and (found["since"][4:] == rows["ds"][160]).all()


@pytest.mark.parametrize("rate", [0, 1, 5, -0.01, float("nan"), "0.01", None, True])
def test_a_wrong_rate(grouped, rate):
    with pytest.raises(ValueError, match="rate is the share of quiet steps"):
        grouped.alarms(NEW, rate)


def test_other_mistakes(grouped):
    with pytest.raises(ValueError, match="needs the new rows"):
        grouped.alarms()
    with pytest.raises(ValueError, match="overlap"):
        grouped.alarms(OLD)
    with pytest.raises(ValueError, match="'new' needs its groups"):
        grouped.alarms(NEW[:5].assign(unique_id="new").drop(columns="region"), by="region")
    with pytest.raises(ValueError, match="two columns named 'p'"):
        Panel(ZeroModifiedPoisson(), target_col="p").fit(OLD.assign(p=OLD["y"])).alarms(NEW.assign(p=1))


def test_a_model_without_baselines_says_so(reloaded):
    counts = ROWS["y"].to_numpy().reshape(12, -1).copy()
    changed, whole = (Panel(ZeroModifiedPoisson()).fit(each) for each in (counts, counts.copy()))
    counts[0, 0] += 1
    with pytest.raises(ValueError, match="input has changed"):
        changed.alarms(counts[:, :2])
    older = zmscd.load(Path(__file__).parents[1] / "saving" / "format-5" / "panel-ef.zmscd")
    for panel in (reloaded(changed), reloaded(whole, alarms=False), older):
        with pytest.raises(ValueError, match="no baseline for alarms"):
            panel.alarms(np.ones((len(panel.params_), 2)))
    with pytest.raises(ValueError, match="no baseline for alarms"):
        reloaded(ZeroModifiedPoisson().fit(counts[0]), alarms=False).alarms([1])


@pytest.mark.parametrize(("column", "value"), [(2, 13), (2, -1), (2, 0.5), (3, 0), (11, 0), (31, np.nan)])
def test_damaged_baselines_are_refused(tmp_path, column, value):
    zmscd.save(Panel(ZeroModifiedPoisson()).fit(OLD), tmp_path / "sound")
    with zipfile.ZipFile(tmp_path / "sound") as sound, zipfile.ZipFile(tmp_path / "damaged", "w") as damaged:
        for name in sound.namelist():
            content = io.BytesIO(sound.read(name))
            if name == "watches.npy":
                rows, content = np.load(content), io.BytesIO()
                rows[0, column] = value
                np.save(content, rows)
            damaged.writestr(name, content.getvalue())
    with pytest.raises(ValueError, match="baselines of its alarms have impossible values"):
        zmscd.load(tmp_path / "damaged")


def test_the_picture(grouped):
    from matplotlib.figure import Figure

    judged = grouped.alarms(NEW)
    own = judged[judged["unique_id"] == "d000"]
    for frame in (own, pl.from_pandas(own), own.set_index("ds").drop(columns="unique_id")):
        lines = {line.get_label(): line for line in zmscd.plots.alarms(frame, ax=Figure().subplots()).lines}
        assert_array_equal(lines["threshold"].get_ydata(), own["threshold"])
        assert_array_equal(lines["alarm"].get_xdata(), own["ds"][own["alarm"]])
    with pytest.raises(ValueError, match="one series or group"):
        zmscd.plots.alarms(judged)
    with pytest.raises(TypeError, match="frame that alarms returned"):
        zmscd.plots.alarms(NEW)
