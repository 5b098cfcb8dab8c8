"""A local Spark on loopback. With ZMSCD_SPARK=connect the tests reach it through Spark Connect."""

import os
import sys
import warnings
from contextlib import chdir, contextmanager

import pytest

OPTIONS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "Europe/Berlin",
    "spark.sql.shuffle.partitions": "2",
    # The jobs are too short to repay Java's optimising compiler.
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
}


@contextmanager
def session_on_loopback(folder):
    """Java and the workers keep ``folder`` as their working folder, whatever this process does later."""
    from pyspark.sql import SparkSession

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        builder = SparkSession.builder.config(map=OPTIONS)
        if os.environ.get("ZMSCD_SPARK") == "connect":
            patch.setenv("SPARK_TESTING", "true")  # so that server and client agree on a free port
            builder = builder.config("spark.connect.grpc.binding.address", "127.0.0.1").remote("local[2]")
        else:
            builder = builder.master("local[2]")
        with chdir(folder), warnings.catch_warnings():
            # Connect's client sets the server's options again.
            warnings.filterwarnings("ignore", "Failed to set")
            session = builder.getOrCreate()
        yield session
        session.stop()
