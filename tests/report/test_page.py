"""What the report says, against the library's own results."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import TRUTH, long_frame, sales, series, split
from report_pages import HOSTILE, daily, hostile_report, make_report

from zmscd import AutoZM, Panel, ZeroModifiedPoisson
from zmscd._report import finder, page

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
WEEK = np.where(pd.date_range(end="2024-06-30", periods=98).day_of_week == 5, 3.0, 1.0)
SHOPS = daily(TRUTH.simulate(98, n_series=6, exposure=2 * WEEK, random_state=0))
SHOPS["store"] = np.repeat(["north", "south"], 3 * 98)
JARGON = r"p_active|p_class|[Cc]lass \d|level of \d|omega|\bnan\b|\binf\b|\bNone\b"


@pytest.fixture
def report(tmp_path, capsys):
    def make(frame, flags="", *more):
        found = make_report(tmp_path, frame, flags, *more)
        assert "encountered" not in capsys.readouterr().err  # as NumPy's warnings say
        assert not re.search(JARGON, " ".join(found.texts.values()).partition("For statisticians")[0])
        return found

    return make


def assert_drawn(chart, forecast):
    assert_allclose(chart["means"], forecast["zmscd"], atol=0.0051)
    assert chart["bounds"] == forecast.filter(like="zmscd-").to_numpy().T.tolist()


def test_the_whole_the_groups_and_the_series_are_those_of_the_panel(report):
    found = report(SHOPS, "--auto --groups store -H 5 --windows 2 --step 5")
    panel = Panel(AutoZM(), groups=["store"]).fit(SHOPS)
    assert list(found.texts)[1:] == ["forecast", "record", "attention", "find", "method"]
    whole = found.charts["All series together"]
    assert_drawn(whole, panel.predict(5, [80, 95], by=[]))
    assert whole["counts"] == SHOPS.groupby("ds")["y"].sum().tolist()
    assert found.times(whole)[97:99] == ["2024-06-30", "2024-07-01"]
    assert_drawn(found.charts["south"], panel.predict(5, [80, 95], by="store", ids=["south"]))
    assert_drawn(found.charts["s0004"], panel.predict(5, [80, 95], ids=["s0004"]))
    total = panel.forecast(5, by=[]).total()
    said = "about {:.0f} over 6 series. The chance is about 80% that it will be {:.0f} to {:.0f}."
    assert said.format(total.mean()[0], *np.ravel(total.interval(0.8))) in found.texts["forecast"]
    low, high = panel.forecast(5, by="store").total().interval(0.95)
    assert found.row("forecast", "north")[3] == f"{low[0]:.0f} to {high[0]:.0f}"
    assert "independent" not in found.texts["forecast"]
    assert "Day of the week" in found.texts["method"] and "Time of year" not in found.texts["method"]

    sums = panel.backtest(SHOPS, 5, 2, by=[])
    assert_drawn(found.charts["From 2024-06-26"], sums.forecasts[5:])
    assert found.charts["From 2024-06-26"]["followed"] == sums.forecasts["y"][5:].tolist()
    assert found.row("record", "80%")[1] == f"{sums.overall['coverage-80']:.0%}"
    assert found.row("record", "The model")[3] == f"{sums.overall['total_wape']:.0%}"
    assert found.row("record", "Repeating the last count")[3] == f"{sums.baselines['total_wape'].iloc[0]:.0%}"


def test_the_whole_needs_no_groups_and_moves_no_series(report):
    found, expected = report(SHOPS, "--count y --auto -H 5 --windows 0"), Panel(AutoZM()).fit(SHOPS)
    assert_drawn(found.charts["s0002"], expected.predict(5, [80, 95], ids=["s0002"]))
    whole, grouped = found.charts["All series together"], Panel(AutoZM(), groups=[]).fit(SHOPS)
    assert_allclose(whole["means"], expected.forecast(5).mean().sum(axis=0), atol=0.0051)
    low, high = grouped.forecast(5, by=[]).interval(0.95)
    assert_allclose(np.subtract(whole["bounds"][-1], whole["bounds"][0]), (high - low)[0], rtol=0.15)
    assert "without trials" in found.texts["record"]


def test_sums_of_the_papers_model_are_those_of_independent_paths(report):
    found = report(SHOPS, "--groups store -H 3 --level 80 --windows 0")
    paths = Panel(ZeroModifiedPoisson()).fit(SHOPS).forecast(3).rvs(20_000, random_state=0)
    for name, rows in (("All series together", slice(6)), ("south", slice(3, 6))):
        expected = np.quantile(paths[:, rows].sum(axis=1), [0.1, 0.9], axis=0)
        assert_allclose(found.charts[name]["bounds"], expected, atol=2)
    assert "probably too narrow" in found.texts["forecast"]
    assert "If the series are independent" in found.texts["forecast"]


def test_the_track_record_is_that_of_the_backtest(report):
    frame = SHOPS.assign(erp=(SHOPS["y"] + 1).where(SHOPS["store"] == "north"))
    found = report(frame, "--count y -H 4 --compare erp")
    result = Panel(ZeroModifiedPoisson()).backtest(frame, 4, 6, spread=49, compare="erp")
    assert re.findall(r"[\d.,]+", result.verdict)[:3] == re.findall(r"[\d.,]+", found.texts["record"])[:3]
    row = result.baselines.loc["moving_average"]
    shown = found.row("record", "The average of the last 28 days")
    assert shown[:3] == [f"{row['rmse']:.2f}", f"{row['wape']:.0%}", f"{row['total_wape']:.0%}"]
    assert shown[-1] == f"{row['better']:.0f} of 6 series"
    assert "on the 72 of 144 counts" in found.texts["record"]
    assert "with care. In trials on the past, the forecasts in “erp” did better" in found.texts["forecast"]


def test_series_that_need_attention_have_their_reasons(report):
    counts = np.random.default_rng(0).poisson(8, (8, 70)).astype(float)
    counts[0, -30:], counts[1, 20], counts[2, -4:], counts[3], counts[4, :-2] = 0, 5000, 30, 0, np.nan
    frame = daily(counts).drop(range(6 * 70 - 9, 6 * 70)).drop(range(4 * 70, 5 * 70 - 2))
    found = report(frame, "--auto -H 4 --windows 1")
    for title, name, why in [
        ("Seems to have stopped", "s0000", "nothing for 30 days"),
        ("Possible typing error", "s0001", "5,000 at 2024-05-12"),
        ("Far above its last forecast", "s0002", "It had 120 in the 4 days from 2024-06-27"),
        ("Always 0", "s0003", "All its 70 counts"),
        ("Little history", "s0004", "It has 2 counts"),
        ("Ends early", "s0005", "end at 2024-06-21"),
    ]:
        assert f"{title}: 1 series" in found.texts["attention"] and why in found.row("attention", name)[0]
        assert any(why in fact for fact in found.charts[name]["facts"])
    assert "6 of the 8 series are worth a look" in found.texts["attention"]
    assert "leave out 1 series whose counts end before 2024-06-30" in found.texts["forecast"]
    assert found.times(found.charts["s0005"])[-1] == "2024-06-25"


def test_orders_and_alarms_are_those_of_their_commands(report, tmp_path):
    frame = SHOPS[["unique_id", "ds", "y"]].copy()
    frame.loc[95:97, "y"] = 70
    items = pd.DataFrame({"unique_id": ["s0003", "s0001"], "lead_time": [2, 4], "on_hand": [3, 500]})
    items.to_csv(tmp_path / "items.csv", index=False)
    found = report(frame, "--windows 0 --service-level 90% --last 5 --items", str(tmp_path / "items.csv"))
    order = Panel(ZeroModifiedPoisson()).fit(frame).plan(items.assign(service_level=0.9))["order"][0]
    assert f"Order {order} units now, for 1 of the 2 items" in found.texts["orders"]
    assert found.row("orders", "s0003")[:3] == [str(order), "3", "2"]
    rows = Panel(ZeroModifiedPoisson(), revisable=5).fit(frame).alarms()[:5]
    judged, marked = rows.iloc[-1], (93 + np.flatnonzero(rows["alarm"])).tolist()
    on, since, _, count, _, threshold = found.row("alarms", "s0000")
    assert (on, since, count) == ("on", f"{judged['since']:%Y-%m-%d}", "70")
    assert float(threshold) == judged["threshold"] and "1 series has an alarm now" in found.texts["alarms"]
    assert found.charts["s0000"]["alarms"] == marked and "Alarm: 1 series" in found.texts["attention"]


def test_one_series(report):
    y = series(150)
    found, fit = report(long_frame({"only": y})[["ds", "y"]], "-H 3 --level 90"), ZeroModifiedPoisson().fit(y)
    assert list(found.texts)[1:] == ["forecast", "record", "attention", "method"]
    interval = "{:.0f} to {:.0f}".format(*np.ravel(fit.forecast(1).interval(0.9)))
    assert found.row("forecast", "2032-07-01") == [f"{fit.predict(1)[0]:.1f}", interval]
    assert "{:.0f} to {:.0f}".format(*fit.forecast(3).total().interval(0.9)) in found.texts["forecast"]
    assert "For statisticians" in found.texts["method"] and "independent" not in found.texts["forecast"]


def test_users_text_stays_text_and_nothing_is_fetched(tmp_path):
    found = hostile_report(tmp_path)
    assert len(found.scripts) == 2 and "<" not in found.scripts[0] and set(HOSTILE) <= set(found.charts)
    tags = [tag for tag, _ in found.elements]
    assert tags.count("script") == 2 and not {"img", "link", "u", "i"} & set(tags)
    assert all(value.get("href", "#")[0] == "#" and "src" not in value for _, value in found.elements)
    assert found.texts[None].count("</title><script>") == 2 and HOSTILE[0] in found.texts["chosen"]
    assert "By <b>group" in found.texts["forecast"] and "“<u>own”" in found.texts["record"]
    assert "<i>price" in found.texts["method"] and all(name in found.texts["orders"] for name in HOSTILE)


def test_a_page_keeps_to_its_limits(report, monkeypatch):
    monkeypatch.setattr(finder, "MOST_SERIES", 40)
    monkeypatch.setattr(page, "MOST_BYTES", 100_000)
    counts = np.random.default_rng(0).poisson(1000 + 50 * np.arange(60)[:, None], (60, 400)).astype(float)
    counts[1] = np.nan
    found = report(daily(counts), "--series s0000 -H 100 --windows 0")
    assert found.path.stat().st_size <= 100_000 and "holds 40 of the 60 series" in found.texts["find"]
    assert {"s0000", "s0001", "s0059"} <= set(found.charts) and len(found.charts) == 41
    last = found.charts["s0059"]
    assert 0 < len(last["means"]) < 100 and last["counts"] == counts[59, -len(last["counts"]) :].tolist()
    assert found.times(last)[len(last["counts"])] == "2024-07-01"
    assert found.charts["All series together"]["counts"] == np.nansum(counts, axis=0).tolist()


def test_covariates_need_their_future(report, tmp_path):
    past, recent = split(sales(3, 30), 2)
    recent.to_csv(tmp_path / "future.csv", index=False)
    make = partial(report, past, "--pooled --covariates price --exposure visitors -H 2 --windows 1")
    found, blind = make("--future", str(tmp_path / "future.csv")), make()
    assert found.row("forecast", "2024-12-01") and found.row("method", "price")[0].endswith("% lower")
    assert "--future" in blind.texts["forecast"] and "typical error" in blind.texts["record"]
    assert blind.charts["sku-001"]["means"] == []


@pytest.mark.parametrize("model", ["", "--auto"])
@pytest.mark.parametrize("n_series", [1, 2])
@pytest.mark.parametrize("y", [[0] * 20, [3], [10**9, np.nan, 2 * 10**9] * 5], ids=["zeros", "one", "huge"])
def test_awkward_series(report, y, n_series, model):
    frame = long_frame(dict.fromkeys("ab"[:n_series], y))
    found = report(frame, f"--freq MS --alarms --windows 1 {model}")
    assert "expect a total" in found.texts["forecast"]
    assert ("too little history for a trial" in found.texts["record"]) == (len(y) == 1)


@pytest.mark.parametrize("model", ["", "--auto"])
def test_a_group_whose_series_have_all_ended_has_no_forecast(report, model):
    frame = SHOPS[(SHOPS["store"] == "north") | (SHOPS["ds"] < "2024-06")]
    found = report(frame, f"--groups store --windows 0 {model}")
    assert set(found.row("forecast", "south")) == {"–"} and found.charts["south"]["means"] == []
    assert found.charts["north"]["means"] == found.charts["All series together"]["means"]


def test_a_panel_without_any_fit(report):
    found = report(long_frame(dict.fromkeys("ab", [np.nan] * 20)), "--count y")
    assert "No series has a forecast" in found.texts["forecast"]
    assert found.row("attention", "a") == ["It has no counts."]


def test_incomplete_counts_are_shown_as_such(report):
    frame = long_frame({name: series(60, seed) for seed, name in enumerate("ab")})
    found = report(frame, "--incomplete 4 --auto --windows 1 -H 3")
    assert found.charts["a"]["counts"] == frame["y"][:60].tolist() and found.data["incomplete"] == 4
    assert "last 4 months are incomplete" in found.texts["forecast"] and "From 2024-06-01" in found.charts
    late = report(frame.assign(seen=frame["ds"]), "--count y --time ds --reported seen")
    assert "reported only later" in late.texts["record"]
