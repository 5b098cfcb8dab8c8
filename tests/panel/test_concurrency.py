import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import ctrl_c
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from panels import TRUTH

from zmscd import Panel, ZeroModifiedPoisson

pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning")
Y = TRUTH.simulate(100, n_series=3000, random_state=0)


@pytest.mark.parametrize(
    ("method", "pooled", "n"), [("ef", False, 3000), ("ml", False, 100), ("ml", True, 300)]
)
def test_results_do_not_depend_on_the_number_of_threads(method, pooled, n):
    steps = 15 if pooled else 95
    one, three = (
        Panel(ZeroModifiedPoisson("lognormal", method), pooled, n_jobs=n_jobs)
        .fit(Y[:n, :steps])
        .update(Y[:n, steps : steps + 5])
        for n_jobs in (1, 3)
    )
    assert_frame_equal(one.params_, three.params_, check_exact=True)
    assert_frame_equal(one.predict(2, 80), three.predict(2, 80), check_exact=True)


@pytest.mark.parametrize("method", ["ef", "ml"])
def test_several_threads_fit_and_forecast_at_once(method):
    shared = Panel(ZeroModifiedPoisson(method=method)).fit(Y[:8])

    def work(i):
        own = Panel(ZeroModifiedPoisson(method=method), n_jobs=2).fit(Y[i : i + 3]).forecast(2).mean()
        alone = ZeroModifiedPoisson(method=method).fit(Y[i]).predict(2)
        return np.vstack([own, alone, shared.forecast(2).ppf(0.9), shared[i].predict(2)])

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(work, range(8))), [work(i) for i in range(8)])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_a_child_process_fits_after_its_parent_has(start):
    panel = Panel(ZeroModifiedPoisson(), n_jobs=2).fit(Y)
    with multiprocessing.get_context(start).Pool(1) as pool:
        from_child = pool.apply_async(panel.fit, [Y]).get(timeout=60)
    assert_frame_equal(from_child.params_, panel.params_, check_exact=True)


LONG_FITS = """
import threading, numpy as np, zmscd
from zmscd import families, intensities
y = zmscd.Model(families.Poisson(0.2), intensities.GAR(0.9, 0.5, 2.0)).simulate(200_000, random_state=0)
y = np.tile(y.astype(np.int8), 100)
ef, ml = (zmscd.ZeroModifiedNegativeBinomial(method=method) for method in ("ef", "ml"))
panels = [zmscd.Panel(ef, n_jobs=2), zmscd.Panel(ml, n_jobs=2), zmscd.Panel(ml, pooled=True, n_jobs=2)]
for model, data in [*((panel, y.reshape(-1, 200)) for panel in panels), (ml, y[:2_000_000])]:
    try:
        print("started", flush=True)
        threading.Timer(0.3, press).start()
        while True:
            model.fit(data)
    except KeyboardInterrupt:
        print("interrupted", flush=True)
"""


def test_ctrl_c_stops_long_fits(tmp_path):
    command = [sys.executable, "-c", ctrl_c.PRESS + LONG_FITS]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=tmp_path, **ctrl_c.APART) as child,
        ThreadPoolExecutor(1) as reader,
    ):
        try:
            for _ in range(4):
                assert reader.submit(child.stdout.readline).result(timeout=120) == "started\n"
                # Far above the second that is promised, and far below an "ml" fit of this size.
                assert reader.submit(child.stdout.readline).result(timeout=10) == "interrupted\n"
        finally:
            child.kill()
