import gc
import os
from pathlib import Path

import pytest
from local_spark import session_on_loopback


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    gc.disable()  # importing the libraries makes many objects and next to no garbage
    try:
        return (yield)
    finally:
        gc.freeze()  # or every full collection walks through all the imported libraries again
        gc.enable()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real series: skip without it, except in CI, where they must run."""
    folder = Path(os.environ.get("ZMSCD_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("the real series are absent: set ZMSCD_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def spark_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spark")


@pytest.fixture(scope="session")
def spark(spark_folder):
    with session_on_loopback(spark_folder) as session:
        yield session
