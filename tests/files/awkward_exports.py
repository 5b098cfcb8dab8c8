"""Made-up small files, each with one habit that a reader can get wrong."""

import numpy as np
import pandas as pd

DAYS = pd.date_range("2024-01-01", "2024-04-29")
PIVOT = np.random.default_rng(1).poisson([0.4, 0.6, 0.8], (36, 3))


def months(first, n):
    return pd.period_range(first, periods=n, freq="M").astype(str)


def across(rng, labels, **ids):
    counts = rng.poisson(np.arange(1, 9)[:, None], (8, len(labels)))
    return pd.concat([pd.DataFrame(ids), pd.DataFrame(counts, columns=labels)], axis=1)


def numbered_weeks(rng, weeks_in_year):
    weeks = [(year, week) for year, n in weeks_in_year.items() for week in range(1, n + 1)]
    return pd.DataFrame(weeks, columns=["year", "week"]).assign(cases=rng.poisson(3, len(weeks)))


def joined_weeks(frame, name, pattern):
    labels = [pattern.format(*week) for week in zip(frame["year"], frame["week"], strict=True)]
    return pd.DataFrame({name: labels, "cases": frame["cases"]})


def transactions(rng):
    """Several sales on some days and none on others, at any time of the day."""
    days = DAYS[np.r_[0, np.sort(rng.integers(len(DAYS), size=100)), -1]].to_numpy()
    times = np.tile(days, 2) + rng.integers(9 * 3600, 17 * 3600, 2 * len(days)).astype("timedelta64[s]")
    skus = np.repeat(["A", "B"], len(days))
    return pd.DataFrame({"sku": skus, "timestamp": times, "qty": rng.integers(1, 4, len(times))})


def log_item_ends_early(rng):
    """A row for each day with a sale. One item sells in the first month alone."""
    old = pd.DataFrame({"sku": "old", "date": DAYS[:30], "qty": rng.poisson(2.5, 30)})
    live = pd.DataFrame({"sku": "live", "date": DAYS, "qty": np.r_[1, rng.poisson(1, len(DAYS) - 2), 1]})
    return pd.concat([old, live]).query("qty > 0")


def suppressed(rng):
    counts = np.r_[0, rng.poisson(6, 59)]
    mondays = pd.date_range("2023-01-02", periods=60, freq="7D")
    return pd.DataFrame({"date": mondays, "cases": np.where(counts < 5, "<5", counts.astype(str))})


def store_plus_item(rng):
    keys = pd.MultiIndex.from_product([[1, 2], [1, 2], DAYS], names=["store", "item", "date"])
    frame = keys.to_frame(index=False)[["date", "store", "item"]]
    return frame.assign(sales=rng.poisson(frame["store"] + frame["item"]))


def pivot_with_blanks(rng):
    cells = pd.DataFrame(np.where(PIVOT > 0, PIVOT.astype(str), ""), columns=["A", "B", "C"])
    return cells.set_axis(months("2022-01", len(PIVOT))).reset_index(names="month")


def epiweek_newest_first(rng):
    """An outbreak in the last ten weeks, which a reader that kept the order would put in the past."""
    frame = numbered_weeks(rng, {2024: 30}).assign(cases=rng.poisson(np.repeat([1, 30], [20, 10])))
    return joined_weeks(frame, "epiweek", "{}{:02}")[::-1]


def row_per_series(rng):
    items = [f"item{i}" for i in range(8)]
    labels = [f"d_{day}" for day in range(1, 31)]
    return across(rng, labels, id=[f"{item}_TX_2" for item in items], item_id=items, store_id="TX_2")


MAKERS = {
    "row_per_series": row_per_series,
    "months_across": lambda rng: across(rng, months("2022-01", 30), sku=[f"part{i}" for i in range(8)]),
    # Only the calendar of the MMWR has no week 53 in 2015, and has one in 2025.
    "mmwr_2015": lambda rng: numbered_weeks(rng, {2015: 52, 2016: 52, 2017: 22}),
    "mmwr_2025": lambda rng: numbered_weeks(rng, {2023: 52, 2024: 52, 2025: 53, 2026: 9}),
    "twelve_weeks": lambda rng: joined_weeks(numbered_weeks(rng, {2024: 12}), "year_week", "{}-{:02}"),
    "year_week_without_w": lambda rng: joined_weeks(
        numbered_weeks(rng, {2019: 52, 2020: 53, 2021: 22})[1:], "year_week", "{}-{:02}"
    ),
    "transactions": transactions,
    "log_item_ends_early": log_item_ends_early,
    "suppressed": suppressed,
    "store_plus_item": store_plus_item,
    "pivot_with_blanks": pivot_with_blanks,
    "epiweek_newest_first": epiweek_newest_first,
}


def awkward_export(name):
    return MAKERS[name](np.random.default_rng(0))
