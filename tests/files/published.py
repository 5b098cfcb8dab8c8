"""Made-up counts in the shapes that agencies, shops and competitions publish."""

import io

import numpy as np
import pandas as pd

from zmscd import read_counts

COUNTS = np.random.default_rng(5).poisson(2.0, (4, 60))
PLACES = [("", "Austria"), ("Ontario", "Canada"), ("Quebec", "Canada"), ("", "Korea, South")]


def read(content, **options):
    return read_counts(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def matrix(frame):
    return frame["y"].to_numpy().reshape(frame["unique_id"].nunique(), -1)


def table(columns, labels, values, **after):
    parts = [pd.DataFrame(columns), pd.DataFrame(values, columns=labels), pd.DataFrame(after)]
    return pd.concat(parts, axis=1).to_csv(index=False)


def m5(first=0, last=60):
    items, stores = ["FOODS_1_001", "FOODS_1_001", "HOBBIES_1_002", "HOBBIES_1_002"], ["CA_1", "TX_2"] * 2
    columns = {
        "id": [f"{item}_{store}_validation" for item, store in zip(items, stores, strict=True)],
        "item_id": items,
        "dept_id": [item[:-4] for item in items],
        "store_id": stores,
        "state_id": [store[:2] for store in stores],
    }
    return table(columns, [f"d_{t + 1}" for t in range(first, last)], COUNTS[:, first:last])


def hopkins(first=0, last=60, counts=COUNTS, united_states=False):
    days = pd.date_range("2020-01-22", periods=60)[first:last]
    columns = {
        "Province/State": [province for province, _ in PLACES],
        "Country/Region": [country for _, country in PLACES],
        "Lat": [47.516, 51.2538, np.nan, 35.9],
        "Long": [14.55, -85.3232, np.nan, 127.77],
    }
    if united_states:
        counties = ["", "Autauga", "Baldwin", "Unassigned"]
        columns = {
            "UID": [16, 84001001, 84001003, 84090001],
            "iso2": ["AS", "US", "US", "US"],
            "iso3": ["ASM", "USA", "USA", "USA"],
            "code3": [16, 840, 840, 840],
            "FIPS": [60.0, 1001.0, 1003.0, np.nan],
            "Admin2": counties,
            "Province_State": ["American Samoa", *["Alabama"] * 3],
            "Lat": columns["Lat"],
            "Long_": columns["Long"],
            "Combined_Key": [f"{county}, Alabama, US" for county in counties],
            "Population": [55641, 55869, 223234, 0],
        }
    labels = [f"{day.month}/{day.day}/{day:%y}" for day in days]
    return table(columns, labels, 100 + counts.cumsum(axis=1)[:, first:last])


def ilinet(first=0, last=60):
    """The weeks run from 2014's 40th, and that year has 53 for the CDC but 52 for ISO."""
    weeks = [(2014, week) for week in range(40, 54)] + [(2015, week) for week in range(1, 47)]
    lines = [
        "PERCENTAGE OF VISITS FOR INFLUENZA-LIKE-ILLNESS REPORTED BY SENTINEL PROVIDERS",
        "REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,%UNWEIGHTED ILI,AGE 0-4,AGE 25-49,AGE 65,ILITOTAL,"
        "NUM. OF PROVIDERS,TOTAL PATIENTS",
    ]
    for t, (year, week) in list(enumerate(weeks))[first:last]:
        for i, state in enumerate(["Alabama", "Florida", "Ohio"]):
            values = f"{COUNTS[i, t] / 7:.5f},X,X,X,{COUNTS[i, t]},{30 + i},{700 + t}"
            lines.append(
                f"States,{state},{year},{week},X,{'X,X,X,X,X,X,X' if i == 1 and t % 9 == 0 else values}"
            )
    return "\n".join(lines)


def till(first=0, last=60):
    """Each day's count is sold in one line too many, which a cancelled invoice takes back."""
    lines = ["InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID,Country"]
    for t, day in list(enumerate(pd.date_range("2010-12-01", periods=60)))[first:last]:
        date = f"{day.month}/{day.day}/{day.year}"
        for i, (code, name) in enumerate([("22423", '"JUG, 7"" TALL"'), ("85123A", "LANTERN")]):
            if COUNTS[i, t] or t == 0:
                lines.append(
                    f"{536365 + t},{code},{name},{COUNTS[i, t] + 2},{date} 8:{t:02},2.55,17850,France"
                )
                lines.append(f"C{546365 + t},{code},{name},-2,{date} 1{i}:{59 - t:02},2.55,,United Kingdom")
    return "\n".join(lines)
