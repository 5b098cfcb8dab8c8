"""Time and memory of reading files, and of the command line.

    python bench/files.py [--scale 0.1] [--beside PYTHON]

Each measurement runs in a process of its own, on one thread, and counts processor time. The files are
simulated. PYTHON is the interpreter of an environment with another version of zmscd, which is then timed too.
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LOG_ROWS = (625_000, 1_250_000, 2_500_000, 5_000_000)
PANEL_SERIES, PANEL_DAYS = 10_500, 200  # 50 MB of CSV


def write_log(path: Path, n_rows: int) -> None:
    """A year of a till's lines for 4,000 items, 2% of them returns, stamped to the second."""
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    rng = np.random.default_rng(0)
    stamps = np.datetime64("2024-01-01T00:00:00") + np.sort(rng.integers(0, 365 * 86_400, n_rows))
    items = np.array([f"sku-{i:05}" for i in range(4000)])[rng.integers(0, 4000, n_rows)]
    sold = (1 + rng.poisson(1, n_rows)) * np.where(rng.random(n_rows) < 0.02, -1, 1)
    table = pa.table({"timestamp": stamps, "sku": items, "qty": sold})
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))


def write_panel(path: Path, n_series: int) -> None:
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    from zmscd import Model, families, intensities

    counts = Model(families.Poisson(0.2), intensities.GAR(0.8, 2, 4)).simulate(
        PANEL_DAYS, n_series=n_series, random_state=0
    )
    ids = np.repeat([f"sku-{i:06}" for i in range(n_series)], PANEL_DAYS)
    days = np.tile(np.datetime64("2024-01-01") + np.arange(PANEL_DAYS), n_series)
    table = pa.table({"unique_id": ids, "ds": days, "y": counts.ravel()})
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))


def sum_log(path: str, tool: str) -> dict[str, float]:
    import pandas as pd

    from zmscd import read_counts

    before, start = _peak_megabytes(), time.process_time()
    if tool == "zmscd":
        total = read_counts(path, sum=True, freq="D", negative="zero")["y"].sum()
    else:
        log = pd.read_csv(path, parse_dates=["timestamp"])
        total = log.groupby(["sku", log["timestamp"].dt.floor("D")])["qty"].sum().clip(lower=0).sum()
    return {
        "seconds": time.process_time() - start,
        "megabytes": _peak_megabytes() - before,
        "total": int(total),
    }


def stages(path: str, *flags: str) -> dict[str, float]:
    """Run ``zmscd forecast`` with a stopwatch on its reading and writing."""
    start = time.process_time()
    from zmscd._cli import main, models, output, rows
    from zmscd._cli.commands import forecast  # noqa: F401

    spent = {"imports": time.process_time() - start, "reading": 0.0, "writing": 0.0}

    def watch(owner: object, name: str, stage: str) -> None:
        function = getattr(owner, name)

        def timed(*arguments: object, **options: object) -> object:
            start = time.process_time()
            result = function(*arguments, **options)
            spent[stage] += time.process_time() - start
            return result

        setattr(owner, name, timed)

    watch(models, "read_rows", "reading")
    watch(rows.FileRows, "table", "reading")
    watch(output.Output, "table", "writing")
    assert main(["forecast", path, "-j", "1", "-o", f"{path}.out", *flags]) == 0
    return spent | {"model": time.process_time() - start - sum(spent.values())}


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _run(*arguments: object, python: str = sys.executable) -> str:
    command, environment = [python, "-P", *map(str, arguments)], os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.run(command, check=True, capture_output=True, text=True, env=environment).stdout


def _apart(function: object, *arguments: object) -> dict[str, float]:
    """A child inherits its parent's peak of memory, so even the files are written elsewhere."""
    return json.loads(_run(__file__, "--call", json.dumps([function.__name__, *arguments], default=str)))


def _process_seconds(pythons: list[str], arguments: list[object], repeats: int) -> list[float]:
    """Let the interpreters take turns, and return the least time of each."""

    def once(python: str) -> float:
        before = sum(os.times()[2:4])
        _run(*arguments, python=python)
        return sum(os.times()[2:4]) - before

    rounds = [[once(python) for python in pythons] for _ in range(repeats)]
    return [min(seconds) for seconds in zip(*rounds, strict=True)]


def report_logs(folder: Path, scale: float) -> None:
    print("A log summed by item and day, beside pandas' read_csv and groupby\n")
    print("| rows | seconds | µs a row | bytes a row | pandas: µs a row | bytes a row |\n" + "|---" * 6 + "|")
    for n_rows in (int(scale * rows) for rows in LOG_ROWS):
        _apart(write_log, path := folder / "log.csv", n_rows)
        ours, theirs = (_apart(sum_log, path, tool) for tool in ("zmscd", "pandas"))
        assert ours["total"] == theirs["total"]
        cells = [
            f"{1e6 * r['seconds'] / n_rows:.2f} | {2**20 * r['megabytes'] / n_rows:.0f}"
            for r in (ours, theirs)
        ]
        print(f"| {n_rows:,} | {ours['seconds']:.2f} | {' | '.join(cells)} |")


def report_large_file(folder: Path, scale: float) -> None:
    _apart(write_panel, path := folder / "panel.csv", int(scale * PANEL_SERIES))
    print(f"\nSeconds of `zmscd forecast` on a CSV file of {path.stat().st_size / 1e6:.0f} MB\n")
    print("| flags | imports | reading | fit and forecast | writing | the model's share after the imports |")
    print("|---" * 6 + "|")
    for flags in ("", "--level 80 95", "--auto", "--auto --level 80 95"):
        runs = [_apart(stages, path, *flags.split()) for _ in range(3)]
        seconds = [min(run[stage] for run in runs) for stage in ("imports", "reading", "model", "writing")]
        cells = " | ".join(f"{each:.2f}" for each in seconds)
        print(f"| {flags} | {cells} | {seconds[2] / sum(seconds[1:]):.0%} |")


def report_processes(folder: Path, pythons: list[str]) -> None:
    _apart(write_panel, folder / "small.csv", 8)
    print("\nSeconds of a whole process\n\n| command | seconds |" + " beside | ratio |" * len(pythons[1:]))
    print("|---" * 2 * len(pythons) + "|")
    forecast = ["-m", "zmscd", "forecast", "-j", "1", "-o", folder / "out.csv"]
    for name, arguments, repeats in (
        ("zmscd forecast, the large file", [*forecast, folder / "panel.csv"], 3),
        ("zmscd forecast, 8 series", [*forecast, folder / "small.csv"], 7),
        ("import pandas", ["-c", "import pandas"], 3),
    ):
        ours, *others = _process_seconds(pythons, arguments, repeats)
        print(
            f"| {name} | {ours:.2f} |" + "".join(f" {other:.2f} | {ours / other:.2f} |" for other in others)
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="of the files' sizes")
    parser.add_argument("--beside", metavar="PYTHON", help="an interpreter with another version of zmscd")
    parser.add_argument("--call", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.call:
        name, *arguments = json.loads(args.call)
        print(json.dumps(globals()[name](*arguments)))
        return
    with tempfile.TemporaryDirectory() as folder:
        # An installed package starts from compiled bytecode, whatever this environment says.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(Path(folder, "bytecode"))
        report_logs(Path(folder), args.scale)
        report_large_file(Path(folder), args.scale)
        report_processes(Path(folder), [sys.executable, *([args.beside] if args.beside else [])])


if __name__ == "__main__":
    main()
