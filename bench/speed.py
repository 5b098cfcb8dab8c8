"""Time zmscd beside the fastest peer for each job, in one run: python bench/speed.py [JOB ...]

It prints the speed table of docs/benchmarks.md, and writes it as speed.md beside a chart, speed.png.
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from workload import daily_frame, in_turns, simulate

from zmscd import AutoZM, Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson, _core

HORIZON, LENGTH, LEVELS = 12, 200, [80, 95]
SOME, FEW = 1000, 30  # series for the slow jobs, and for the slowest
SMALL = 100  # series, where AutoZM's search takes most of its time
HUB_QUANTILES = [0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99]
ONE_THREAD, MEANS_ALONE = "one thread", "its fit and means"  # where the peer is zmscd itself


class Task(NamedTuple):
    name: str
    run: Callable
    n_series: int


class Row(NamedTuple):
    """The times are seconds a series. ``plain`` is that of the plain job, measured in turns with this one."""

    job: str
    ours: float
    plain: float | None
    peer: str
    theirs: float


def means(estimator, frame, n_jobs=1, **options):
    return Panel(estimator, n_jobs=n_jobs).fit(frame).predict(HORIZON, **options)


class Jobs:
    """Each method that JOBS names yields rows of the table."""

    def __init__(self, n_series, repeats, clock, with_peers, medians):
        self.medians, self.in_turns = medians, partial(in_turns, pick=np.median if medians else np.min)
        self.n, self.repeats, self.clock, self.with_peers = n_series, repeats, clock, with_peers
        self.random, self.shape = np.random.default_rng(1), (n_series, LENGTH)
        self.counts = simulate(n_series, LENGTH)
        self.frame = daily_frame(self.counts)
        self.some = self.frame[: SOME * LENGTH]

    @cached_property
    def weekly(self):
        week = np.exp(self.random.normal(0, 0.3, (self.n, 7)))
        return daily_frame(simulate(self.n, LENGTH, scale=week[:, np.arange(LENGTH) % 7]))

    def compare(self, job, run, peers, n_series=None, relative=False):
        """Time a job in turns with its peers, and keep the fastest of them."""
        peers = [peer() for peer in peers] if self.with_peers else []
        own = [run, partial(means, ZeroModifiedPoisson(), self.frame)][: 1 + relative]
        repeats = self.repeats if self.medians else min(self.repeats, 2)
        together = self.in_turns(own + [peer.run for peer in peers], repeats, self.clock)
        alone = together[: len(own)] if self.medians else in_turns(own, self.repeats, self.clock)
        ours, *plain = np.minimum(alone, together[: len(own)]) / (n_series or self.n)
        theirs = [(t / peer.n_series, peer.name) for t, peer in zip(together[len(own) :], peers, strict=True)]
        best, name = min(theirs, default=(np.nan, ""))
        return Row(job, ours, plain[0] if plain else None, name, best)

    def plain(self):
        run = partial(means, ZeroModifiedPoisson(), self.frame)
        yield self.compare("the plain job: fit and means", run, [partial(croston, self.frame)])

    def covariates(self):
        price, promotion = self.random.normal(size=self.shape), 1.0 * (self.random.random(self.shape) < 0.2)
        counts = simulate(self.n, LENGTH, scale=np.exp(0.4 * promotion - 0.2 * price))
        frame = daily_frame(counts, price=price, promotion=promotion)
        run = partial(Panel(ZeroModifiedPoisson(), n_jobs=1, covariates=["price", "promotion"]).fit, frame)
        design = np.stack([np.ones(self.shape), price, promotion], axis=2)
        yield self.compare("fit with two covariates", run, regressions(counts, design), relative=True)

    def exposure(self):
        exposure = np.exp(self.random.normal(0, 0.3, self.shape))
        counts = simulate(self.n, LENGTH, scale=exposure)
        frame = daily_frame(counts, hours=exposure)
        run = partial(Panel(ZeroModifiedPoisson(), n_jobs=1, exposure="hours").fit, frame)
        peers = regressions(counts, np.ones((*self.shape, 1)), exposure)
        yield self.compare("fit with exposure", run, peers, relative=True)

    def weekdays(self):
        run = partial(means, ZeroModifiedPoisson(seasonality="dummies", season_length=7), self.weekly)
        peer = partial(statsforecast, "SeasonalExponentialSmoothing", self.weekly, (7, 0.1))
        yield self.compare("fit and means with weekday dummies", run, [peer], relative=True)

    def by_time(self):
        frame = self.frame.sort_values(["ds", "unique_id"], ignore_index=True)
        run = partial(means, ZeroModifiedPoisson(), frame)
        yield self.compare(
            "the plain job, rows sorted by time", run, [partial(croston, frame)], relative=True
        )

    def totals(self):
        run = partial(Panel(ZeroModifiedPoisson(), n_jobs=1).fit(self.frame).predict_total, HORIZON, [0.95])
        peers = [partial(simulated_totals, self.counts)]
        yield self.compare("95% quantile of a total, after the fit", run, peers, relative=True)

    def pooled_totals(self):
        panel = Panel(ZeroModifiedPoisson("lognormal"), pooled=True, n_jobs=1).fit(self.frame[: 200 * LENGTH])
        run, peers = partial(panel.predict_total, HORIZON, [0.95]), [partial(simulated_totals, self.counts)]
        yield self.compare("the same after a pooled fit", run, peers, len(panel.params_))

    def auto(self):
        run = partial(means, AutoZM(), self.weekly)
        yield self.compare("AutoZM with weekdays: fit and means", run, [partial(croston, self.weekly)])

    def auto_few(self):
        frame = self.weekly[: SMALL * LENGTH]
        runs = [partial(means, AutoZM(), frame)]
        runs += [statsforecast("IMAPA", frame).run] if self.with_peers else []
        ours, *theirs = np.array(self.in_turns(runs, 5 * self.repeats, self.clock)) * LENGTH / len(frame)
        yield Row(
            f"the same on {SMALL} series", ours, None, "IMAPA" * len(theirs), min(theirs, default=np.nan)
        )

    def auto_quantiles(self):
        runs = [partial(means, AutoZM(), self.weekly, quantiles=asked) for asked in (HUB_QUANTILES, None)]
        with_quantiles, without = np.array(self.in_turns(runs, self.repeats, self.clock)) / self.n
        yield Row("AutoZM's fit and 23 quantiles", with_quantiles, None, MEANS_ALONE, without)

    def intervals(self):
        run = partial(means, ZeroModifiedPoisson(), self.frame, level=LEVELS)
        yield self.compare("the plain job with intervals", run, [partial(conformal_croston, self.some)])

    def dispersed(self):
        run = partial(means, ZeroModifiedNegativeBinomial(), self.frame)
        yield self.compare("negative binomial: fit and means", run, [partial(croston, self.frame)])

    def exact(self):
        laplace = glmmtmb(self.counts[:FEW]) if self.with_peers else {}
        for intensity in ("lognormal", "gar"):
            run = partial(Panel(ZeroModifiedPoisson(intensity, "ml"), n_jobs=1).fit, self.some)
            row = self.compare(f'"ml" fit, {intensity}', run, [], len(self.some) // LENGTH)
            yield row._replace(**laplace)

    def single(self):
        few = self.counts[:FEW]
        peers = [partial(zero_inflated, few)]
        yield self.compare(
            "one estimator's fit", lambda: list(map(ZeroModifiedPoisson().fit, few)), peers, FEW
        )

    def threads(self):
        for job, estimator, frame in (
            ("the plain job on two threads", ZeroModifiedPoisson(), self.frame),
            ("AutoZM on two threads", AutoZM(), self.weekly),
            ('"ml" fit and means on two threads', ZeroModifiedPoisson("lognormal", "ml"), self.some),
        ):
            runs = [partial(means, estimator, frame, n_jobs) for n_jobs in (2, 1)]
            two, one = np.array(self.in_turns(runs, 2 * self.repeats)) * LENGTH / len(frame)
            yield Row(job, two, None, ONE_THREAD, one)


JOBS = (
    "plain",
    "covariates",
    "exposure",
    "weekdays",
    "by_time",
    "totals",
    "pooled_totals",
    "auto",
    "auto_few",
    "auto_quantiles",
    "intervals",
    "dispersed",
    "exact",
    "single",
    "threads",
)


def statsforecast(model, frame, arguments=(), **options):
    from statsforecast import StatsForecast, models

    forecaster = StatsForecast([getattr(models, model)(*arguments)], freq="D", n_jobs=1)
    return Task(model, partial(forecaster.forecast, df=frame, h=HORIZON, **options), len(frame) // LENGTH)


def croston(frame, **options):
    return statsforecast("CrostonClassic", frame, **options)


def conformal_croston(frame):
    from statsforecast.utils import ConformalIntervals

    task = croston(frame, level=LEVELS, prediction_intervals=ConformalIntervals(h=HORIZON, n_windows=2))
    return task._replace(name="CrostonClassic, conformal")


def simulated_totals(counts):
    """The quantile of 200 paths a series, from fitted exponential smoothers."""
    from statsforecast.models import SimpleExponentialSmoothing

    fits = [SimpleExponentialSmoothing(0.1).fit(y) for y in counts[:SOME]]

    def run():
        return np.quantile([fit.simulate(HORIZON, 200).sum(axis=1) for fit in fits], 0.95, axis=1)

    return Task("SimpleExponentialSmoothing, 200 paths", run, len(fits))


def regressions(counts, design, exposure=None):
    """Poisson regressions without dynamics or extra zeros, one series at a time."""
    exposure = np.ones(counts.shape) if exposure is None else exposure
    series = list(zip(counts[: 4 * FEW], design, exposure, strict=False))

    def statsmodels():
        from statsmodels.discrete.discrete_model import Poisson

        def run():
            return [Poisson(y, x, exposure=e).fit(disp=0) for y, x, e in series]

        return Task("statsmodels Poisson", run, len(series))

    def scikit_learn():
        from sklearn.linear_model import PoissonRegressor

        model = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky")
        return Task("PoissonRegressor", lambda: [model.fit(x, y / e, e) for y, x, e in series], len(series))

    return [statsmodels, scikit_learn]


def zero_inflated(counts):
    from statsmodels.discrete.count_model import ZeroInflatedPoisson

    def run():
        return [ZeroInflatedPoisson(y, np.ones(len(y))).fit(disp=0) for y in counts]

    return Task("ZeroInflatedPoisson", run, len(counts))


def glmmtmb(counts):
    """Return the peer's fields of a row, or none without R or the package."""
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder) / "counts.csv", counts, fmt="%d", delimiter=",")
            command = ["Rscript", Path(__file__).with_name("glmmtmb.R"), Path(folder) / "counts.csv"]
            result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode == 0:
            seconds, release = result.stdout.split()[-2:]
            return {"peer": f"glmmTMB {release}", "theirs": float(seconds)}
    print("Skipping glmmTMB: it needs R with that package (Debian: r-cran-glmmtmb).", file=sys.stderr)
    return {}


def table_line(row):
    multiple = "" if row.plain is None else f"{row.ours / row.plain:.2f}"
    peer = [row.peer, f"{1e6 * row.theirs:,.1f}", f"{row.theirs / row.ours:,.2f}×"] if row.peer else [""] * 3
    return "| " + " | ".join([row.job, f"{1e6 * row.ours:,.1f}", multiple, *peer]) + " |"


def chart(rows, path):
    from matplotlib.figure import Figure

    rows = [row for row in rows if row.peer not in ("", ONE_THREAD, MEANS_ALONE)][::-1]
    figure = Figure(figsize=(9, 1 + 0.33 * len(rows)), layout="constrained")
    ax = figure.subplots()
    for height, row in enumerate(rows):
        ours, theirs, ratio = 1e6 * row.ours, 1e6 * row.theirs, row.theirs / row.ours
        ax.plot([ours, theirs], [height] * 2, color="0.8", zorder=1)
        ax.scatter([ours, theirs], [height] * 2, color=["#1b6ca8", "0.45"])
        label = partial(ax.annotate, textcoords="offset points", va="center")
        label(f"{ratio:,.{0 if ratio > 10 else 1}f}×", (min(ours, theirs), height), (-8, 0), ha="right")
        label(row.peer, (max(ours, theirs), height), (8, 0), color="0.3")
    ax.set_yticks(range(len(rows)), [row.job for row in rows])
    ax.set(xscale="log", xlim=(1, 3e7), xlabel=f"microseconds a series of {LENGTH} counts (zmscd in blue)")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"by default all: {', '.join(JOBS)}")
    parser.add_argument("--series", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=4)
    parser.add_argument("--medians", action="store_true", help="repeat the peers as often, and take medians")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--cpu-time", action="store_true", help="use processor time, for a busy machine")
    parser.add_argument("--output", type=Path, default=Path("bench-results"))
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"unknown job {min(unknown)}; choose from {', '.join(JOBS)}")
    threadpool_limits(1)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for R
    clock = time.process_time if options.cpu_time else time.perf_counter
    jobs = Jobs(options.series, options.repeats, clock, not options.no_peers, options.medians)
    lines = [
        "| job | zmscd, µs | in plain jobs | fastest peer | peer, µs | peer over zmscd |",
        "| --- " * 6 + "|",
    ]
    print(*lines, sep="\n")
    warnings.showwarning = lambda *_: None  # statsmodels switches its warnings back on when it is imported
    rows = []
    for name in options.jobs or JOBS:
        for row in getattr(jobs, name)():
            rows.append(row)
            lines.append(table_line(row))
            print(lines[-1], flush=True)
    packages = ["numpy", "pandas"] + ["statsforecast", "statsmodels", "scikit-learn"] * jobs.with_peers
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    lines.append(
        f"\n{options.series:,} series. Python {platform.python_version()}, {versions}; "
        f"{platform.machine()}, {_core.instruction_set}, {os.cpu_count()} processors.\n"
    )
    print(lines[-1])
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "speed.md").write_text("\n".join(lines))
    if jobs.with_peers:
        chart(rows, options.output / "speed.png")


if __name__ == "__main__":
    main()
