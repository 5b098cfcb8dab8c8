import os
import signal
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from panels import long_frame, sales, series, split

import zmscd
from zmscd import Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
FRAME = sales(16, 36)
SEASONAL = ZeroModifiedPoisson("lognormal", seasonality="fourier", n_harmonics=1, trend=True)
KINDS = {"alone": {}, "pooled": {"pooled": True}, "groups": {"pool_by": "shop"}}


def scattered(frame, npartitions=3):
    """Every series has rows in every partition."""
    return dd.from_pandas(frame.sample(frac=1, random_state=0).reset_index(drop=True), npartitions)


def assert_same(result, expected):
    result = result.compute() if isinstance(result, dd.DataFrame) else result
    assert list(result) == list(expected)
    if "ds" in result:
        keys = [name for name in ("unique_id", "cutoff", "ds") if name in result]
        result, expected = (frame.set_index(keys) for frame in (result, expected))
    pd.testing.assert_frame_equal(
        result.sort_index(), expected.sort_index(), check_dtype=False, check_index_type=False, rtol=1e-12
    )


@pytest.mark.parametrize("kind", KINDS)
def test_every_call_gives_what_one_process_gives(kind, monkeypatch, tmp_path):
    if KINDS[kind]:  # so that the sample has to be chosen across partitions
        monkeypatch.setattr("zmscd._engines.paper.pooled.pooling.SAMPLE_SIZE", 5)
    past, future = split(FRAME, 2)
    train, new = split(past, 3)
    arrivals = past["unique_id"].isin(["sku-003", "sku-008"])
    train, new = train[~arrivals[train.index]], pd.concat([new[~arrivals[new.index]], past[arrivals]])
    new.loc[new["unique_id"] == "sku-003", "shop"] = "opened"
    options = {"covariates": ["price"], "exposure": "visitors", **KINDS[kind]}
    local, lazy = (
        Panel(SEASONAL, **options).fit(train),
        Panel(SEASONAL, **options).fit(scattered(train)).persist(),
    )
    assert_same(lazy.params_, local.params_)
    assert_allclose(lazy.score(scattered(new, 2)), local.score(new))
    assert_same(lazy.flag(new), local.flag(new))
    local.update(new)
    lazy.update(scattered(new, 5)).persist()
    assert_same(lazy.predict(2, [80], X=scattered(future, 2)), local.predict(2, [80], X=future))
    assert_same(lazy.predict_total(2, X=future), local.predict_total(2, X=future))
    assert lazy["sku-008"].params_.equals(local["sku-008"].params_)
    zmscd.save(lazy, tmp_path / "model")
    assert_array_equal(
        zmscd.load(tmp_path / "model").forecast(2, X=future).mean(), local.forecast(2, X=future).mean()
    )


@pytest.mark.parametrize("kind", ["alone", "groups"])
def test_a_backtest_gives_what_one_process_gives(kind):
    panel = Panel(ZeroModifiedPoisson("lognormal"), **KINDS[kind])
    frame = FRAME.assign(erp=FRAME["visitors"].where(FRAME["price"] > -1))
    options = (
        {"compare": "erp", "per_group": "shop", "lead_time": 2, "spread": "year"} if kind == "alone" else {}
    )
    result, expected = (panel.backtest(each, 3, 2, **options) for each in (scattered(frame), frame))
    for name in ("per_series", "forecasts", "per_horizon", "baselines", *["per_group"] * bool(options)):
        assert_same(getattr(result, name), getattr(expected, name))
    assert_allclose(result.overall, expected.overall)
    assert result.verdict == expected.verdict


def test_a_backtest_lists_the_series_and_groups_of_a_partition_without_scores():
    frame = long_frame({"long": series(30), **dict.fromkeys("abcdef", (1, 2))}).assign(erp=1.0)
    frame["kind"] = frame["unique_id"].replace({"f": "long"})
    panel, options = Panel(ZeroModifiedPoisson()), {"compare": "erp", "per_group": "kind"}
    result, expected = (panel.backtest(each, 3, **options) for each in (scattered(frame), frame))
    assert result.per_group["n"].tolist() == [0, 0, 0, 0, 0, 3]
    for name in ("per_series", "per_group", "per_horizon", "baselines"):
        assert_same(getattr(result, name), getattr(expected, name))


def test_nothing_is_computed_until_asked_for():
    def refuse(*args, **kwargs):
        raise AssertionError("computed too early")

    train, new = split(FRAME, 2)
    with dask.config.set(scheduler=refuse):
        panel = Panel(ZeroModifiedPoisson(season_length=12), pool_by="shop").fit(scattered(train))
        results = panel.flag(new), panel.update(new).params_, panel.predict(2, 80), panel.predict_total(2)
        with pytest.raises(ValueError, match="no count column 'y'"):
            panel.fit(scattered(train.drop(columns="y")))
    assert all(isinstance(result, dd.DataFrame) for result in results)


@pytest.mark.parametrize("ids", [[1, 2, 3], pd.Categorical(["a", "b", "c"])], ids=["integers", "categories"])
def test_the_frequency_comes_from_all_partitions_and_some_may_be_empty(ids):
    frame = long_frame({0: series(30), 1: [4], 2: [1, 0, 2, 0, 3]}, freq="W")
    frame = frame.assign(unique_id=pd.Series(ids).take(frame["unique_id"]).array).drop([32, 34])
    local = Panel(ZeroModifiedPoisson(), gaps="zero").fit(frame)
    lazy = Panel(ZeroModifiedPoisson(), gaps="zero").fit(scattered(frame, 12))
    table = lazy.predict(2)
    assert str(table.compute()["unique_id"].dtype) == str(frame["unique_id"].dtype)
    plain = {"unique_id": str}
    assert_same(table.compute().astype(plain), local.predict(2).astype(plain))
    assert_array_equal(lazy.forecast(2).mean(), local.forecast(2).mean())


def test_new_ids_may_fall_into_partitions_that_were_empty():
    train, new = FRAME[:36], FRAME[36:]
    local, lazy = (Panel(ZeroModifiedPoisson()).fit(data) for data in (train, scattered(train, 6)))
    assert_same(lazy.flag(new), local.flag(new))
    assert_same(lazy.update(new).predict(1), local.update(new).predict(1))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            2,
            threads_per_worker=1,
            processes=True,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("kind", ["alone", "pooled"])
def test_parquet_to_parquet_on_worker_processes(client, kind, tmp_path):
    scattered(FRAME, 4).to_parquet(tmp_path / "in")
    with dask.config.set(scheduler=client):
        panel = Panel(SEASONAL, **KINDS[kind]).fit(dd.read_parquet(tmp_path / "in"))
        panel.predict(3, level=90).to_parquet(tmp_path / "forecasts")
        panel.params_.to_parquet(tmp_path / "params")
    local = Panel(SEASONAL, **KINDS[kind]).fit(FRAME)
    assert_same(pd.read_parquet(tmp_path / "forecasts"), local.predict(3, level=90))
    assert_same(pd.read_parquet(tmp_path / "params"), local.params_)


def test_a_warning_on_a_worker_reaches_the_client(client):
    frame = long_frame({"sold": series(30), "unsold": np.zeros(30)})
    with dask.config.set(scheduler=client), pytest.warns(zmscd.FitWarning, match="'unsold'") as caught:
        Panel(ZeroModifiedPoisson()).fit(scattered(frame, 2)).predict(1).compute()
        deadline = time.monotonic() + 30
        while not caught and time.monotonic() < deadline:  # it travels apart from the result
            time.sleep(0.02)


def test_a_worker_killed_midway_changes_nothing(client, tmp_path):
    scattered(FRAME, 4).to_parquet(tmp_path / "in")

    def wait_for_the_kill(part):
        """Hold finished forecasts back, so that the worker dies with fits in its memory."""
        (tmp_path / f"reached-{os.getpid()}").touch()
        deadline = time.monotonic() + 60
        while not (tmp_path / "killed").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return part

    workers = set(client.run(os.getpid).values())
    with dask.config.set(scheduler=client):
        forecasts = Panel(SEASONAL, pooled=True).fit(dd.read_parquet(tmp_path / "in")).predict(3, level=90)
        held = forecasts.map_partitions(wait_for_the_kill, meta=forecasts._meta)
        writing = client.compute(held.to_parquet(tmp_path / "out", compute=False))
    # Dask pickles its configuration to restart a worker, and cannot while that names the client.
    deadline = time.monotonic() + 60
    while not (reached := list(tmp_path.glob("reached-*"))) and time.monotonic() < deadline:
        time.sleep(0.02)
    victim = int(reached[0].name.removeprefix("reached-"))
    assert victim in workers and not writing.done()
    os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
    (tmp_path / "killed").touch()
    writing.result(timeout=120)
    client.wait_for_workers(2, timeout=120)  # a cluster that is closed while it restarts a worker can hang
    expected = Panel(SEASONAL, pooled=True).fit(FRAME).predict(3, level=90)
    assert_same(pd.read_parquet(tmp_path / "out"), expected)
    assert np.isfinite(expected["zmscd"]).all()
