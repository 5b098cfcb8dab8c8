"""The backtest's tables against a twin that loops over series, windows and steps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import long_frame, sales, series

from zmscd import AutoZM, Backtest, FitWarning, Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "error::RuntimeWarning")
ALPHAS = [0.02, 0.05, *np.arange(1, 10) / 10]
BASELINES = ["last_count", "seasonal_naive", "moving_average", "own"]
HORIZON, LEAD = 9, 3


def awkward_days():
    """Daily sales with missing, closed and sold-out steps, a gap, a short series and patchy old forecasts."""
    rng, parts = np.random.default_rng(0), []
    for i, length in enumerate([70, 64, 70, 15, 50]):
        y, is_open = series(length, i).astype(float), rng.random(length) > 0.1
        y = np.where(rng.random(length) < 0.07, np.nan, y * is_open)
        columns = {
            "unique_id": f"s{i}",
            "ds": pd.date_range(end="2024-06-30", periods=length),
            "y": y,
            "open": 1.0 * is_open,
            "out": (rng.random(length) < 0.07) & (y > 0),
            "erp": np.where(rng.random(length) < 0.15, np.nan, rng.gamma(4, 0.6, length)),
            "store": "ab"[i % 2],
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def interval_score(forecast, y, scale=lambda value: value):
    """As Bracher, Ray, Gneiting and Reich define it: by intervals, and not by the pinball loss."""
    probabilities = np.round([0.5, *(p for alpha in ALPHAS for p in (alpha / 2, 1 - alpha / 2))], 3)
    (median, *bounds), y = scale(forecast.ppf(probabilities[:, None])), scale(y)
    total = abs(y - median) / 2
    for alpha, low, high in zip(ALPHAS, bounds[::2], bounds[1::2], strict=True):
        total += alpha / 2 * (high - low) + np.maximum(low - y, 0) + np.maximum(y - high, 0)
    return total / (len(ALPHAS) + 0.5)


def simple_forecasts(past, step, is_open, average):
    counts = [np.nan if row.open == 0 else row.y for row in past.itertuples()]
    known = [count for count in counts if not np.isnan(count)]
    same_day = [counts[t] for t in range(len(counts)) if (len(counts) + step - t) % 7 == 0][-4:]
    seasonal = [known[-1], *(count for count in same_day if not np.isnan(count))][-1]
    return is_open * np.array([known[-1], seasonal, np.mean(known[-average:])])


def twin_cells(panel, frame, held_outs, hidden=0, average=28):
    """Return a row for each step of each window, scored or not."""
    cells = []
    for held_out in held_outs:
        left = frame.groupby("unique_id").cumcount(ascending=False) - held_out - hidden
        past = frame[left >= 0].assign(
            y=frame["y"].where(left >= hidden), out=frame["out"] & (left >= hidden)
        )
        past = past[past.groupby("unique_id")["y"].transform("count") > 0]
        ahead = frame[left.between(-HORIZON, -1) & frame["unique_id"].isin(past["unique_id"])]
        forecast = panel.fit(past).forecast(HORIZON, X=ahead)
        for i, (name, rows) in enumerate(ahead.groupby("unique_id")):
            own, y = forecast._select(i), rows["y"].where(~rows["out"]).to_numpy()
            before = past[past["unique_id"] == name]
            simple = [simple_forecasts(before, step, o, average) for step, o in enumerate(rows["open"])]
            short = panel.forecast(LEAD, X=rows, ids=[name])._select(0).total()
            total = np.nansum(y[:LEAD])
            low, high = short.interval(0.8)
            cells.append(
                rows.assign(y=y, model=own.mean(), own=rows["erp"], window=held_out).assign(
                    **dict(zip(BASELINES, np.transpose(simple), strict=False)),
                    horizon=np.arange(1, HORIZON + 1),
                    wis=interval_score(own, y),
                    log_wis=interval_score(own, y, np.log1p),
                    total_wis=interval_score(short, total).item(),
                    covered=low <= total <= high,
                )
            )
    return pd.concat(cells, ignore_index=True)


def totals_of(cells, lead, whose="model", beside="model"):
    cells = cells[cells["horizon"] <= lead]
    cells = cells.assign(complete=cells["y"].notna() | (cells["open"] == 0), mean=cells[whose])
    cells["complete"] = cells.groupby(["unique_id", "window"])["complete"].transform("all")
    ways = {"y": "sum", "mean": "sum"} | dict.fromkeys(["total_wis", "covered", "complete"], "first")
    return cells.dropna(subset=["y", whose, beside]).groupby(["unique_id", "window"]).agg(ways)


def errors_of(cells, whose="model", beside="model"):
    cells = cells.dropna(subset=["y", whose, beside])
    errors, total = cells[whose] - cells["y"], cells["y"].sum() or np.nan
    return {
        "rmse": (errors**2).mean() ** 0.5,
        "wape": errors.abs().sum() / total,
        "bias": errors.sum() / total,
    }


def wape_of(totals):
    return (totals["mean"] - totals["y"]).abs().sum() / (totals["y"].sum() or np.nan)


def scores_of(cells, totals):
    scores = errors_of(cells) | dict(cells[["wis", "log_wis"]].mean()) | {"n": cells["y"].count()}
    for name in BASELINES:
        scores[f"vs_{name}"] = errors_of(cells, beside=name)["rmse"] / errors_of(cells, name)["rmse"]
    return scores | {"total_wape": wape_of(totals), "n_totals": len(totals)}


def assert_scores(found, expected):
    assert_allclose(found[list(expected)].astype(float), list(expected.values()), rtol=1e-5)


@pytest.mark.parametrize(
    ("estimator", "options", "hidden"),
    [(AutoZM(), {"censored": "out"}, 0), (ZeroModifiedPoisson(fixed={"omega": 0.2}), {}, 2)],
    ids=["censored", "incomplete"],
)
def test_all_tables_match_the_twin(estimator, options, hidden):
    frame = awkward_days()
    frame["out"] &= "censored" in options
    cells = twin_cells(Panel(estimator, exposure="open", **options), frame, [9, 14], hidden)
    if not isinstance(estimator, AutoZM):  # the paper's models take a closed step as a missing one
        cells.loc[cells["open"] == 0, ["y", "wis", "log_wis", "open"]] = [np.nan, np.nan, np.nan, 1]
    gap = frame["y"].isna() & (frame["open"] == 1) & frame["ds"].between("2024-05-20", "2024-06-10")
    panel = Panel(estimator, exposure="open", gaps="missing", incomplete=hidden, **options)
    shuffled = frame[~gap].sample(frac=1, random_state=0)
    result = panel.backtest(
        shuffled, HORIZON, 2, step_size=5, lead_time=LEAD, compare="erp", per_group="store"
    )
    assert gap.any() and result.per_group.index.tolist() == ["a", "b"]

    tables = [(result.per_series, "unique_id"), (result.per_group, "store")]
    parts = [(table.loc[key], part) for table, by in tables for key, part in cells.groupby(by)]
    for found, part in [(result.overall, cells), *parts]:
        totals = totals_of(part, LEAD)
        known = totals[totals["complete"]]
        judged = {"total_wis": known["total_wis"].mean(), "total_coverage-80": known["covered"].mean()}
        judged["n_complete"] = len(known)
        assert_scores(found, scores_of(part, totals) | judged)
    for step in (1, LEAD, HORIZON):
        expected = scores_of(cells[cells["horizon"] == step], totals_of(cells, step))
        assert_scores(result.per_horizon.loc[step], expected)
    assert result.per_horizon["total_wis"].dropna().to_dict() == {
        LEAD: pytest.approx(result.overall["total_wis"])
    }
    stores = frame.groupby("unique_id")["store"].first()
    assert_allclose(result.per_group["rmsse"], result.per_series["rmsse"].groupby(stores).mean())
    for name in BASELINES:
        expected = errors_of(cells, name) | {"total_wape": wape_of(totals_of(cells, LEAD, name))}
        ours = errors_of(cells, beside=name) | {"total_wape": wape_of(totals_of(cells, LEAD, beside=name))}
        expected |= {f"model_{score}": value for score, value in ours.items()}
        relative = result.per_series[f"vs_{name}"]
        expected |= {"n": cells[["y", name]].notna().all(axis=1).sum(), "better": (relative < 1).sum()}
        assert_scores(result.baselines.loc[name], expected)
    assert result.baselines.loc["own", "n"] < result.baselines.loc["last_count", "n"] == result.overall["n"]


def test_the_baselines_of_sums_add_up_the_counted_members():
    frame = awkward_days()
    options = {"exposure": "open", "censored": "out"}
    cells = twin_cells(Panel(AutoZM(), **options), frame, [9], average=5).dropna(subset="y")
    panel = Panel(AutoZM(), groups=["store"], **options)
    result = panel.backtest(frame, HORIZON, by="store", per_group="store", compare="erp", moving_average=5)
    sums = cells.groupby(["store", "ds"])[["y", *BASELINES]].agg(lambda each: each.sum(skipna=False))
    sums["model"] = result.forecasts.set_index(["store", "ds"])["zmscd"]
    for name in BASELINES:
        ours = {f"model_{score}": value for score, value in errors_of(sums, beside=name).items()}
        assert_scores(result.baselines.loc[name], errors_of(sums, name) | ours)
    assert_scores(result.overall, errors_of(sums))
    pd.testing.assert_frame_equal(result.per_group, result.per_series)
    assert "of 2 groups" in result.verdict
    with pytest.raises(ValueError, match="only columns of that grouping, not 'store'"):
        panel.backtest(frame, 2, by=[], per_group="store")


def test_earlier_columns_keep_their_places():
    result = Panel(ZeroModifiedPoisson()).backtest(sales(2), 3, compare="visitors", lead_time=2)
    earlier = ["log_score", "rps", "pinball", "rmsse", "coverage-80", "coverage-95", "n"]
    assert list(result.overall.index[:7]) == list(result.per_series.columns[:7]) == earlier
    bounds = ["zmscd-lo-95", "zmscd-lo-80", "zmscd-hi-80", "zmscd-hi-95"]
    assert list(result.forecasts) == ["unique_id", "ds", "cutoff", "y", "zmscd", *bounds]
    old = Backtest(result.overall[:7], result.per_series.iloc[:, :7], result.forecasts)
    for name in ("per_horizon", "per_group", "baselines", "verdict"):
        del vars(old)[name]
    old = pickle.loads(pickle.dumps(old))
    assert old.baselines is None and repr(old).splitlines()[-1].startswith("coverage-95")


def test_a_forecast_of_zero_does_not_win_on_sparse_counts():
    counts = np.random.default_rng(0).poisson(0.3, (60, 80))
    result = Panel(ZeroModifiedPoisson()).backtest(counts, 10, 2, compare=np.zeros(counts.shape))
    own = result.baselines.loc["own"]
    assert own["wape"] == 1 < own["model_wape"] and own["model_rmse"] < own["rmse"]
    assert "seasonal_naive" not in result.baselines.index
    lower = f"{1 - own['model_rmse'] / own['rmse']:.0%} lower than that of your forecasts"
    assert f"{lower}, and the model did better on {own['better']:.0f} of 60 series; it was" in result.verdict
    assert "best simple baseline (the average of the last 12 counts)" in result.verdict


@pytest.mark.parametrize(
    ("own", "words"),
    [
        (
            lambda rows: rows["y"],
            "against no error for your forecasts in 'own', and the model did better on 0 of",
        ),
        (lambda rows: rows["y"] + 0.1, "times that of your forecasts"),
        (lambda rows: rows["y"] + 2.5, "% higher than that of your forecasts"),
        (lambda rows: np.nan, "could not be compared with your forecasts in 'own', which are missing"),
        (
            lambda rows: rows["y"] + 100 * (rows["unique_id"] == "sku-000"),
            "lower than that of your forecasts in 'own', though the model did better on only 1 of 3 series",
        ),
    ],
)
def test_the_verdict_also_gives_bad_news(own, words):
    assert words in Panel(ZeroModifiedPoisson()).backtest(sales(3).assign(own=own), 12, compare="own").verdict


@pytest.mark.parametrize(("freq", "year"), [("D", 365), ("B", 261), ("W", 52), ("MS", 12), ("QS", 4)])
def test_origins_are_spread_over_a_year(freq, year):
    frame = long_frame({"a": series(year + 30)}, freq=freq)
    frame["ds"] = frame["ds"].dt.to_period("M") if freq == "MS" else frame["ds"]
    cutoffs = Panel(ZeroModifiedPoisson()).backtest(frame, 2, 5, spread="year").forecasts["cutoff"].unique()
    n = min(5, year)
    assert list(cutoffs) == [frame["ds"].iloc[-3 - w * year // n] for w in reversed(range(n))]


def test_a_spread_that_does_not_fit_is_pointed_out():
    with pytest.warns(FitWarning, match="2 of 4 origins"):
        assert Panel(ZeroModifiedPoisson()).backtest([series(40)], 2, 4, spread=100).overall["n"] == 4


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries_and_several_id_columns(library):
    frame, module = (
        sales(4).assign(erp=lambda rows: rows["visitors"].where(rows["price"] > -1)),
        __import__(library),
    )
    other = module.from_pandas(frame) if library == "polars" else module.table(frame)
    panel = Panel(ZeroModifiedPoisson(), id_col=["shop", "unique_id"])
    found, expected = (panel.backtest(each, 6, compare="erp", per_group="shop") for each in (other, frame))
    assert_allclose(found.per_group, expected.per_group)
    assert found.baselines.loc["own", "n"] == frame.groupby("unique_id").tail(6)["erp"].count() < 24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spread": "month"}, 'spread must be "year" or a number'),
        ({"spread": "year", "step_size": 2}, "leave out step_size"),
        ({"spread": "year", "n_windows": 1}, "needs several origins"),
        ({"lead_time": 3}, "lead_time must be at most the horizon"),
        ({"moving_average": 0}, "moving_average"),
        ({"compare": "y"}, "a column of its own"),
        ({"compare": "erp"}, "no forecast column 'erp'"),
        ({"compare": ["price"]}, "names one column"),
        ({"compare": "shop"}, "series 'sku-000' at 2020-01-01: the forecast to compare is 'a'"),
        ({"per_group": "price"}, "is in two groups of column 'price'"),
        ({"per_group": []}, "at least one column"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Panel(ZeroModifiedPoisson()).backtest(sales(1), 2, **{"n_windows": 2} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spread": "year"}, "how long a year is"),
        ({"compare": "erp"}, "the same shape"),
        ({"per_group": "store"}, "use a long frame"),
    ],
)
def test_an_array_has_no_dates_or_columns(options, message):
    with pytest.raises(ValueError, match=message):
        Panel(ZeroModifiedPoisson()).backtest([series(20)], 2, 2, **options)
