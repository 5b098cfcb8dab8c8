import io
import time

import numpy as np
import pytest
from panels import series

from zmscd import ZeroModifiedPoisson
from zmscd._engines.paper.exact import method as ml
from zmscd._util import threads
from zmscd._util.threads import Threads


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_all_cores_means_those_that_joblib_allows(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert (Threads(-1).count, Threads(-5).count, Threads(3).count) == (1, 1, 3)


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (io.StringIO, False)])
def test_one_slow_series_shows_progress_on_a_terminal(monkeypatch, stream, shown):
    fit = ml.fit
    monkeypatch.setattr(ml, "fit", lambda *arguments: time.sleep(0.25) or fit(*arguments))
    monkeypatch.setattr(threads, "_QUIET_SECONDS", 0.1)
    monkeypatch.setattr("sys.stderr", screen := stream())
    ZeroModifiedPoisson(method="ml").fit(series())
    assert ("Working on one series" in screen.getvalue()) == shown


def test_a_bar_counts_what_was_done_before_it_appeared(monkeypatch, capsys):
    Threads(progress=True).map(lambda first, last: None, np.array([0, 3, 10]))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(threads, "_QUIET_SECONDS", 0)
    assert Threads(progress=True).map(lambda first, last: last, np.array([0, 3, 10])) == [3, 10]
    assert "3/10" in capsys.readouterr().err


def test_runs_cover_all_series_and_are_equal():
    assert np.diff(threads.split(200 * np.arange(4001), 1 << 18)).tolist() == [1000] * 4
    offsets = np.cumsum([7, *np.random.default_rng(0).choice([0, 3, 5000], 300)])
    edges = threads.split(offsets, 1000)
    assert (edges[0], edges[-1]) == (0, 300) and (np.diff(edges) > 0).all()
