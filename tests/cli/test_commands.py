"""Each command gives what the library gives."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import sales, series, split

import zmscd
from zmscd import Model, Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson, families, intensities

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
SALES = sales(4, 48)
PAST, RECENT = split(SALES, 3)
Y = series(150)


@pytest.fixture
def run(zmscd_cli):
    SALES.to_csv("sales.csv", index=False)
    PAST.to_csv("past.csv", index=False)
    RECENT.to_csv("recent.csv", index=False)
    RECENT.drop(columns="y").to_csv("future.csv", index=False)
    pd.DataFrame({"cases": Y}).to_csv("one.csv", index=False)
    return zmscd_cli


def assert_same(table, expected):
    assert list(table) == list(expected)
    for name, column in expected.items():
        if column.dtype.kind in "fi":
            assert_allclose(table[name], column, rtol=1e-7, atol=1e-10)
        else:
            assert table[name].astype(str).tolist() == column.astype(str).tolist()


@pytest.mark.parametrize(
    ("options", "panel"),
    [
        ("", Panel(ZeroModifiedPoisson())),
        ("--family nb --c 0 -j 1", Panel(ZeroModifiedNegativeBinomial(c=0))),
        (
            "--family Negative_Binomial --fixed a=1 omega=0",
            Panel(ZeroModifiedNegativeBinomial(fixed={"a": 1, "omega": 0})),
        ),
        (
            "--intensity lognormal --method ml --accuracy 0.1",
            Panel(ZeroModifiedPoisson("lognormal", "ml", accuracy=0.1)),
        ),
        (
            "--covariates price --exposure visitors",
            Panel(ZeroModifiedPoisson(), covariates=["price"], exposure="visitors"),
        ),
        ("--covariates price,visitors", Panel(ZeroModifiedPoisson(), covariates=["price", "visitors"])),
        (
            "--seasonality fourier --harmonics 1 --trend",
            Panel(ZeroModifiedPoisson(seasonality="fourier", n_harmonics=1, trend=True)),
        ),
        (
            "--season-length 4 --seasonality dummies",
            Panel(ZeroModifiedPoisson(season_length=4, seasonality="dummies")),
        ),
        ("--standard-errors", Panel(ZeroModifiedPoisson(), standard_errors=True)),
        ("--pooled", Panel(ZeroModifiedPoisson(), pooled=True)),
        ("--pool-by SHOP", Panel(ZeroModifiedPoisson(), pool_by="shop")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fit(run, options, panel):
    assert_same(run("fit sales.csv", options).table, panel.fit(SALES).params_.reset_index())


def test_fit_of_one_series_is_a_summary_on_a_terminal_and_csv_in_a_pipe(run):
    fit = ZeroModifiedPoisson().fit(Y)
    row = run("fit one.csv").table.iloc[0]
    assert_allclose(row[fit.params_.index].astype(float), fit.params_)
    assert_allclose([row["p0_fitted"], row["p0_observed"]], [fit.model_.pmf(0), np.mean(Y == 0)])
    assert (
        run("fit one.csv", terminal=True).out == run("fit one.csv --format text").out == f"{fit.summary()}\n"
    )
    assert run("fit one.csv --format csv", terminal=True).out == run("fit one.csv").out


def test_a_terminal_gets_the_ends_of_a_long_table(run):
    shown = run("forecast sales.csv -H 100", terminal=True).out
    assert shown.count("\n") < 30 and "400 rows" in shown
    assert run("forecast sales.csv -H 100 --format text").out.count("\n") == 401


@pytest.mark.parametrize(
    "levels", ["--level 80 95", "--level 95 --level 80", "--level 80,95", "--levels 80% 95%"]
)
def test_forecast(run, levels):
    table = run("forecast", levels, "sales.csv --horizon 5").table
    assert_same(table, Panel(ZeroModifiedPoisson()).fit(SALES).predict(5, [80, 95]))
    assert table["zmscd-hi-95"].dtype == np.int64


def test_totals_quantiles_and_chosen_series(run):
    panel = Panel(ZeroModifiedPoisson()).fit(SALES)
    assert_same(run("forecast sales.csv -H 4 --total").table, panel.predict_total(4))
    table = run("forecast sales.csv -H 4 --total --level 80").table
    assert_array_equal(table["zmscd-hi-80"], panel.forecast(4).total().ppf(0.9))
    table = run("forecast sales.csv -H 4 --quantiles 0.7 --series sku-002 sku-000").table
    assert_array_equal(table["zmscd-q-70"], panel.forecast(4).ppf(0.7)[[2, 0]].ravel())


def test_a_pooled_model_forecasts_a_new_id(run):
    expected = Panel(ZeroModifiedPoisson(), pooled=True).fit(SALES).predict(2, ids=["new"])
    assert_same(run("forecast sales.csv -H 2 --pooled --series new").table, expected)


def test_future_values(run):
    panel = Panel(ZeroModifiedPoisson(), covariates=["price"], exposure="visitors").fit(PAST)
    command = "forecast past.csv -H 3 --covariates price --exposure visitors"
    assert_same(run(command, "--future future.csv").table, panel.predict(3, X=RECENT))
    assert "'price', 'visitors'; give a file of them with --future" in run(command).error
    assert "no row for series 'sku-000' at 2025-01-01" in run(command, "--future future.csv -H 4").error
    Path("shared.csv").write_text("Price;Visitors\n0,5;2\n1;1\n-1;1,5\n")  # for all series, without times
    expected = panel.predict(3, X=np.array([[0.5], [1], [-1]]), exposure=np.array([2, 1, 1.5]))
    assert_same(run(command, "--future shared.csv").table, expected)


def test_future_values_with_one_row_a_series_and_no_times(run):
    first = RECENT.groupby("unique_id").head(1)
    first[["unique_id", "price"]][::-1].rename(columns={"unique_id": "store"}).to_csv("next.csv", index=False)
    expected = Panel(ZeroModifiedPoisson(), covariates=["price"]).fit(PAST).predict(1, X=first)
    assert_same(run("forecast past.csv -H 1 --covariates price --future next.csv").table, expected)


def test_backtest(run):
    expected = Panel(ZeroModifiedPoisson()).backtest(SALES, 4, 2, step_size=3, level=90)
    command = "backtest sales.csv --horizon 4 --windows 2 --step 3 --level 90"
    assert_same(run(command).table, expected.overall.to_frame().T)
    assert_same(run(command, "--per-series --forecasts all.csv").table, expected.per_series.reset_index())
    assert_same(pd.read_csv("all.csv"), expected.forecasts)
    assert run("backtest one.csv").table["n"].item() == 18


def test_the_tables_and_the_verdict_of_a_backtest(run):
    rows = SALES[["unique_id", "ds", "y", "shop"]].assign(count=SALES["visitors"].where(SALES["price"] > -1))
    rows.rename(columns={"y": "sold"}).to_csv("own.csv", index=False)  # "count" would pass for the counts
    options = {"spread": "year", "lead_time": 2, "moving_average": 5, "compare": "count", "per_group": "shop"}
    expected = Panel(ZeroModifiedPoisson()).backtest(rows, 4, 3, **options)
    command = "backtest own.csv -H 4 --spread year --lead-time 2 --moving-average 5 --compare count"
    for flags, name in {"--per-horizon": "per_horizon", "--per-group shop": "per_group"}.items():
        assert_same(run(command, flags).table, getattr(expected, name).reset_index())
    result = run(command, "--baselines")
    assert_same(result.table, expected.baselines.reset_index())
    assert result.err == f"zmscd: verdict: {expected.verdict}\n"
    assert run(command, terminal=True).out == f"{expected!r}\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--compare erp", "no forecast column 'erp'"),
        ("--compare shop", "line 2, column 'shop': the forecast 'a' is no number"),
        ("--compare price --covariates price", "play another part too"),
        ("--compare price --sum", "without --sum"),
        ("--compare y", "cannot be called 'y'"),
        ("--per-group price", "two groups of column 'price'"),
        ("--per-series --baselines", "not allowed with"),
        ("--spread year --step 2", "--spread sets the steps between origins, so leave out --step"),
        ("--spread year --windows 1", "raise --windows"),
        ("--lead-time 7", "--lead-time must be at most"),
    ],
)
def test_bad_flags_of_a_backtest(run, flags, message):
    assert message in run("backtest sales.csv", flags).error


def test_rank(run):
    expected = zmscd.rank_models(Y, "bic", families=["poisson"], intensities=["gar", "lognormal"])
    command = "rank one.csv --criterion bic --family poisson --intensities gar lognormal"
    assert_same(run(command).table, expected)
    assert_same(run(command, "--best").table, expected[:1])


def test_a_saved_model_is_known_by_its_content(run):
    fitted = run("fit sales.csv --family nb --save model.csv")
    expected = run("forecast sales.csv --family nb --level 90").out
    assert run("forecast model.csv --level 90").out == expected
    assert run("forecast - --level 90", stdin=Path("model.csv").read_bytes()).out == expected
    assert run("fit model.csv").out == fitted.out
    assert_same(fitted.table, zmscd.load("model.csv").params_.reset_index())
    assert "has settled --family" in run("forecast model.csv --family poisson").error
    assert "holds no counts" in run("backtest model.csv").error
    content = Path("model.csv").read_bytes()
    Path("packed").write_bytes(gzip.compress(content))
    assert run("forecast packed --level 90").out == expected
    for damaged in (content[:-40], content.replace(b"\n", b"\r\n")):
        Path("bad").write_bytes(damaged)
        assert "bad is not a saved zmscd model, or is damaged" in run("forecast bad").error


@pytest.mark.parametrize("options", ["", "--pool-by shop"])
def test_update(run, options):
    assert run("fit past.csv --save old", options).status == 0
    before, panel = Path("old").read_bytes(), zmscd.load("old")
    assert_same(run("update old recent.csv --save new").table, panel.flag(RECENT))
    assert run("update old recent.csv --dry-run").status == 0
    assert "--in-place" in run("update old recent.csv --save old").error
    assert "--save --in-place --dry-run is required" in run("update old recent.csv").error
    assert Path("old").read_bytes() == before
    assert_same(run("forecast new -H 2").table, panel.update(RECENT).predict(2))
    assert run("update old recent.csv --in-place").status == 0
    assert Path("old").read_bytes() == Path("new").read_bytes()
    assert "2024-10-01" in run("update old recent.csv --in-place").error
    assert Path("old").read_bytes() == Path("new").read_bytes()


def test_update_flags_and_follows_a_file_without_times(run):
    run("fit one.csv --save model")
    alerts = run("update model - --in-place --alerts", stdin=b"cases\n2\n90\n").table
    assert alerts[["ds", "y", "flag"]].to_numpy().tolist() == [[152, 90, "high"]]
    table = run("forecast model -H 2").table
    assert table["ds"].tolist() == [153, 154]
    assert_allclose(table["zmscd"], ZeroModifiedPoisson().fit(Y).update([2, 90]).predict(2))


def test_a_model_remembers_the_columns_that_were_named(run):
    names = {"unique_id": "Ward", "ds": "Seen", "y": "Falls"}
    PAST.rename(columns=names).to_csv("wards.csv", index=False)
    RECENT.rename(columns=names).to_csv("more.csv", index=False)
    run("fit wards.csv --id ward --time seen --count falls --save model")
    expected = Panel(ZeroModifiedPoisson()).fit(PAST).flag(RECENT)
    assert_same(run("update model more.csv --dry-run").table, expected)
    assert_same(run("update model recent.csv --dry-run").table, expected)


def test_an_estimator_saved_from_python(run):
    past, recent = (part[part["unique_id"] == "sku-000"].set_index("ds") for part in (PAST, RECENT))
    fit = ZeroModifiedPoisson(season_length=12).fit(past[["price"]], past["y"])
    zmscd.save(fit, "model")
    recent[["y", "price"]].to_csv("next.csv")
    assert_allclose(
        run("forecast model -H 3 --future next.csv").table["zmscd"], fit.predict(recent[["price"]])
    )
    assert "price" in run("fit model --format text").out
    assert run("update model next.csv --in-place").status == 0
    later = pd.DataFrame({"price": [0.3]})
    expected = fit.update(recent[["price"]], recent["y"]).predict(later)
    pd.testing.assert_series_equal(zmscd.load("model").predict(later), expected)


def test_a_polars_panel_saved_from_python(run):
    import polars as pl

    frame = pl.from_pandas(PAST.rename(columns={"unique_id": "sku", "ds": "month"}))
    zmscd.save(Panel(ZeroModifiedPoisson(), id_col="sku", time_col="month").fit(frame), "model")
    assert run("update model recent.csv --in-place").status == 0
    assert_same(
        run("forecast model").table, Panel(ZeroModifiedPoisson()).fit(PAST).update(RECENT).predict(12)
    )


@pytest.mark.parametrize(
    ("options", "family", "intensity"),
    [
        ("", families.Poisson(0.2), intensities.GAR(0.8, 2, 4)),
        ("--omega -1e-1 --rho 0.5 --beta 1 --p 3", families.Poisson(-0.1), intensities.GAR(0.5, 1, 3)),
        ("--intensity near --rho 0.9025 --beta 1", families.Poisson(0.2), intensities.NEAR(0.9025, 1, 0.95)),
        ("--omega -inf --mu 4 --sigma2 8", families.Poisson(-np.inf), intensities.GAR(0.8, 0.5, 2)),
        (
            "--family nb --a 0.5 --c 0 --intensity ear --beta 0.25",
            families.NegativeBinomial(0.2, 0.5, 0),
            intensities.EAR(0.8, 0.25),
        ),
        (
            "--intensity lognormal --meanlog -1 --sdlog 2",
            families.Poisson(0.2),
            intensities.LogNormalPAR(0.8, -1, 2),
        ),
    ],
)
def test_simulate(run, options, family, intensity):
    table = run("simulate -n 50 --n-series 3 --seed 7", options).table
    assert_array_equal(table["y"], Model(family, intensity).simulate(50, n_series=3, random_state=7).ravel())
    assert table["unique_id"].nunique() == 3 and table["ds"].tolist() == [*range(1, 51)] * 3


@pytest.mark.parametrize("name", intensities._NAMES)
def test_every_process_simulates_with_an_option_for_each_parameter(run, name):
    text = run("simulate -n 20000 --mu 3 --rho 0.3 --omega 0 --seed 0 --intensity", name)
    assert text.table["y"].mean() == pytest.approx(3, rel=0.05)
    described = run("simulate --help").out
    assert all(
        f"--{field} " in described
        for field in intensities._by_name(name).__dataclass_fields__
        if field != "name" and field[0] != "_"
    )


def test_simulated_dates_are_read_back(run):
    text = run("simulate -n 14 --start 2023-01-31 --freq ME --seed 1").out
    assert run("forecast - -H 1", stdin=text.encode()).table["ds"].item() == "2024-03-31"


def test_maryland(run, data_dir):
    row = run("fit", data_dir / "syph_maryland.csv").table.iloc[0]
    assert row["omega"] == pytest.approx(0.27, abs=0.02) and row["mu"] == pytest.approx(4.7, abs=0.1)
    assert row["p0_observed"] == pytest.approx(0.2823, abs=1e-4)
    assert row["p0_fitted"] == pytest.approx(0.2823, abs=0.01)


@pytest.mark.parametrize(
    ("name", "n"), [("syph", 67), ("carparts", 2674), ("flu_bybw", 140), ("hospital", 767)]
)
def test_real_panels(run, data_dir, name, n):
    result = run("forecast", data_dir / f"{name}.csv", "--horizon 3 --level 90")
    assert len(result.table) == 3 * n and np.isfinite(result.table.iloc[:, 2:]).all(axis=None)
    assert result.err.count("\n") <= 1
