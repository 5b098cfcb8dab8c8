"""Time and memory of AutoZM from Parquet to Parquet on Spark and on Dask, beside one process; Linux only.

    python clusters.py [N_SERIES ...]

It needs the extras ``spark`` and ``dask``, Java, and 15 GB of disk. Each run has a driver of its own, and
workers in other processes with two cores in all, on loopback.
"""

import os
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow.dataset
from workload import simulate

from zmscd import AutoZM, Panel

SIZES = [100_000, 300_000, 1_000_000]
WEEKS = pd.date_range("2023-01-02", periods=104, freq="W-MON", unit="us")
FILE_SERIES = 20_000
HORIZON = 12
JOB = {"horizon": HORIZON, "quantiles": [0.95]}


def write_counts(folder, n_series):
    """Each file has other ids, and the same counts in another order."""
    counts = simulate(FILE_SERIES, len(WEEKS)).astype(np.int32)
    for first in range(0, n_series, FILE_SERIES):
        own = np.random.default_rng(first).permutation(counts)[: n_series - first]
        ids = pd.Series([f"item_{first + i:09d}" for i in range(len(own))]).repeat(len(WEEKS))
        frame = pd.DataFrame({"unique_id": ids, "ds": np.tile(WEEKS, len(own)), "y": own.ravel()})
        frame.to_parquet(folder / f"{first:09d}.parquet", index=False)


@contextmanager
def one_process(scratch):
    yield lambda files, out: Panel(AutoZM()).fit(pd.read_parquet(files)).predict(**JOB).to_parquet(out)


@contextmanager
def spark(scratch):
    from pyspark.sql import SparkSession

    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable, SPARK_SCALA_VERSION="2.13")
    os.environ["SPARK_HOME"] = str(Path(sys.modules["pyspark"].__file__).parent)
    options = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "512m",
        "spark.executor.memory": "2g",
        "spark.local.dir": str(scratch),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
    }
    with SparkSession.builder.master("local-cluster[1,2,2048]").config(map=options).getOrCreate() as session:
        yield (
            lambda files, out: (
                Panel(AutoZM()).fit(session.read.parquet(*files)).predict(**JOB).write.parquet(out)
            )
        )


@contextmanager
def dask(scratch):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": scratch}
    options["silence_logs"] = "ERROR"
    with LocalCluster(2, threads_per_worker=1, memory_limit="4GB", **options) as cluster, Client(cluster):
        yield lambda files, out: Panel(AutoZM()).fit(dd.read_parquet(files)).predict(**JOB).to_parquet(out)


def watch(peaks, scratch, stop):
    """Note the most bytes in the driver's Python, its Java, the workers together, and on their disk."""
    me = psutil.Process()
    while not stop.wait(0.5):
        with suppress(psutil.Error, OSError):
            java = [each for each in me.children() if each.name() == "java"]
            workers = [each for each in me.children(recursive=True) if each not in java]
            now = [sum(each.memory_info().rss for each in group) for group in ([me], java, workers)]
            disk = sum(path.stat().st_size for path in scratch.rglob("*"))
            np.maximum(peaks, [*now, disk], out=peaks)


def run(backend, files, folder):
    """Return the seconds, the peaks of ``watch``, and the sum of the forecasts."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory(dir=folder) as name:
        (scratch := Path(name, "scratch")).mkdir()
        with backend(scratch) as job:
            job(files[:2], f"{name}/warm-up")
            peaks, stop = np.zeros(4), threading.Event()
            (watcher := threading.Thread(target=watch, args=(peaks, scratch, stop), daemon=True)).start()
            start = time.perf_counter()
            job(files, f"{name}/forecasts")
            seconds = time.perf_counter() - start
            stop.set()
            watcher.join()
        means = pyarrow.dataset.dataset(f"{name}/forecasts").to_table(["zmscd"])["zmscd"].to_numpy()
    assert len(means) == HORIZON * FILE_SERIES * len(files)
    return seconds, peaks / 2**20, means.sum()


def seconds_a_piece(file, width=5_000):
    """What Spark's tasks spend on each piece of a chunk that is cut for the partitions of a huge panel."""
    from zmscd._panel.backends import spark_rows, spark_tasks

    chunk = pd.read_parquet(file)[: spark_rows.CHUNK_ROWS]
    start = time.perf_counter()
    pieces = spark_rows._scatter(("unique_id",), width, chunk)
    batches = [batch for part, piece in pieces.items() for batch in spark_tasks.pack(0, 0, part, piece)]
    spark_rows._join(*spark_tasks.unpack(spark_tasks.read_rows(batches))[0])
    return (time.perf_counter() - start) / len(pieces)


def main(sizes):
    print(
        "back end | series | seconds | ns a row | over one process | driver, MB | its Java | workers | disk"
    )
    with tempfile.TemporaryDirectory() as name:
        write_counts(Path(name), max(sizes))
        every_file = sorted(map(str, Path(name).glob("*.parquet")))
        for n_series in sizes:
            files, peer = every_file[: n_series // FILE_SERIES], None
            for backend in (one_process, spark, dask):
                with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                    seconds, peaks, total = result = pool.submit(run, backend, files, name).result()
                peer = peer or result
                assert np.isclose(total, peer[2], rtol=1e-9), "the forecasts differ from those of one process"
                per_row = 1e9 * seconds / (n_series * len(WEEKS))
                figures = f"{seconds:.1f}", f"{per_row:,.0f}", f"{seconds / peer[0]:.1f}"
                cells = backend.__name__, f"{n_series:,}", *figures, *(f"{each:,.0f}" for each in peaks)
                print(*cells, sep=" | ", flush=True)
        print(f"a piece of Spark's shuffle takes {1000 * seconds_a_piece(every_file[0]):.2f} ms of one core")


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or SIZES)
