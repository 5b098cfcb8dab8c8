"""Forecasts and nowcasts from counts that are reported late, at rolling origins.

    python bench/late_reports.py DATA

DATA is the folder of salmonella_reports.csv.gz. Without it, only the simulated panels are run. At each origin
a panel has seen only the reports up to then. It is fitted again at every 26th origin, and updated in between.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from zmscd import AutoZM, FitWarning, Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson

DECILES = np.arange(1, 10) / 10
HORIZON, REFIT, LAGS = 4, 26, 6
ESTIMATORS = {"auto": AutoZM, "poisson": ZeroModifiedPoisson, "negbin": ZeroModifiedNegativeBinomial}
KEYS = ["unique_id", "ds"]


def simulated(kind: str, seed: int) -> pd.DataFrame:
    """Return cases by onset and report, whose hazards of report have a shock at each time of report."""
    rng = np.random.default_rng(seed)
    n_series, level = {"sparse": (40, 1.5), "one": (1, 300)}.get(kind, (12, 40))
    n_steps, n_lags = 220, 12
    t, daily = np.arange(n_steps), kind == "weekdays"
    common = 0.5 * np.sin(t / 8.3) + np.cumsum(rng.normal(0, 0.04, n_steps))
    own = rng.normal(0, 0.5, (n_series, 1)) + rng.normal(0, 0.1, (n_series, n_steps))
    left, rows = rng.poisson(level * np.exp(common + own)), []
    speed = rng.normal(0, 0.25, n_steps + n_lags)
    speed += (kind == "drifting") * 1.2 * np.sin(np.arange(len(speed)) / 25)
    speed -= daily * 6 * (np.arange(len(speed)) % 7 >= 5)
    apart = (kind == "unlike") * rng.normal(0, 0.6, (n_series, 1))
    times = pd.date_range("2018-01-01", periods=len(speed), freq="D" if daily else "W-MON")
    for lag in range(n_lags):
        logit = min(-2.5 + 1.3 * lag, 0.2) + speed[t + lag] + apart
        cases = rng.binomial(left, 1 / (1 + np.exp(-logit)) if lag < n_lags - 1 else 1)
        left = left - cases
        series, step = np.nonzero(cases)
        columns = {"unique_id": series, "ds": times[step], "reported": times[step + lag]}
        rows.append(pd.DataFrame(columns | {"y": cases[series, step]}))
    return pd.concat(rows, ignore_index=True)


def replay(reports: pd.DataFrame, estimator: type, first: int, half: int | None = None) -> tuple:
    """Return each origin's quantile losses, and its nowcasts beside the final counts."""
    times = pd.DatetimeIndex(np.unique(reports["ds"]))
    grid = pd.MultiIndex.from_product([np.unique(reports["unique_id"]), times], names=KEYS)
    final = reports.groupby(KEYS)["y"].sum().reindex(grid, fill_value=0).rename("final")
    origins = np.arange(first, len(times) - 16)  # the steps that are scored must be complete
    origins = origins if half is None else np.array_split(origins, 2)[half]
    truth, losses, nowcasts = final.rename("y").reset_index(), [], []

    def loss(panel: Panel) -> float:
        ahead = panel.predict(HORIZON, quantiles=DECILES).join(final, on=KEYS)
        excess = ahead[["final"]].to_numpy() - ahead.filter(like="-q-").to_numpy()
        return np.maximum(DECILES * excess, (DECILES - 1) * excess).mean()

    for n, now in enumerate(times[origins]):
        known = reports[reports["reported"] <= now]
        so_far = known.groupby(KEYS)["y"].sum().reindex(grid, fill_value=0).reset_index()
        so_far, complete = so_far[so_far["ds"] <= now], truth[truth["ds"] <= now]
        latest = so_far[so_far["ds"] >= times[origins[n] - 12]]
        if n % REFIT == 0:
            groups = [] if estimator is AutoZM and len(grid) > len(times) else None
            panels = {
                "final": Panel(estimator()).fit(complete),
                "reported": Panel(estimator(), reported="reported", groups=groups).fit(known),
                "incomplete": Panel(estimator(), incomplete=4, revisable=12).fit(so_far),
                "as they are": Panel(estimator(), revisable=12).fit(so_far),
            }
        else:
            rows = complete[complete["ds"] == now], known[known["reported"] == now], latest, latest
            for panel, new in zip(panels.values(), rows, strict=True):
                panel.update(new)
        losses.append({name: loss(panel) for name, panel in panels.items()})
        found = {name: panels[name].nowcast(90).join(final, on=KEYS) for name in ("reported", "incomplete")}
        if groups is not None:
            found["their sum"] = (
                panels["reported"].nowcast(90, by=[]).join(final.groupby("ds").sum(), on="ds")
            )
        for name, frame in found.items():
            nowcasts.append(frame.assign(option=name, lag=origins[n] - times.get_indexer(frame["ds"])))
    return pd.DataFrame(losses), pd.concat(nowcasts)


def show(title: str, losses: pd.DataFrame, nowcasts: pd.DataFrame) -> None:
    ratios = (losses.mean() / losses["final"].mean()).drop("final")
    print(
        f"{title}: {len(losses)} origins; loss of final counts {losses['final'].mean():.2f}, and times that:"
    )
    print("   ", ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items()))
    nowcasts = nowcasts.assign(
        inside=nowcasts["final"].between(nowcasts["zmscd-lo-90"], nowcasts["zmscd-hi-90"])
    )
    for name, own in nowcasts.groupby("option"):
        by_lag = " ".join(f"{share:.2f}" for share in own.groupby("lag")["inside"].mean()[: 2 * LAGS])
        early = own[own["lag"] < LAGS]
        errors = (early["zmscd"] - early["final"]) / early["final"].mean()
        bias, error = errors.mean(), errors.abs().mean()
        print(
            f"    {name}: covers {own['inside'].mean():.2f} ({by_lag}), bias {bias:+.3f}, error {error:.3f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=["auto", "poisson"])
    parser.add_argument("--halves", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--simulated", nargs="*", default=["one", "sparse", "drifting", "weekdays", "unlike"])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    for name in args.estimators:
        for kind in args.simulated:
            show(f"{name}, {kind}", *replay(simulated(kind, args.seed), ESTIMATORS[name], 152))
        for half in args.halves if args.data else ():
            reports = pd.read_csv(args.data / "salmonella_reports.csv.gz", parse_dates=["ds", "reported"])
            results = replay(reports.assign(unique_id=0), ESTIMATORS[name], 104, half)
            show(f"{name}, salmonella, half {half + 1}", *results)


if __name__ == "__main__":
    main()
