"""``zmscd plan``, and its files of items."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from panels import long_frame, series

from zmscd import Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
COUNTS = long_frame({key: series(60, seed) for seed, key in enumerate(["007", "1001", "B-2"])}, freq="W-MON")
ITEMS = pd.DataFrame(
    {
        "unique_id": ["B-2", "007", "1001"],
        "lead_time": [2.5, 1, 3],
        "service_level": [0.975, 0.9, 0.95],
        "on_hand": [1200, -2, 3],
        "Name": ["=Öl", "Belt", "Plug"],
    }
)
PANEL = Panel(ZeroModifiedPoisson()).fit(COUNTS)
EXPECTED = PANEL.plan(ITEMS)
NUMBERS = ["order", "order_up_to", "expected_demand", "safety_stock", "service_level", "fill_rate"]


@pytest.fixture
def plan(zmscd_cli):
    COUNTS.rename(columns={"unique_id": "Part"}).to_csv("counts.csv", index=False, date_format="%d/%m/%Y")

    def run(options="", **files):
        for name, text in files.items():
            Path(f"{name}.csv").write_text(text, encoding="utf-8")
            options += f" --{name} {name}.csv"
        return zmscd_cli(f"plan counts.csv {options}")

    return run


def failure(result):
    assert result.status == 1 and result.out == "" and "unexpected" not in result.err
    return result.err.splitlines()[-1]


@pytest.mark.parametrize(
    "text",
    [
        'SKU,Lead time,Service level,On hand\nB-2,2.5,97.5%,"1,200"\n007,1,90,(2)\n1001.0,3,0.95,3\n',
        "Stock list\n\nNr;Artikel;Lieferzeit (Tage);Servicegrad;Bestand\n1;B-2;17,5;97,5 %;1.200\n"
        "2;7;7;0,9;-2\n3;1001;21;95%;3\n;Summe;;;1.201\nStand: 1. März\n",
        "code\tLEAD_TIME\tcsl\tstock\tFill rate\nB-2\t2.5\t.975\t1200\t-\n"
        "007\t1\t.9\t-2\tn/a\n1001\t3\t.95\t3\t\n",
    ],
)
def test_items_as_people_save_them(plan, text):
    table = plan(items=text).table
    assert table["unique_id"].tolist() == ITEMS["unique_id"].tolist()
    np.testing.assert_allclose(table[NUMBERS], EXPECTED[NUMBERS])


def test_parquet_in_and_a_sheet_out(plan):
    ITEMS.rename(columns={"unique_id": "Part"}).to_parquet("items.parquet")
    assert plan("--items items.parquet -o orders.xlsx").status == 0
    sheet = openpyxl.load_workbook("orders.xlsx").active
    headers, first, *others = sheet.rows
    assert [cell.value for cell in headers[:4]] == ["Part", "Order", "Order up to", "Expected demand"]
    assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("A2", sheet.dimensions)
    assert [(row[0].value, row[1].value) for row in (first, *others)] == list(
        EXPECTED.iloc[:, :2].itertuples(False)
    )
    assert (headers[-1].value, first[-1].value, first[-1].data_type) == ("Name", "=Öl", "s")
    assert first[5].number_format == "0.0%"


def test_a_saved_model_and_a_workbook_of_items_and_arrivals(plan, zmscd_cli):
    arrivals = pd.DataFrame({"unique_id": [7, 1001], "ETA": ["03/03/2021", "10/03/2021"], "Qty": [3, 4]})
    with pd.ExcelWriter("stock.xlsx") as book:
        ITEMS.drop(columns="Name").to_excel(book, sheet_name="Items", startrow=2, index=False)
        arrivals.to_excel(book, sheet_name="Open", index=False)
    assert "--items-sheet" in failure(plan("--items stock.xlsx"))
    options = (
        "--items stock.xlsx --items-sheet items --arrivals stock.xlsx --arrivals-sheet open --lost-sales"
    )
    table = plan(f"{options} --save model.zmscd").table
    pd.testing.assert_frame_equal(zmscd_cli("plan model.zmscd", options).table, table)
    expected = PANEL.plan(ITEMS, arrivals.assign(ETA=["2021-03-03", "2021-03-10"]), lost_sales=True)
    np.testing.assert_allclose(table[NUMBERS], expected[NUMBERS])


def test_flags_serve_all_items_or_fill_the_gaps_of_a_file(plan):
    expected = PANEL.plan({"lead_time": 2.5, "review": 2, "fill_rate": 0.95})
    np.testing.assert_allclose(
        plan("--lead-time 2.5 --review 2 --fill-rate 95%").table[NUMBERS], expected[NUMBERS]
    )
    text = "Part,Lead time,Fill rate,Holding cost\n007,1,90%,\n1001,,,$0.50\nB-2,,,\n"
    table = plan("--lead-time 3 --holding-cost 1 --shortage-cost 8", items=text).table
    assert table["lead_time"].tolist() == [1, 3, 3] and table["holding_cost"].tolist()[1:] == [0.5, 1]
    assert "lead_time for all items is not used" in plan("--lead-time 9", items=ITEMS.to_csv(index=False)).err


def test_future_promotions(zmscd_cli):
    shop = pd.DataFrame({"sold": [1, 0, 9, 2, 1, 12] * 8, "promo": [0, 0, 1] * 16})
    shop.to_csv("shop.csv", index=False)
    command = "plan shop.csv --count sold --covariates promo --lead-time 1 --service-level 0.9 --future -"
    plain, promoted = (zmscd_cli(command, stdin=b"promo\n0\n%d\n" % on).table["order"][0] for on in (0, 1))
    assert promoted > 2 * plain


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ("", "007,1,95%\nB-3,1,95%", "items.csv, line 3 ('B-3'): the item is unknown"),
        ("", "007,1,95%\n\n7,1,95%", "line 4 ('7'): the item is in line 2 too"),
        ("", "007,-1,95%", "line 2 ('007'): Lead time is -1, but it must be 0 or more"),
        ("", "007,1,100%", "line 2 ('007'): Service level is '100%'"),
        ("", "007,1,0,95", "line 2 has more cells than the header"),
        ("", "007,1,95%\nB-2", "line 3 ('B-2'): Lead time is empty"),
        ("--service-level 100", "007,1,95%", "--service-level is '100', but no stock is enough"),
        ("-o items.csv", "007,1,95%", "items.csv"),
        ("--plot a.png", "007,1,95%", "--plot needs --backtest"),
        ("--backtest 0", "007,1,95%", "--backtest must be a whole number"),
    ],
)
def test_errors(plan, options, rows, message):
    assert message in failure(plan(options, items=f"Part,Lead time,Service level\n{rows}\n"))


def test_a_plan_needs_items_or_a_lead_time_and_a_target(plan):
    assert "give --items FILE, or --lead-time with a target" in failure(plan("--lead-time 2"))


def test_the_replay(plan):
    expected = PANEL.backtest_plan(COUNTS, ITEMS, 20)
    result = plan("--backtest 20 --plot curve.svg", items=ITEMS.to_csv(index=False))
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(result.out), index_col="rule"), expected.overall)
    assert "<svg" in Path("curve.svg").read_text()
    assert len(plan("--backtest --per-item --lead-time 1 --fill-rate 0.9").table) == 9


def test_an_export_without_open_orders(plan):
    table = plan(items=ITEMS.to_csv(index=False), arrivals="Part,Date,Quantity\n").table
    np.testing.assert_allclose(table[NUMBERS], EXPECTED[NUMBERS])


def test_ids_of_several_columns(zmscd_cli):
    COUNTS.rename(columns={"unique_id": "item"}).assign(store=4).to_csv("counts.csv", index=False)
    ITEMS.rename(columns={"unique_id": "Item", "Name": "Note"}).assign(Store=4).to_csv(
        "items.csv", index=False
    )
    assert zmscd_cli("plan counts.csv --id store,item --items items.csv -o orders.xlsx").status == 0
    sheet = pd.read_excel("orders.xlsx")
    assert sheet["Order"].tolist() == EXPECTED["order"].tolist() and sheet["store"].tolist() == [4] * 3
    assert sheet["Note (items)"].tolist() == ITEMS["Name"].tolist()
