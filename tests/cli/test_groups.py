"""--groups, --by and --with-groups, compared with the library on the same rows."""

from pathlib import Path

import pandas as pd
import pytest
from auto_panels import CHAIN_GROUPS, chain
from numpy.testing import assert_allclose

import zmscd
from zmscd import AutoZM, Panel

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
ROWS = chain().astype({"y": int})
OLD, NEW = ROWS[ROWS["ds"] < "2024-07"], ROWS[ROWS["ds"] >= "2024-07"]
COLUMNS, GROUPS = "unique_id ds store item department y", "--groups store,item store+department"


def write(rows, columns=COLUMNS, name="sales.csv"):
    rows[columns.split()].to_csv(name, index=False)


def assert_same(result, expected):
    expected = expected.astype({"ds": str}) if "ds" in expected else expected
    pd.testing.assert_frame_equal(result.table, expected, check_dtype=False, rtol=1e-5)


@pytest.fixture(scope="module")
def panel():
    return Panel(AutoZM(), groups=CHAIN_GROUPS).fit(OLD)


@pytest.fixture(scope="module")
def by_store():
    return Panel(AutoZM(), groups=["store"]).fit(OLD).predict(2, by="store")


@pytest.fixture
def run(zmscd_cli, panel):
    write(OLD)
    zmscd.save(panel, "model.zmscd")
    return zmscd_cli


def test_forecasts_of_groups(run, panel):
    assert_same(
        run(f"forecast sales.csv --auto {GROUPS} --by store -H 2 --level 90 --save own.zmscd"),
        panel.predict(2, 90, by="store"),
    )
    for words in ("department+store", "department,store", "Department STORE"):
        assert_same(run("forecast own.zmscd -H 2 --by", words), panel.predict(2, by=["department", "store"]))
    assert_same(
        run("forecast own.zmscd --by all --total --quantiles 0.9"), panel.predict_total(12, 0.9, by=[])
    )
    assert_same(run("forecast own.zmscd --by item --series 31 2"), panel.predict(12, by="item", ids=[31, 2]))
    assert_same(
        run("forecast own.zmscd --by store department --series east/toys"),
        panel.predict(12, by=["store", "department"], ids=[("east", "toys")]),
    )
    assert_same(
        run("forecast own.zmscd --groups item department+store store all --with-groups"),
        panel.with_groups(panel.predict(12)),
    )
    assert_same(run("forecast own.zmscd --series unseen"), panel.predict(12, ids=["unseen"]))
    assert_same(run("fit own.zmscd --with-groups"), panel.with_groups(panel.params_).reset_index())
    assert zmscd.load("own.zmscd").groups == [["store"], ["item"], ["store", "department"]]


def test_a_future_file(run):
    write(OLD, f"{COLUMNS} price"), write(NEW, "unique_id ds price", "plan.csv")
    expected = Panel(AutoZM(), groups=[], covariates=["price"]).fit(OLD).predict(2, by=[], X=NEW)
    assert_same(run("forecast sales.csv --auto --covariates price --future plan.csv -H 2 --by all"), expected)


def test_backtests(run):
    expected = Panel(AutoZM(), groups=["store"]).backtest(OLD, 2, by="store")
    command = "backtest sales.csv --auto -H 2 --windows 1 --per-series --forecasts tried.csv"
    assert_same(run(command, "--by store"), expected.per_series.reset_index())
    tried = pd.read_csv("tried.csv")
    assert list(tried) == list(expected.forecasts)
    assert_allclose(tried.loc[:, "y":], expected.forecasts.loc[:, "y":])
    assert run(command, "--by all").table.columns[0] == "log_score"
    for table in (run(command, "--groups store --with-groups").table, pd.read_csv("tried.csv")):
        assert table.set_index("unique_id")["store"].to_dict() == dict(OLD[["unique_id", "store"]].values)


def across(rows, labels):
    return rows.astype({"ds": str}).pivot(index=labels, columns="ds", values="y").reset_index()


HALVES = pd.concat([OLD.assign(y=OLD["y"] // 2), OLD.assign(y=OLD["y"] - OLD["y"] // 2)])
FILES = {  # the rows, more flags, and the id that must be found
    "a part of the id": (OLD[["ds", "store", "item", "department", "y"]], "", "'store' and 'item'"),
    "spelled otherwise": (OLD[["ds", "store", "item", "y"]], "--id STORE,item", "'store' and 'item'"),
    "a log": (HALVES[COLUMNS.split()], "--sum --freq W", "'unique_id'"),
    "gaps": (OLD[(OLD["y"] > 0) | (OLD["ds"] < "2024-01-02")], "--gaps zero --end common", "'unique_id'"),
    "one row a series": (across(OLD, ["store", "item", "department"]), "", "'store' and 'item'"),
}


@pytest.mark.parametrize("name", FILES)
def test_every_shape_of_file_keeps_its_groups(run, by_store, name):
    rows, flags, found = FILES[name]
    rows.to_csv("shaped.csv", index=False)
    result = run("forecast shaped.csv --auto -H 2 --by store", flags)
    assert_same(result, by_store.rename(columns={"store": result.table.columns[0]}))
    assert f"ids in {found}; groups in 'store'" in result.read


@pytest.mark.parametrize("name", ["product", "date_opened", "count", "all", "65+", "a+b"])
def test_no_name_of_a_group_confuses_the_reader(run, by_store, name):
    renamed = {"unique_id": "sku", "ds": "week_start", "y": "sold", "store": name}
    OLD[list(renamed)].rename(columns=renamed).to_csv("named.csv", index=False)
    result = run("forecast named.csv --auto -H 2 --save own.zmscd --by", name)
    assert_same(result, by_store.rename(columns={"store": name}))
    assert_allclose(
        run("forecast own.zmscd -H 2 --by +").table["zmscd"], by_store.groupby("ds")["zmscd"].sum()
    )


@pytest.mark.parametrize("flags", ["", "--sum"])
def test_a_group_may_be_the_id_and_codes_keep_their_zeros(run, flags):
    rows = OLD[OLD["item"] == 2]
    write(
        rows.assign(code=rows["store"].map({"north": "007", "east": "010", "south": "120"})),
        "ds code y store",
    )
    result = run("forecast sales.csv --auto -H 1 --groups code store --by code", flags)
    assert "ids in 'code';" in result.read
    assert [line.split(",")[0] for line in result.out.split()] == ["code", "007", "010", "120"]


@pytest.mark.parametrize("columns", [COLUMNS, "unique_id ds y", "unique_id ds store y"])
def test_an_update_needs_no_groups_for_known_series(run, panel, columns):
    write(NEW, columns, "new.csv")
    assert_same(
        run("update model.zmscd new.csv --in-place --with-groups", GROUPS), panel.with_groups(panel.flag(NEW))
    )
    expected = Panel(AutoZM(), groups=CHAIN_GROUPS).fit(OLD).update(NEW).predict(2, 80, by="item")
    assert_same(run("forecast model.zmscd -H 2 --level 80 --by item"), expected)


@pytest.mark.parametrize("options", [{}, {"id_col": ["store", "item"]}, {"pool_by": "item"}])
def test_groups_of_digits_become_text_as_in_one_file(run, options):
    """As text, the items sort in another order. One store's weeks are waiting for the others' by then."""
    east, later = NEW[NEW["store"] == "east"], NEW[NEW["store"] != "east"].astype({"item": str})
    later = pd.concat([later, later[:4].assign(unique_id="new", store="007", item="A1")])
    zmscd.save(Panel(AutoZM(), groups=CHAIN_GROUPS, **options).fit(OLD).update(east), "model.zmscd")
    write(later, name="new.csv")
    assert run("update model.zmscd new.csv --in-place --with-groups").table["store"][0] == "007"
    text = Panel(AutoZM(), groups=CHAIN_GROUPS, **options).fit(OLD.astype({"item": str}))
    text.update(east.astype({"item": str})).update(later)
    assert_same(run("forecast model.zmscd -H 2 --level 80 --by item"), text.predict(2, 80, by="item"))


def test_a_later_file_may_hold_only_digits_or_the_text_of_other_types(run):
    def retyped(rows):
        return rows.assign(
            item=rows["item"].astype(str), store=rows["store"] == "east", department=OLD["ds"][0]
        )

    panel = Panel(AutoZM(), groups=CHAIN_GROUPS).fit(retyped(OLD))
    zmscd.save(panel, "model.zmscd")
    write(retyped(NEW), name="new.csv")
    assert run("update model.zmscd new.csv --in-place").status == 0
    found, by = zmscd.load("model.zmscd"), ["store", "department"]
    pd.testing.assert_frame_equal(found.predict(1, by=by), panel.update(retyped(NEW)).predict(1, by=by))


def test_a_saved_member_forgets_what_its_groups_added_once_it_moves_on(run, panel):
    member, rows = panel["s5"], NEW[NEW["unique_id"] == "s5"]
    zmscd.save(member, "one.zmscd")
    write(rows, "ds y", "new.csv")
    assert run("update one.zmscd new.csv --in-place").status == 0
    assert_allclose(
        run("forecast one.zmscd").table["zmscd"], member.update(rows.set_index("ds")["y"]).predict(12)
    )


def test_a_report(run):
    assert run("report sales.csv --auto --groups store --series s1 --windows 1 -o page.html").status == 0
    page = Path("page.html").read_text(encoding="utf-8")
    assert "All series together" in page and "By <bdi>store</bdi>" in page


def test_a_mark_of_a_missing_value_is_doubted(run):
    write(OLD.replace("north", "NA"))
    assert (
        "line 2, column 'store': 'NA' was read as a group's name"
        in run("fit sales.csv --auto --groups store").err
    )


def with_store(value):
    return OLD.assign(store=OLD["store"].mask(OLD.index == 3, value))


@pytest.mark.parametrize(
    ("rows", "command", "message"),
    [
        (OLD, "fit sales.csv --groups store", "--groups needs --auto"),
        (OLD, "backtest sales.csv --by all", "--by needs --auto"),
        (OLD, "forecast sales.csv --auto --by shop", "no group column 'shop'"),
        (OLD, "forecast sales.csv --auto --count y --by y", "'y' cannot hold the groups"),
        (OLD, "forecast sales.csv --auto --groups store --by item", "--by item was not declared in --groups"),
        (OLD, "forecast model.zmscd --by item+store", "fitted with all, store, item, store+department."),
        (OLD, "forecast model.zmscd --groups store", "has settled --groups"),
        (OLD, "forecast model.zmscd --by item --series tea", "no group 'tea'"),
        (OLD, "forecast model.zmscd --by all --series s1", "With --by, --series"),
        (OLD, "forecast model.zmscd --by store --with-groups", "--by gives rows of groups"),
        (OLD, "fit sales.csv --auto --with-groups", "needs a model that is fitted with columns"),
        (OLD, "backtest sales.csv --auto --groups store --with-groups", "needs --per-series or --forecasts"),
        (
            with_store(""),
            "fit sales.csv --auto --groups store",
            "line 5, column 'store': the group is missing",
        ),
        (with_store("east"), "fit sales.csv --auto --groups store", "'north' and 'east' (lines 2 and 5)"),
        (
            with_store("east"),
            "fit sales.csv --auto --groups store --sum --freq MS",
            "column 'store': 'north'",
        ),
        (NEW.assign(store="north"), "update model.zmscd sales.csv --dry-run", "but had 'south'"),
    ],
)
def test_errors_name_their_cause(run, rows, command, message):
    write(rows)
    assert message in run(command).error


def test_one_column_a_series_has_only_the_whole(run):
    OLD.pivot(index="ds", columns="unique_id", values="y").to_csv("wide.csv")
    assert_same(
        run("forecast wide.csv --auto --by all"), Panel(AutoZM(), groups=[]).fit(OLD).predict(12, by=[])
    )
    assert "one column a series has no column of groups" in run("forecast wide.csv --auto --by s1").error
