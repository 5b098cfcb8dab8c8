"""Everything that a panel does, with AutoZM as its estimator."""

import _thread
import pickle
import signal
import threading

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from auto_panels import SHOP_COLUMNS, frame_of, shops
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from panels import one, split
from scipy import stats

import zmscd
from zmscd import AutoZM, Panel
from zmscd._engines.auto.classes import Classes
from zmscd._util import threads

pytestmark = pytest.mark.filterwarnings("error")
SHOPS = shops(n_steps=134)
PAST, FUTURE = split(SHOPS, 14)
TRAIN, NEW = split(PAST, 14)


def fit(data=TRAIN, **options):
    return Panel(AutoZM(), **SHOP_COLUMNS, **options).fit(data)


@pytest.fixture(scope="module")
def panel():
    return fit()


def test_the_score_is_near_that_of_the_truth_and_changes_nothing(panel):
    before = panel.predict(3, X=NEW)
    assert panel.score(NEW) == pytest.approx(stats.poisson.logpmf(NEW["y"], NEW["truth"]).mean(), abs=0.08)
    assert_frame_equal(panel.predict(3, X=NEW), before)
    first = NEW.groupby("unique_id").head(1)
    assert panel.score(first) == pytest.approx(panel.forecast(1, X=NEW).logpmf(first[["y"]]).mean())


def test_flag_finds_the_improbable_counts(panel):
    new = NEW.reset_index(drop=True)
    low = new["truth"].idxmax()
    new.loc[[5, low], "y"] = 200, 0
    flags = panel.flag(new)["flag"]
    assert (flags[5], flags[low]) == ("high", "low") and (flags != "normal").sum() <= 5


def test_a_backtest_fits_anew_at_each_origin(panel):
    result = panel.backtest(SHOPS, 14, n_windows=2)
    first = result.forecasts[result.forecasts["ds"].isin(NEW["ds"])]
    assert_allclose(first["zmscd"], panel.predict(14, X=NEW)["zmscd"])
    assert result.overall["n"] == 8 * 28 and 0.75 < result.overall["coverage-80"] < 0.95


def test_each_group_of_pool_by_is_a_panel_of_its_own():
    grouped, north = fit(pool_by="region"), fit(TRAIN[TRAIN["region"] == "north"])
    for call in ("predict", "predict_total"):
        expected = getattr(north, call)(7, X=NEW)
        found = getattr(grouped, call)(7, X=NEW)
        assert_frame_equal(found[found["unique_id"].isin(north)].reset_index(drop=True), expected)
    assert "whose region is 'north'" in repr(grouped.summary())


def test_groups_may_differ_in_their_seasons(tmp_path):
    counts = np.random.default_rng(0).poisson(5, (2, 500))
    frame = frame_of(counts, pd.date_range("2022", periods=500), kind=[["old"], ["young"]])
    past, new = split(frame[(frame["kind"] == "old") | (frame["ds"] > "2023-04")], 5)
    panel = Panel(AutoZM(), pool_by="kind").fit(past)
    zmscd.save(panel, tmp_path / "panel.zmscd")
    found = zmscd.load(tmp_path / "panel.zmscd").update(new).predict(3)
    for name in panel:
        assert_allclose(one(found, name)["zmscd"], panel[name].update(one(new, name)["y"]).predict(3))
    assert "year" in repr(panel["s0"].summary()) and "year" not in repr(panel["s1"].summary())


def test_a_member_answers_as_its_panel_does(panel):
    member, rows = panel["s2"], one(NEW, "s2")
    total = member.forecast(14, rows[["price", "promotion"]], rows["visitors"]).total()
    assert total.ppf(0.9) == one(panel.predict_total(14, X=NEW), "s2")["zmscd-q-90"].item()
    assert_allclose(member.fitted(), one(panel.fitted(), "s2")["zmscd"])
    assert_allclose(member.components(), one(panel.components(), "s2").drop(columns="unique_id"))
    assert_allclose(member.params_, panel.params_.loc["s2"].iloc[:-1].astype(float))


def test_the_components_multiply_to_the_fitted_means(panel):
    parts = panel.components()
    product = parts[["level", "season", "covariates", "deflation"]].prod(axis=1) * (1 - parts["excess_zero"])
    assert_allclose(product * TRAIN["visitors"].to_numpy(), panel.fitted()["zmscd"], rtol=1e-6)
    assert_allclose(parts["mean"], panel.fitted()["zmscd"])
    late = parts[parts["ds"] > "2024-03"]
    seasons = late.groupby(late["ds"].dt.day_of_week == 5)["season"].mean()
    assert seasons[True] / seasons[False] == pytest.approx(2.5, rel=0.1) and late["excess_zero"].mean() < 0.03


def test_the_components_show_excess_zeros():
    random = np.random.default_rng(0)
    counts = random.poisson(20, 300) * (random.random(300) > 0.4)
    late = AutoZM().fit(counts).components()[150:].mean()
    assert_allclose(late[["level", "excess_zero"]], [20, 0.4], rtol=0.2)


def test_the_summary_describes_the_classes_of_the_series():
    random = np.random.default_rng(0)
    steady = random.poisson(1000, (20, 100))
    sparse = random.negative_binomial(2, 1 / 6, (20, 100)) * (random.random((20, 100)) < 0.5)
    panel = Panel(AutoZM()).fit(np.vstack([steady, sparse]))
    # A series learns its own share of zeros under any class, so it is the dispersion that parts them.
    classes = panel.params_["class"]
    assert set(classes[:20]).isdisjoint(classes[20:])
    for series, has_zeros in ((0, False), (20, True)):
        opening = f"Class {panel.params_['class'][series]:.0f} has"
        (words,) = (note for note in panel.summary().notes if note.startswith(opening))
        level = float(words.split("a level of ")[1].split(". ")[0].replace(",", ""))
        assert level == pytest.approx(10 if has_zeros else 1000, rel=0.2)
        assert "excess zeros" in words or not has_zeros
        assert (
            panel[series].summary().notes[1].startswith(f"{opening} {panel.params_['p_class'][series]:.0%}")
        )


def test_an_alias_and_an_id_of_two_columns(panel):
    named = fit(id_col=["unique_id", "region"], alias="auto")
    table = named.predict(14, 80, X=NEW)
    assert list(table) == ["unique_id", "region", "ds", "auto", "auto-lo-80", "auto-hi-80"]
    assert_allclose(table["auto"], panel.predict(14, X=NEW)["zmscd"], rtol=0.15)
    assert list(named.components())[:3] == list(table)[:3] and named["s1", "north"].status_ == "converged"


def test_an_item_that_left_a_sales_log_is_near_zero_at_the_common_end():
    log = TRAIN[(TRAIN["y"] > 0) & ((TRAIN["unique_id"] != "s5") | (TRAIN["ds"] < "2024-03"))]
    with pytest.warns(zmscd.FitWarning, match="discontinued"):
        means = Panel(AutoZM(), gaps="zero", end="common").fit(log).predict(1).set_index("unique_id")
    assert means["ds"].nunique() == 1 and means["zmscd"]["s5"] < 0.2 < means["zmscd"].drop("s5").min()
    with pytest.raises(ValueError, match="gaps="):
        Panel(AutoZM()).fit(log)


def test_options_of_the_other_estimators(panel):
    assert_frame_equal(panel.predict(2, 90, X=NEW, parameter_uncertainty=True), panel.predict(2, 90, X=NEW))
    assert_frame_equal(fit(standard_errors=True).params_[list(panel.params_)], panel.params_)


def test_an_update_equals_filtering_the_whole_history():
    panel = fit()
    for _, rows in NEW.groupby(NEW["ds"].dt.day // 4):
        panel.update(rows)
    state = panel._fitted.state
    whole = fit(PAST)._fitted.tables[0].batch
    again = state.engine.advance(state.fits.restarted(), state.past_steps(whole), threads.Threads())
    assert_array_equal(again.states, state.fits.states)
    assert_frame_equal(fit().update(NEW).predict(14, 80, X=FUTURE), panel.predict(14, 80, X=FUTURE))


def test_an_update_filters_only_the_new_rows(monkeypatch):
    panel, lengths, run = fit(), [], Classes.filter

    def counted(self, states, steps, *rest):
        lengths.append(steps.lengths.sum())
        run(self, states, steps, *rest)

    monkeypatch.setattr(Classes, "filter", counted)
    panel.update(NEW)
    assert sum(lengths) == len(NEW)


def test_a_new_id_starts_from_the_panel_and_soon_follows_its_own_counts():
    panel = Panel(AutoZM()).fit(TRAIN)
    with pytest.warns(zmscd.FitWarning, match="never seen 'new'"):
        prior = panel.predict(7, 90, ids=["new"]).set_index("ds")
    assert prior["zmscd"].mean() == pytest.approx(TRAIN["y"].mean(), rel=0.4)
    assert prior["zmscd"].idxmax().day_of_week == 5
    assert (prior["zmscd-hi-90"] > 5 * prior["zmscd-lo-90"]).all()
    panel.update(one(NEW, "s0").reset_index().assign(unique_id="new", y=300))
    assert panel.predict(7, ids=["new"])["zmscd"].median() == pytest.approx(300, rel=0.3)


def test_saving_and_pickling_keep_every_result(panel, tmp_path):
    zmscd.save(panel, tmp_path / "panel.zmscd")
    for copy in (zmscd.load(tmp_path / "panel.zmscd"), pickle.loads(pickle.dumps(panel))):
        assert_frame_equal(copy.params_, panel.params_, check_exact=True)
        assert repr(copy.summary()) == repr(panel.summary()) and copy.score(NEW) == panel.score(NEW)
        assert_frame_equal(copy.predict_total(14, X=NEW), panel.predict_total(14, X=NEW), check_exact=True)
        assert_frame_equal(copy.update(NEW).predict(7, X=FUTURE), fit().update(NEW).predict(7, X=FUTURE))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "arrow"])
def test_other_frames_come_back_as_they_came(panel, convert):
    train, new = (convert(frame.reset_index(drop=True)) for frame in (TRAIN, NEW))
    other = fit(train)
    for found, expected in (
        (other.predict(7, X=new), panel.predict(7, X=NEW)),
        (other.flag(new), panel.flag(NEW)),
    ):
        assert type(found) is type(train)
        assert_array_equal(found["zmscd"].to_numpy(), expected["zmscd"])
    assert_array_equal(other.components()["season"].to_numpy(), panel.components()["season"])


@pytest.fixture(scope="module")
def many():
    """More series than the sample takes, in several chunks, and their results on one thread."""
    random = np.random.default_rng(0)
    counts = random.poisson(random.gamma(1, 3, (1500, 1)), (1500, 70)) + 1 * (random.random((1500, 70)) < 0.2)
    frame = frame_of(counts, pd.date_range("2024", periods=70))
    return frame, results(frame, n_jobs=1)


def results(frame, **options):
    panel = Panel(AutoZM(), **options).fit(frame)
    return panel.predict(3, 80), panel.predict_total(3)


def test_threads_and_the_order_of_rows_change_nothing(many):
    frame, expected = many
    for found, table in zip(results(frame.sample(frac=1, random_state=0), n_jobs=3), expected, strict=True):
        assert_frame_equal(found, table, check_exact=True)


def test_dask_gives_the_results_of_one_process_lazily(many):
    frame, expected = many
    for found, table in zip(results(dd.from_pandas(frame, npartitions=3)), expected, strict=True):
        assert isinstance(found, dd.DataFrame)
        assert_array_equal(found.compute().sort_values(["unique_id", "ds"]).iloc[:, 2:], table.iloc[:, 2:])


def test_a_progress_bar_counts_the_series(many, monkeypatch, capsys):
    monkeypatch.setattr(threads, "_QUIET_SECONDS", 0)
    Panel(AutoZM(), progress=True).fit(many[0])
    assert "/1500" in capsys.readouterr().err


@pytest.fixture
def hearing_ctrl_c():
    """A background job inherits "ignore", and would wait for ever."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_stops_a_fit_and_keeps_the_one_before(many, monkeypatch, hearing_ctrl_c):
    panel, run = Panel(AutoZM(), n_jobs=1).fit(TRAIN), Classes.filter
    before, running, calls = panel.predict(3), threading.active_count(), []

    def interrupted(self, states, *rest):
        if threading.current_thread() is not threading.main_thread():
            calls.append(len(states))
            _thread.interrupt_main()
            while not threads.stop_signal()[0]:
                threading.Event().wait(0.01)
        run(self, states, *rest)

    monkeypatch.setattr(Classes, "filter", interrupted)
    with pytest.raises(KeyboardInterrupt):
        panel.fit(many[0])
    assert len(calls) == 1 and threading.active_count() == running
    assert_frame_equal(panel.predict(3), before)
