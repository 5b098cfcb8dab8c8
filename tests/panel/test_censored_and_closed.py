"""Marks of censored counts and exposures of 0 reach AutoZM's engine, and what other engines make of them."""

import pickle
from collections import defaultdict

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zmscd
from zmscd import AutoZM, Panel, ZeroModifiedPoisson, diagnostics, rank_models
from zmscd._data.batch import Batch
from zmscd._engines.table import engine_named
from zmscd._fitted.state import dated
from zmscd._frames import Calendar, Layout, read_table
from zmscd._frames.calendar_terms import CalendarTerms

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
Y = np.random.default_rng(0).poisson(6, (3, 30))
SOLD_OUT = Y >= 8  # so that any batch shows whether its marks are in their places
FRAME = pd.DataFrame(
    {"unique_id": np.repeat(list("abc"), 30), "ds": np.tile(np.arange(30), 3), "y": Y.ravel()}
).assign(out=SOLD_OUT.ravel())
PAST, NEW = FRAME[FRAME["ds"] < 24], FRAME[FRAME["ds"] >= 24]
LIBRARIES = {
    "pandas": lambda frame: frame,
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
    "by time": lambda frame: frame.sort_values(["ds", "unique_id"]),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dask": lambda frame: dd.from_pandas(frame.reset_index(drop=True), 2),
}
each_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def seen(monkeypatch):
    """The batches that AutoZM's engine is given, by method."""
    engine, batches = type(engine_named("auto")), defaultdict(list)

    def spy(name, method):
        def call(*arguments):
            batches[name] += [each for each in arguments if isinstance(each, Batch)]
            return method(*arguments)

        monkeypatch.setattr(engine, name, call)

    for name in ("sample", "estimate", "condition", "advance", "one_step", "components", "forecast"):
        spy(name, getattr(engine, name))
    return batches


def assert_marked(batches):
    assert any(batch.censored.any() for batch in batches)
    for batch in batches:
        assert batch.censored.dtype == bool and batch.censored.flags.c_contiguous
        assert_array_equal(batch.censored, batch.counts >= 8)


def computed(frame):
    return frame.compute() if isinstance(frame, dd.DataFrame) else frame


@each_library
def test_marks_reach_the_engine(seen, convert):
    panel = Panel(AutoZM(), censored="out").fit(convert(PAST))
    panel.score(convert(NEW))
    computed(panel.flag(convert(NEW)))
    panel.update(convert(NEW))
    computed(panel.components())
    computed(panel.fitted())
    for name in ("sample", "estimate", "condition", "advance", "one_step", "components"):
        assert_marked(seen[name])
    computed(panel.predict(2))
    assert {batch.censored for batch in seen["forecast"]} == {None}


def test_marks_of_arrays_and_of_one_series_are_optional_later(seen):
    panel = Panel(AutoZM()).fit(Y[:, :24], censored=np.asfortranarray(SOLD_OUT[:, :24]))
    alone = AutoZM().fit(Y[0, :24], censored=SOLD_OUT[0, :24].astype(int).tolist())
    for model, rows in ((panel, slice(None)), (alone, 0)):
        for method in (model.score, model.flag, model.update):
            method(Y[rows, 24:], censored=SOLD_OUT[rows, 24:])
    assert_marked(seen["condition"] + seen["one_step"] + seen["advance"])
    panel.update(np.ones((3, 2))).components()
    pickle.loads(pickle.dumps(alone.update([1, 1]))).components()
    assert [len(batch.counts) for batch in seen["components"]] == [96, 32]
    assert_marked(seen["components"])


def test_later_changes_to_the_marks_do_not_reach_the_panel(seen):
    marks = SOLD_OUT.copy()
    panel = Panel(AutoZM()).fit(Y, censored=marks)
    marks[:] = False
    panel.components()
    assert_marked(seen["components"])


def test_marks_go_with_calendar_terms():
    batch = Batch(Y.ravel(), np.arange(4) * 30, censored=SOLD_OUT.ravel())
    calendar = Calendar.of_positions(batch.lengths)
    batch = dated(batch, calendar, calendar.first, CalendarTerms(trend=True))
    assert_marked([batch, batch.chunk(1, 3), batch.take(np.array([2, 0]), 9)])


@pytest.mark.parametrize("gaps", ["zero", "missing"])
def test_gaps_and_absent_series_are_not_censored(seen, gaps):
    panel = Panel(AutoZM(), censored="out", gaps=gaps, end="common").fit(PAST[PAST["ds"] % 5 != 2])
    panel.update(NEW[NEW["unique_id"] != "a"])
    assert_marked(seen["condition"])
    assert_marked(seen["advance"])


def test_steps_that_one_series_skips_are_not_censored(seen):
    y = pd.Series(Y[0], pd.date_range("2024-01-01", periods=30))
    AutoZM().fit(y[:15]).update(y[18:], censored=y[18:] >= 8)
    assert_marked(seen["advance"])


@pytest.mark.parametrize(
    "marks",
    [
        pd.array([True, False, None, True], dtype="boolean"),
        pd.array([True, False, None, True], dtype="bool[pyarrow]"),
        pd.array([1, 0, None, 1], dtype="Int8"),
        [1.0, 0.0, np.nan, 1.0],
        [True, " ", None, True],
    ],
)
def test_spellings_of_marks(marks):
    frame = pd.DataFrame({"ds": range(4), "y": [3, 3, 3, np.nan], "out": marks})
    assert read_table(frame, Layout(None, censored="out")).batch.censored.tolist() == [True] + [False] * 3


@pytest.mark.parametrize("value", [2, -1, 0.5, "yes"])
def test_other_marks_are_an_error_or_a_status(seen, value):
    frame = FRAME.astype({"out": object})
    frame.loc[34, "out"] = value
    with pytest.raises(ValueError, match=rf"series 'b', row 34 .*column 'out' has .*{value}"):
        Panel(AutoZM(), censored="out").fit(frame)
    with pytest.raises(ValueError, match=r"row 4 \(34\): the censored column 'out' has"):
        AutoZM().fit(Y[1], censored=frame["out"][30:60])
    status = Panel(AutoZM(), censored="out", errors="status").fit(frame).params_["status"]
    assert status.str.contains("invalid").tolist() == [False, True, False]
    assert_marked(seen["condition"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Panel(AutoZM(), censored="gone").fit(FRAME), "no censored column 'gone'"),
        (lambda: Panel(AutoZM(), censored="y").fit(FRAME), "two parts"),
        (lambda: Panel(AutoZM(), censored="out").fit(Y), "an array has no censored column"),
        (lambda: Panel(AutoZM(), censored=SOLD_OUT).fit(Y), "censored names one column"),
        (lambda: Panel(AutoZM()).fit(FRAME, censored=SOLD_OUT), "censored is a column"),
        (lambda: Panel(AutoZM()).fit(Y, censored=SOLD_OUT.T), "censored has shape"),
        (lambda: AutoZM().fit(Y[0], censored=[True]), "censored has 1 rows"),
        (lambda: Panel(ZeroModifiedPoisson(), censored="out").fit(FRAME), "Only AutoZM"),
        (lambda: Panel(ZeroModifiedPoisson(), True).fit(Y, censored=SOLD_OUT), "Only AutoZM"),
        (lambda: Panel(ZeroModifiedPoisson()).fit(Y).score(Y, censored=SOLD_OUT), "Only AutoZM"),
        (lambda: ZeroModifiedPoisson(method="ml").fit(Y[0], censored=SOLD_OUT[0]), "Only AutoZM"),
        (lambda: ZeroModifiedPoisson().fit(Y[0]).update([1], censored=[True]), "Only AutoZM"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_censored_count_is_scored_by_its_tail_and_is_never_low():
    model, panel = AutoZM().fit(10 * Y[0]), Panel(AutoZM()).fit(10 * Y)
    assert_allclose(model.score([70], censored=[True]), np.log(model.forecast(1).sf(69)), rtol=1e-3)
    assert -np.inf < model.score([10**6]) <= model.score([10**6], censored=[True])
    counts, marks = np.array([[1], [1], [5000]]), [[True], [False], [True]]
    assert panel.flag(counts, 80)["flag"].tolist() == ["low", "low", "high"]
    judged = panel.flag(counts, 80, censored=marks)
    assert judged["flag"].tolist() == ["normal", "low", "high"]
    assert model.flag([1], level=80)["flag"].item() == "low"
    assert model.flag([1], level=80, censored=[True])["flag"].item() == "normal"
    counts = np.array([[50], [60], [70]])
    judged = panel.flag(counts, censored=marks)
    chances = np.where(np.ravel(marks), judged["p_high"], judged["p_high"] + judged["p_low"] - 1)
    assert_allclose(panel.score(counts, censored=marks), np.log(chances).mean(), rtol=1e-3)


@pytest.mark.parametrize("library", ["pandas", "dask", "array"])
def test_backtests_fit_with_the_marks_and_do_not_score_them(seen, library):
    if library == "array":
        result = Panel(AutoZM()).backtest(Y, 3, 2, censored=SOLD_OUT)
    else:
        result = Panel(AutoZM(), censored="out").backtest(LIBRARIES[library](FRAME), 3, 2)
    assert_marked(seen["estimate"] + seen["condition"])
    assert_array_equal(result.per_series["n"], (~SOLD_OUT[:, 24:]).sum(axis=1))
    assert computed(result.forecasts)["y"].max() < 8


def test_saved_models_keep_the_column_and_older_pickles_open(seen, tmp_path):
    panel = Panel(AutoZM(), censored="out").fit(PAST)
    zmscd.save(panel, tmp_path / "model")
    for loaded in (zmscd.load(tmp_path / "model"), pickle.loads(pickle.dumps(panel))):
        assert loaded.update(NEW).censored == "out"
    assert_marked(seen["advance"])
    model, older = AutoZM().fit(Y[0]), AutoZM()
    state = model.__getstate__()
    del state["fitted"][0]["layout"]["censored"]
    older.__setstate__(state | {"history": ([part[:3] for part in state["history"][0]], None)})
    assert_array_equal(older.fitted(), model.fitted())


OPEN = np.tile(np.arange(30) % 7 != 3, (3, 1)) * 2.0
SHOP = FRAME.assign(hours=OPEN.ravel(), y=(Y * (OPEN > 0)).ravel())
AS_MISSING = SHOP.assign(y=SHOP["y"].where(SHOP["hours"] > 0), hours=2.0)


class Arrived(Exception):
    pass


@pytest.mark.parametrize("form", ["frame", "dask", "array", "series"])
def test_closed_steps_reach_the_engine(monkeypatch, form):
    def stop(self, spec, sample, *_):
        raise Arrived(sample)

    monkeypatch.setattr(type(engine_named("auto")), "estimate", stop)
    counts = Y * (OPEN > 0) * np.where(np.arange(30) == 10, np.nan, 1)
    frame = SHOP.assign(y=counts.ravel())
    with pytest.raises(Arrived) as caught:
        if form == "series":
            AutoZM().fit(counts[0], exposure=OPEN[0])
        elif form == "array":
            Panel(AutoZM()).fit(counts, exposure=OPEN)
        else:
            Panel(AutoZM(), exposure="hours").fit(LIBRARIES.get(form, pd.DataFrame)(frame)).forecast(
                1, exposure=1
            )
    (batch,) = caught.value.args
    assert_array_equal(batch.exposure, OPEN[: len(batch)].ravel())
    assert_array_equal(batch.counts[batch.exposure == 0][:3], [0, np.nan, 0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_later_closed_steps_reach_the_engine_and_gaps_before_them_are_open(seen):
    days = pd.date_range("2024-01-01", periods=34)
    model = AutoZM().fit(pd.Series(Y[0], days[:30]), exposure=2)
    model.forecast(exposure=[0, 2])
    assert seen["forecast"][0].exposure.tolist() == [0, 2]
    model.update(pd.Series([0, 5], days[32:]), exposure=[0, 2])
    assert seen["advance"][0].exposure.tolist() == [1, 1, 0, 2]
    table = read_table(SHOP[SHOP["ds"] != 2], Layout(exposure="hours"), gaps="missing")
    assert_array_equal(table.batch.exposure, OPEN.ravel())


@pytest.mark.parametrize("model", [AutoZM(), ZeroModifiedPoisson()], ids=["auto", "paper"])
def test_a_closed_step_with_a_count_is_an_error(model):
    frame = SHOP.copy()
    frame.loc[33, "y"] = 4
    with pytest.raises(ValueError, match=r"series 'b', row 33 .*means closed, but the count is above 0"):
        Panel(model, exposure="hours").fit(frame)
    with pytest.raises(ValueError, match=r"row 3: the exposure is 0, which means closed"):
        model.fit(Y[0] + 1, exposure=OPEN[0])


@pytest.mark.parametrize("library", ["pandas", "dask"])
@pytest.mark.parametrize(("method", "pooled"), [("ef", False), ("ml", False), ("ml", True)])
def test_the_papers_panels_take_closed_steps_as_missing(library, method, pooled):
    def results(frame):
        past, new = (LIBRARIES[library](frame[rows]) for rows in (frame["ds"] < 24, frame["ds"] >= 24))
        panel = Panel(ZeroModifiedPoisson(method=method), pooled, exposure="hours").fit(past).persist()
        return [
            panel.score(new),
            len(panel.flag(new)),
            *panel.update(new).forecast(1, exposure=2).mean().flat,
        ]

    assert_allclose(results(SHOP), results(AS_MISSING))


def test_one_series_rankings_and_diagnostics_take_closed_steps_as_missing():
    def results(frame):
        y, hours = frame["y"].to_numpy()[:30], frame["hours"].to_numpy()[:30]
        model = ZeroModifiedPoisson().fit(y, exposure=hours).update(y, exposure=hours)
        ranking = rank_models(y, families=["poisson"], intensities=["gar"], exposure=hours)
        zeros = diagnostics.probabilities(model).iloc[0]
        known = model.model_.loglik(y, exposure=hours)
        return [model.score(y, exposure=hours), *ranking["aic"], *zeros, known]

    assert_allclose(results(SHOP), results(AS_MISSING))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("method", "pooled", "uncertain"), [("ef", False, False), ("ml", False, True), ("ml", True, False)]
)
def test_the_papers_models_forecast_a_closed_step_as_zero(method, pooled, uncertain):
    panel = Panel(ZeroModifiedPoisson(method=method), pooled).fit(Y, exposure=2)
    hours = np.array([[2, 0, 2], [0, 0, 0], [2, 0, 0]])
    closed = hours == 0
    forecast, usual = (panel.forecast(3, exposure=e, parameter_uncertainty=uncertain) for e in (hours, 2))
    assert_allclose(forecast.mean(), np.where(closed, 0, usual.mean()), rtol=1e-6)
    for answer in (forecast.var(), forecast.ppf(1), forecast.sf(0), forecast.rvs(50, 0).max(axis=0)):
        assert_array_equal(answer == 0, closed)
    total = forecast.total()
    assert total.pmf(0)[1] == 1 and total.var()[1] == 0
    assert_allclose(total.cdf(6)[2], usual.cdf(6)[2, 0], atol=0.01)


def test_closed_steps_of_a_series_without_a_fit_or_without_zeros():
    panel = Panel(ZeroModifiedPoisson()).fit(Y * [[1], [np.nan], [1]], exposure=2)
    assert_array_equal(panel.predict(1, exposure=0)["zmscd"], [0, np.nan, 0])
    model = ZeroModifiedPoisson(fixed={"omega": -np.inf}).fit(Y[0] + 1, exposure=2)
    with pytest.raises(ValueError, match=r"means closed.*AutoZM"):
        model.forecast(exposure=[2, 0])
