"""Time zmscd beside its peers, in one run: python bench/speed.py [--output FOLDER]

It prints the tables of docs/benchmarks.md, and writes them as speed.md beside a chart, speed.png.
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import scaling
from threadpoolctl import threadpool_limits
from workload import long_frame, seconds, simulate

from zmscd import Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson, _core

HORIZON, LEVELS = 12, [80, 95]
PEER_SERIES, EXACT_SERIES = 30, 2000


def ours(estimator, data, n_jobs=1, **options):
    return lambda: Panel(estimator, n_jobs=n_jobs).fit(data).predict(HORIZON, **options)


def fit_only(estimator, data, **options):
    return lambda: Panel(estimator, n_jobs=1).fit(data, **options)


def croston(frame, **options):
    from statsforecast import StatsForecast
    from statsforecast.models import CrostonClassic

    return lambda: StatsForecast([CrostonClassic()], freq=1, n_jobs=1).forecast(
        df=frame, h=HORIZON, **options
    )


def each(fit, counts):
    """Return the seconds a series of a job that takes one series at a time."""
    fit(counts[0])
    return seconds(lambda: [fit(y) for y in counts], 2) / len(counts)


def glmmtmb(counts):
    """Return the seconds a series and the version, or None without R or the package."""
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder) / "counts.csv", counts, fmt="%d", delimiter=",")
            command = ["Rscript", Path(__file__).with_name("glmmtmb.R"), Path(folder) / "counts.csv"]
            result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode == 0:
            time, release = result.stdout.split()[-2:]
            return float(time), release
    print("Skipping glmmTMB: it needs R with that package (Debian: r-cran-glmmtmb).", file=sys.stderr)
    return None


def against_peers(counts, versions):
    """Yield the job, the peer, and the seconds a series of each."""
    from statsforecast.utils import ConformalIntervals
    from statsmodels.discrete.count_model import ZeroInflatedPoisson
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    warnings.simplefilter("ignore")
    n, frame, few, poisson = len(counts), long_frame(counts), counts[:PEER_SERIES], ZeroModifiedPoisson()
    plain = seconds(croston(frame)) / n
    yield 'Poisson "ef", frame to means', "CrostonClassic", seconds(ours(poisson, frame), 5) / n, plain
    conformal = croston(frame, level=LEVELS, prediction_intervals=ConformalIntervals(h=HORIZON, n_windows=2))
    with_intervals = seconds(ours(poisson, frame, level=LEVELS), 5) / n
    yield "the same with intervals", "Croston, conformal", with_intervals, seconds(conformal, 2) / n
    dispersed = seconds(ours(ZeroModifiedNegativeBinomial(), frame)) / n
    yield 'negative binomial "ef", means', "CrostonClassic", dispersed, plain
    sarimax = each(lambda y: SARIMAX(y, order=(1, 0, 0), trend="c", measurement_error=True).fit(disp=0), few)
    yield 'Poisson "ef", fit from an array', "SARIMAX", seconds(fit_only(poisson, counts), 5) / n, sarimax
    if laplace := glmmtmb(few):
        versions.append(f"glmmTMB {laplace[1]}")
        some = counts[:EXACT_SERIES]
        for intensity in ("lognormal", "gar"):
            exact = seconds(fit_only(ZeroModifiedPoisson(intensity, "ml"), some), 2) / len(some)
            yield f'Poisson "ml", {intensity}, fit', "glmmTMB", exact, laplace[0]
    static = each(lambda y: ZeroInflatedPoisson(y, np.ones(len(y))).fit(disp=0), counts[:200])
    alone = each(lambda y: ZeroModifiedPoisson().fit(y), counts[:200])
    yield "one estimator, one fit", "ZeroInflatedPoisson", alone, static
    # The two take turns, so that a slow spell of the machine does not fall on one alone.
    two, one = (
        np.min([[seconds(ours(poisson, frame, n_jobs), 1) for n_jobs in (2, 1)] for _ in range(20)], 0) / n
    )
    yield 'two threads, "ef", frame to means', "one thread", two, one
    exact, some = ZeroModifiedPoisson("lognormal", "ml"), counts[:EXACT_SERIES]
    two, one = (seconds(ours(exact, some, n_jobs)) / len(some) for n_jobs in (2, 1))
    yield 'two threads, "ml", array to means', "one thread", two, one


def awkward_panels(counts):
    """Yield a kind of panel, the seconds a series of its "ef" fit, and that fit."""
    random, shape = np.random.default_rng(1), counts.shape
    lengths = random.integers(100, 201, (len(counts), 1))
    unequal = long_frame(counts)[(np.arange(shape[1]) < lengths).ravel()]
    for kind, data, options in (
        ("complete", counts, {}),
        ("a tenth of the counts missing", np.where(random.random(shape) < 0.1, np.nan, counts), {}),
        ("lengths from 100 to 200, as a frame", unequal, {}),
        ("all deflated", simulate(len(counts), omega=(-0.3, -0.05)), {}),
        ("two covariates", counts[:EXACT_SERIES], {"X": random.normal(size=(EXACT_SERIES, shape[1], 2))}),
    ):
        job = fit_only(ZeroModifiedPoisson(), data, **options)
        status = job().params_["status"]
        yield kind, seconds(job) / len(status), status


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def chart(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.6), layout="constrained")
    ax = figure.subplots()
    results = [row for row in results if row[1] != "one thread"][::-1]
    for height, (_, peer, our_time, peer_time) in enumerate(results):
        ax.plot([1e6 * our_time, 1e6 * peer_time], [height] * 2, color="0.8", zorder=1)
        ax.scatter([1e6 * our_time, 1e6 * peer_time], [height] * 2, color=["#1b6ca8", "0.45"])
        ratio = f"{peer_time / our_time:,.{0 if peer_time > 10 * our_time else 1}f}×"
        ax.annotate(
            ratio, (1e6 * our_time, height), (-8, 0), textcoords="offset points", ha="right", va="center"
        )
        ax.annotate(
            peer, (1e6 * peer_time, height), (8, 0), textcoords="offset points", va="center", color="0.3"
        )
    ax.set_yticks(range(len(results)), [row[0] for row in results])
    ax.set(xscale="log", xlim=(0.3, 1e7), xlabel="microseconds a series of 200 counts (zmscd in blue)")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=20_000)
    parser.add_argument("--output", type=Path, default=Path("bench-results"))
    parser.add_argument("--no-scaling", action="store_true", help="skip the largest runs, which take 4 GB")
    options = parser.parse_args()
    threadpool_limits(1)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for R
    counts = simulate(max(options.series, EXACT_SERIES))
    versions = [f"{name} {version(name)}" for name in ("numpy", "pandas", "statsforecast", "statsmodels")]
    results = list(against_peers(counts, versions))
    start = seconds(
        lambda: subprocess.run([sys.executable, "-P", "-m", "zmscd", "--help"], capture_output=True)
    )
    tables = [
        table(
            ["job", "peer", "zmscd, µs", "peer, µs", "ratio"],
            [
                [job, peer, f"{1e6 * a:,.1f}", f"{1e6 * b:,.1f}", f"{b / a:,.2f}×"]
                for job, peer, a, b in results
            ],
        ),
        table(
            ["panel", "µs a series", "converged", "on a bound or weak", "not settled"],
            [
                [kind, f"{1e6 * time:.1f}", f"{good:.1%}", f"{1 - good - bad:.1%}", f"{bad:.2%}"]
                for kind, time, status in awkward_panels(counts)
                for good, bad in [((status == "converged").mean(), status.str.contains("settle").mean())]
            ],
        ),
        "" if options.no_scaling else table(*scaling.measure()),
        f"`zmscd --help` takes {start:.2f} s. Python {platform.python_version()}, {', '.join(versions)}; "
        f"{platform.machine()}, {_core.instruction_set}, {os.cpu_count()} processors.\n",
    ]
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "speed.md").write_text("\n".join(tables))
    chart(results, options.output / "speed.png")
    print("\n".join(tables))


if __name__ == "__main__":
    main()
