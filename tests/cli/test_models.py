"""The flags of the automatic model, of each family and of the zero part give what the library gives."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import sales, split

import zmscd
from zmscd import AutoZM, Model, Panel, ZeroModifiedPoisson, families, intensities
from zmscd._fitted.settings import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
PAST, RECENT = split(sales(3, 48), 3)


@pytest.fixture
def run(zmscd_cli):
    PAST.to_csv("past.csv", index=False)
    RECENT.to_csv("recent.csv", index=False)
    PAST[PAST["unique_id"] == "sku-000"][["ds", "y"]].to_csv("one.csv", index=False)
    return zmscd_cli


@pytest.mark.parametrize(
    ("flags", "panel"),
    [
        ("", Panel(AutoZM())),
        ("--season-length 4", Panel(AutoZM(4))),
        ("--season-length 3 12", Panel(AutoZM([3, 12]))),
        ("--season-length none --pool-by shop", Panel(AutoZM(None), pool_by="shop")),
    ],
    ids=str,
)
def test_auto(run, flags, panel):
    table = run("forecast --auto", flags, "past.csv --level 90 --save model").table
    assert_allclose(table.iloc[:, 2:], panel.fit(PAST).predict(12, 90).iloc[:, 2:])
    assert_allclose(
        run("update model recent.csv --auto --in-place").table["zmscd"], panel.flag(RECENT)["zmscd"]
    )
    assert_allclose(zmscd.load("model").predict(2)["zmscd"], panel.update(RECENT).predict(2)["zmscd"])


def test_auto_on_the_other_commands(run):
    panel = Panel(AutoZM(), covariates=["price"])
    assert_allclose(
        run("fit past.csv --auto --covariates price").table["price"], panel.fit(PAST).params_["price"]
    )
    scores = run("backtest past.csv --auto --covariates price").table
    assert_allclose(scores.iloc[0], panel.backtest(PAST, 6, 3).overall)
    assert run("fit one.csv --auto").table["level"].item() > 0
    assert "class" in run("fit one.csv --auto --format text").out.lower()
    assert "<html" in run("report past.csv --auto --series sku-000 --windows 1").out
    assert "zmscd backtest" in run("rank past.csv --auto").error


@pytest.mark.parametrize(
    "flag",
    ["--family nb", "--method ml", "--trend", "--seasonality dummies", "--pooled", "--parameter-uncertainty"],
)
def test_flags_that_contradict_auto(run, flag):
    assert f"{flag.split()[0]} does not go with --auto" in run("forecast past.csv --auto", flag).error


def test_flags_that_need_auto(run):
    assert "need --auto" in run("fit past.csv --season-length 3,12").error
    run("fit past.csv --save model")
    assert "settled --auto" in run("update model recent.csv --auto --dry-run").error


@pytest.mark.parametrize("name", families._FAMILIES)
def test_every_family(run, name):
    expected = Panel(getattr(zmscd, ESTIMATORS[name])()).fit(PAST).predict(2)
    assert_allclose(run("forecast past.csv -H 2 --family", name).table["zmscd"], expected["zmscd"])
    model = Model(families._FAMILIES[name](0.2), intensities.GAR(0.8, 2, 4))
    assert_array_equal(
        run("simulate -n 30 --seed 1 --family", name).table["y"], model.simulate(30, random_state=1)
    )


def test_zero_covariates(run):
    panel = Panel(ZeroModifiedPoisson(method="ml", zero_covariates=["price"])).fit(PAST)
    table = run("forecast past.csv -H 3 --method ml --zero-covariates price --future recent.csv").table
    assert_allclose(table["zmscd"], panel.predict(3, X=RECENT)["zmscd"], rtol=1e-6)
    assert "--zero-covariates needs --method ml" in run("fit past.csv --zero-covariates price").error


def test_parameter_uncertainty(run):
    expected = Panel(ZeroModifiedPoisson()).fit(PAST).predict_total(4, parameter_uncertainty=True)
    table = run("forecast past.csv -H 4 --total --parameter-uncertainty --save model").table
    assert_allclose(table.iloc[:, 2:], expected.iloc[:, 2:])
    assert "needs the counts" in run("forecast model --parameter-uncertainty").error


@pytest.mark.parametrize(("freq", "names"), [("D", "Tue Wed Thu Fri Sat Sun"), ("B", "Fri Mon Tue Wed")])
def test_dummies_are_written_by_number_and_by_name(zmscd_cli, freq, names):
    days = zmscd_cli(f"simulate --n-series 2 --start 2024-01-01 --freq {freq} --seed 1").out.encode()
    table = zmscd_cli("fit - --seasonality dummies --standard-errors", stdin=days).table
    named = [f"season_{name}{ending}" for ending in ("", "_se") for name in names.split()]
    numbered = [f"season_{k}{ending}" for ending in ("", "_se") for k, _ in enumerate(names.split(), 1)]
    assert list(table.filter(like="season_")) == numbered + named
    assert list(table)[-len(named) :] == named
    assert table[named].notna().all(axis=None)
    assert table[named].to_numpy().tolist() == table[numbered].to_numpy().tolist()


def test_a_pooled_fit_gives_its_shared_effects(zmscd_cli):
    rows = sales(n_series=4, n=30)
    result = zmscd_cli("fit - --pooled --covariates price --se", stdin=rows.to_csv(index=False).encode())
    shared = Panel(ZeroModifiedPoisson(), pooled=True, covariates=["price"]).fit(rows).summary().coefficients
    assert f"shared: price: rate ratio {shared['rate_ratio']['price']:.3g} (95%" in result.err
    assert f"p = {shared['pvalue']['price']:.2g}" in result.err
