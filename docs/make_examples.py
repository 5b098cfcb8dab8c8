"""Simulate the files that the README and the guides read. They are not real data."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent


def weekly_cases(random: np.random.Generator) -> pd.DataFrame:
    """A winter disease in eight districts, with an outbreak in one of them in the last three weeks."""
    weeks = pd.date_range("2021-01-04", "2024-10-21", freq="W-MON")
    sizes = {
        "Centre": 9,
        "Coast": 3,
        "East": 2,
        "Hills": 0.4,
        "Lakes": 0.8,
        "North": 5,
        "South": 4,
        "West": 1,
    }
    winter = np.exp(1.3 * np.cos(2 * np.pi * (weeks.day_of_year.to_numpy() - 30) / 365.25) - 0.4)
    drift = np.exp(np.cumsum(random.normal(0, 0.02, (len(sizes), len(weeks))), axis=1))
    means = np.array([*sizes.values()])[:, None] * winter * drift
    means[1, -3:] += [2, 9, 14]
    cases = random.poisson(means * random.gamma(20, 1 / 20, means.shape))
    calendar = weeks.isocalendar()
    names = [f"{year}-W{week:02}" for year, week in zip(calendar["year"], calendar["week"], strict=True)]
    return pd.DataFrame(cases.T, pd.Index(names, name="week"), list(sizes))


def case_list(cases: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Two years of the cases of two districts, one a row, as they had been reported by the last Sunday."""
    weeks = cases[["Centre", "Coast"]].iloc[-104:].stack()
    week, district = (weeks.index.get_level_values(j).repeat(weeks) for j in range(2))
    onset = pd.to_datetime(week + "-1", format="%G-W%V-%u")
    onset += pd.to_timedelta(random.integers(7, size=len(week)), "D")
    reported = onset + pd.to_timedelta(random.negative_binomial(2, 0.3, len(week)), "D")
    rows = pd.DataFrame({"district": district, "onset": onset, "reported": reported})
    return rows[reported <= "2024-10-27"].sort_values(["reported", "onset"])


def order_lines(random: np.random.Generator) -> pd.DataFrame:
    """Orders for twelve spare parts. One part is launched late, one is dropped, and some orders come back."""
    days = pd.bdate_range("2022-01-03", "2024-12-27")
    rates, lots = np.geomspace(0.2, 0.01, 12), [1, 1, 4, 1, 2, 1, 6, 1, 2, 1, 3, 1]
    chances = np.tile(rates[:, None], len(days))
    chances[1, 450:] = chances[3, :550] = 0
    day, part = np.nonzero((random.random(chances.shape) < chances).T)
    quantity = random.geometric(1 / np.take(lots, part))
    return pd.DataFrame(
        {
            "Order": 5001 + np.arange(len(day)),
            "Date": days[day].strftime("%d/%m/%Y"),
            "Part": [f"P-{101 + i}" for i in part],
            "Quantity": np.where(random.random(len(day)) < 0.02, -1, quantity),
        }
    )


def store_sales(random: np.random.Generator) -> pd.DataFrame:
    """Ten items in four stores. The chain, each store and each department have good and bad spells."""
    weeks = pd.date_range("2023-01-02", periods=104, freq="W-MON")
    stores = {"Airport": 0.5, "Centre": 2.5, "Harbour": 1, "Suburb": 1.4}
    drinks = {"Cocoa": 1.5, "Coffee": 14, "Juice": 6, "Tea": 8, "Tonic": 0.6}
    pantry = {"Flour": 3, "Honey": 1, "Oats": 4, "Pasta": 10, "Saffron": 0.2}
    table = pd.MultiIndex.from_product([stores, drinks | pantry], names=["store", "item"]).to_frame(
        index=False
    )
    table["department"] = np.where(table["item"].isin(drinks), "Drinks", "Pantry")

    def spells(groups: pd.Series) -> np.ndarray:
        codes, names = pd.factorize(groups)
        shocks = pd.DataFrame(random.normal(0, 0.25, (len(weeks), len(names))))
        return shocks.ewm(alpha=0.2, adjust=False).mean().to_numpy().T[codes]

    sizes = (
        table["store"].map(stores)
        * table["item"].map(drinks | pantry)
        * random.lognormal(0, 0.15, len(table))
    )
    winter = 0.2 * np.cos(2 * np.pi * weeks.day_of_year.to_numpy() / 365.25)
    moves = spells(table["store"]) + spells(table["department"]) + spells(pd.Series(0, table.index)) + winter
    sales = random.poisson(sizes.to_numpy()[:, None] * np.exp(moves))
    table = table.join(pd.DataFrame(sales, columns=weeks.strftime("%Y-%m-%d")))
    return table[(table["store"] != "Harbour") | (table["item"] != "Coffee")]  # it is yet to be listed there


def parts(random: np.random.Generator) -> pd.DataFrame:
    """What a planner knows of those parts."""
    names = "Oil filter,Fan belt,Spark plug,Wiper blade,Brake pad,Thermostat,Hose clamp,Water pump,Gasket"
    return pd.DataFrame(
        {
            "Part": [f"P-{101 + i}" for i in range(12)],
            "Name": [*names.split(","), "Alternator", "Wheel bolt", "Radiator"],
            "Lead time (days)": random.choice([14, 21, 28, 45], 12),
            "Service level": random.choice(["90%", "95%", "98%"], 12),
            "On hand": random.integers(0, 6, 12),
            "Pack": [6, 1, 4, 2, 2, 1, 10, 1, 1, 1, 5, 1],
        }
    )


if __name__ == "__main__":
    store_sales(np.random.default_rng(0)).to_csv(FOLDER / "simulated-stores.csv", index=False)
    (weekly := weekly_cases(np.random.default_rng(0))).to_csv(FOLDER / "simulated-cases.csv")
    case_list(weekly, np.random.default_rng(0)).to_csv(FOLDER / "simulated-case-list.csv", index=False)
    order_lines(np.random.default_rng(0)).to_csv(FOLDER / "simulated-orders.csv", index=False)
    parts(np.random.default_rng(0)).to_csv(FOLDER / "simulated-parts.csv", index=False)
