"""Updates that fail, are killed, or run at once."""

import contextlib
import ctypes
import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import cloudpickle
import pandas as pd
import pytest
from panels import long_frame, series

import zmscd
from zmscd._cli import main, nightly
from zmscd._cli.output import Output
from zmscd._saving import archive
from zmscd._util import atomic, locks
from zmscd._util.atomic import atomic_write

# Windows ends a process at once on SIGTERM, and makes the signal's number its status.
KILL, KILLED = (signal.SIGTERM, signal.SIGTERM) if os.name == "nt" else (signal.SIGKILL, -signal.SIGKILL)
COUNTS = long_frame({"a": series(42), "b": series(42, 1)}, freq="D")
LAST = COUNTS["ds"].drop_duplicates().tolist()[-2:]
COUNTS.loc[COUNTS["ds"].isin(LAST), "y"] = [90, 1, 1, 80]
FILES = ["alerts.csv", "model", "next.csv", "past.csv"]
UPDATE = "update model next.csv --in-place --alerts -j 1"


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A folder with the counts, the model, and what an undisturbed update makes of them."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("nightly")):
        COUNTS[COUNTS["ds"] < LAST[0]].to_csv("past.csv", index=False)
        COUNTS[COUNTS["ds"].isin(LAST)].to_csv("next.csv", index=False)
        assert main(["fit", "past.csv", "--save", "model", "-o", "fit.csv"]) == 0
        assert main(["update", "model", "next.csv", "--save", "new", "--alerts", "-o", "alerts.csv"]) == 0
        assert pd.read_csv("alerts.csv")["y"].tolist() == [90, 80]
    return folder


@pytest.fixture
def run(zmscd_cli, prepared):
    for name in FILES[1:]:
        shutil.copy(prepared / name, name)
    return zmscd_cli


@pytest.fixture
def outcomes(prepared):
    """The old model, the new one, and the alerts."""
    old, new = ((prepared / name).read_bytes() for name in ("model", "new"))
    return old, new, (prepared / "alerts.csv").read_text()


def forked(work):
    """Start the work in a child, and return what waits for its exit status."""
    if not hasattr(os, "fork"):
        return spawned(work)
    if not (child := os.fork()):
        status = 70
        try:
            signal.alarm(60)
            status = work() or 0
        finally:
            os._exit(status)
    return lambda: os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def spawned(work):
    script = """
import os, pickle, sys
try:
    os._exit(pickle.load(sys.stdin.buffer)() or 0)
finally:
    os._exit(70)
"""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    child = subprocess.Popen([sys.executable, "-P", "-c", script], stdin=subprocess.PIPE)
    with child.stdin:
        cloudpickle.dump(work, child.stdin)
    return lambda: child.wait(120)


def strike(patch, owner, name, nth, after, blow):
    """Deal the blow before or after a function's nth call."""
    original, calls = getattr(owner, name), []

    def struck(*args, **options):
        calls.append(name)
        result = original(*args, **options) if after or len(calls) != nth else None
        return blow() if len(calls) == nth else result

    patch.setattr(owner, name, struck)


def die():
    os.kill(os.getpid(), KILL)


def wait_for(condition):
    deadline = time.monotonic() + 50
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


BEFORE_THE_SAVE = {
    "loading": (zmscd._saving, "read", 1, True),
    "reading": (nightly, "read_new_counts", 1, True),
    "alerts written": (os, "fsync", 1, False),
    "alerts renamed": (os, "replace", 1, False),
    "alerts delivered": (Output, "deliver", 1, True),
    "half a model": (archive.npy, "write_array", 2, True),
    "model written": (os, "replace", 2, False),
}
AFTER_IT = {"model renamed": (os, "replace", 2, True), "finished": (nightly, "run", 1, True)}


@pytest.mark.parametrize("stage", [*BEFORE_THE_SAVE, *AFTER_IT])
def test_a_kill_at_any_stage_loses_nothing(run, outcomes, stage):
    def killed():
        strike(pytest.MonkeyPatch(), *(BEFORE_THE_SAVE | AFTER_IT)[stage], die)
        return main(f"{UPDATE} -o alerts.csv".split())

    old, new, alerts = outcomes
    assert forked(killed)() == KILLED
    assert Path("model").read_bytes() == (new if stage in AFTER_IT else old)
    assert stage not in AFTER_IT or Path("alerts.csv").read_text() == alerts
    rerun = run(UPDATE, "-o alerts.csv")
    assert rerun.status == 0 and ("last update" in rerun.err) == (stage in AFTER_IT)
    assert Path("alerts.csv").read_text() == alerts and Path("model").read_bytes() == new
    assert sorted(os.listdir()) == FILES


@pytest.mark.parametrize("stage", BEFORE_THE_SAVE)
def test_an_error_at_any_stage_leaves_the_model(run, outcomes, monkeypatch, stage):
    def fail():
        raise OSError(errno.ENOSPC, "No space left on device")

    old, new, alerts = outcomes
    with monkeypatch.context() as patch:
        strike(patch, *BEFORE_THE_SAVE[stage], fail)
        assert "No space left" in run(UPDATE, "-o alerts.csv").error
    assert Path("model").read_bytes() == old and set(os.listdir()) <= set(FILES)
    assert run(UPDATE).out == alerts and Path("model").read_bytes() == new


@pytest.mark.parametrize(("sink", "status"), [("full", 1), ("closed pipe", 141)])
def test_alerts_that_do_not_arrive_are_given_again(run, outcomes, sink, status):
    if sink == "full" and not os.path.exists("/dev/full"):
        pytest.skip("needs /dev/full")

    def update(command):
        read, write = os.pipe()
        os.close(read)
        with open("/dev/full" if sink == "full" else write, "w") as sys.stdout:
            return main(command.split())

    old, _, alerts = outcomes
    assert forked(lambda: update(UPDATE))() == status
    assert Path("model").read_bytes() == old and run(UPDATE).out == alerts
    assert forked(lambda: update("fit past.csv --save other -j 1"))() == status
    assert os.path.exists("other") == (sink == "closed pipe")


def test_only_the_same_request_is_a_rerun(run):
    run(UPDATE)
    assert "--alerts gives again" in run("update model next.csv --in-place").error
    assert run(UPDATE, "--level 80").status == 1
    zmscd.save(zmscd.load("model").update(COUNTS[-1:].assign(ds=LAST[1] + pd.Timedelta(days=1))), "model")
    assert run(UPDATE).status == 1


def test_equal_files_without_times_are_both_new(zmscd_cli):
    zmscd_cli("fit - --save model", stdin=b"y\n" + b"2\n0\n1\n" * 9)
    steps = [zmscd_cli("update model - --in-place --alerts", stdin=b"y\n900\n").table for _ in range(2)]
    assert pd.concat(steps)["ds"].tolist() == [28, 29]


def test_the_second_of_two_updates_waits_and_goes_on_from_the_first(run):
    def update(name, model):
        with open(f"{name}.err", "w", buffering=1) as sys.stderr:
            return main(f"update {model} {name}.csv --in-place -o {name}.out -j 1".split())

    def first():
        """It stops with the old model in its hands, until the other has come."""
        strike(pytest.MonkeyPatch(), Output, "deliver", 1, True, lambda: wait_for(Path("b.err").read_text))
        return update("a", "model")

    for name in "ab":
        COUNTS[COUNTS["ds"].isin(LAST) & (COUNTS["unique_id"] == name)].to_csv(f"{name}.csv", index=False)
    expected = zmscd.load("model").update(COUNTS[COUNTS["ds"].isin(LAST)]).predict(1)
    Path("b.err").touch()
    alias = "MODEL" if os.name == "nt" else "link"
    if alias == "link":
        os.symlink("model", alias)
    one = forked(first)
    wait_for(Path("a.out").exists)
    other = forked(lambda: update("b", alias))
    assert (one(), other()) == (0, 0) and "zmscd: waiting" in Path("b.err").read_text()
    pd.testing.assert_frame_equal(zmscd.load("model").predict(1), expected)


def test_a_wait_ends_with_an_error(run, monkeypatch):
    def hold():
        with locks.locked("model"):
            Path("held").touch()
            wait_for(Path("done").exists)

    before, holder = Path("model").read_bytes(), forked(hold)
    wait_for(Path("held").exists)
    monkeypatch.setattr(locks, "WAIT", 0.1)
    results = [run(UPDATE, "--wait 0"), run("fit next.csv --save model -o fit.csv")]
    dry = run("update model next.csv --dry-run")
    Path("done").touch()
    assert holder() == 0 and dry.status == 0 and Path("model").read_bytes() == before
    assert all(each.status == 1 and "another run is still writing model" in each.err for each in results)


@pytest.mark.parametrize("length", [120, 250])
def test_the_lock_admits_one_at_a_time(tmp_path, length):
    def add_up():
        locks._POLL = 0.001
        for _ in range(20):
            with locks.locked(path):
                path.write_text(str(int(path.read_text()) + 1))
            locks.sweep(str(tmp_path))

    (path := tmp_path / ("n" * length)).write_text("0")
    if length > 200 and os.name == "nt" and hasattr(ctypes.windll.ntdll, "wine_get_version"):
        pytest.skip("under wine, Python cannot resolve a path of more than 260 characters")
    assert [wait() for wait in [forked(add_up) for _ in range(3)]] == [0] * 3
    assert path.read_text() == "60" and list(tmp_path.iterdir()) == [path]


def test_any_write_clears_what_the_killed_have_left_and_spares_the_living(run):
    def write(name, then):
        with atomic_write(name) as stream:
            stream.write(b"whole")
            then()

    def pause():
        Path("begun").touch()
        wait_for(Path("done").exists)

    living = forked(lambda: write("slow", pause))
    wait_for(Path("begun").exists)
    assert forked(lambda: write("lost", die))() == KILLED
    assert any("lost" in name for name in os.listdir())
    zmscd.save(zmscd.load("model"), "copy")
    Path("done").touch()
    assert living() == 0 and Path("slow").read_text() == "whole"
    assert not any(name.startswith(".") for name in os.listdir())


def test_a_file_system_without_locks_still_takes_files(run, outcomes, monkeypatch):
    def refuse(*_):
        raise ctypes.WinError(1) if os.name == "nt" else OSError(errno.ENOLCK, "No locks available")

    os.chmod("model", 0o640)
    mode = os.stat("model").st_mode
    monkeypatch.setattr("filelock.FileLock._acquire" if os.name == "nt" else "fcntl.flock", refuse)
    assert "has no locks" in run(UPDATE, "-o alerts.csv").err
    assert Path("model").read_bytes() == outcomes[1] and sorted(os.listdir()) == FILES
    assert os.stat("model").st_mode == mode


def test_an_update_outlasts_a_reader_of_the_model(run, outcomes, monkeypatch):
    with open("model", "rb") as reader:
        strike(monkeypatch, time, "sleep", 2, True, reader.close)
        assert run(UPDATE).status == 0
    assert Path("model").read_bytes() == outcomes[1]


windows = pytest.mark.skipif(os.name != "nt", reason="only Windows keeps an open file from being replaced")


@windows
def test_a_model_that_stays_open_is_named_and_kept(run, outcomes, monkeypatch):
    monkeypatch.setattr(atomic, "_PATIENCE", 0.1)
    with open("model", "rb"):
        assert "model: another program has it open" in run(UPDATE, "-o alerts.csv").error
    assert Path("model").read_bytes() == outcomes[0] and sorted(os.listdir()) == FILES


@windows
def test_an_output_that_is_open_in_a_spreadsheet_is_refused_before_any_work(run, monkeypatch):
    import _winapi as api

    monkeypatch.setattr(atomic, "_PATIENCE", 0.1)
    monkeypatch.setattr(nightly, "read_new_counts", None)
    Path("alerts.csv").write_text("old")
    others_may_read = 1
    held = api.CreateFile("alerts.csv", api.GENERIC_WRITE, others_may_read, 0, api.OPEN_EXISTING, 0, 0)
    result = run(UPDATE, "-o alerts.csv")
    api.CloseHandle(held)
    assert "alerts.csv: another program has it open" in result.error
    assert Path("alerts.csv").read_text() == "old"
