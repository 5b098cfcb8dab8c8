"""How near the inner loops of the "ef" fit come to the processor's peak, and what each instruction set gains.

Run `python bench/inner_loops.py`. The peak is measured by a small C program, so a C compiler must be at hand.
Each time is the least of many short runs.
"""

import os
import shutil
import subprocess
import tempfile
import time
from importlib import import_module
from pathlib import Path

import numpy as np

from zmscd import Model
from zmscd._core.codes import supported_instruction_sets
from zmscd._data.batch import Batch
from zmscd._engines.paper.ef import method as ef
from zmscd._engines.paper.spec import Spec
from zmscd.families import Poisson
from zmscd.intensities import GAR

# Operations a step that need a multiplier, counted in the AVX2 assembly; a multiply-add is one.
SETTLED_MULTIPLIES = 14
UNSETTLED_MULTIPLIES = 46
FLAGS = {
    "portable": ["-DWIDTH=2"],
    "avx2": ["-DWIDTH=4", "-mavx2", "-mfma"],
    "avx512": ["-DWIDTH=8", "-mavx512f"],
}
PEAK = """
#include <stdio.h>
#include <time.h>
typedef double vec __attribute__((vector_size(8 * WIDTH)));
int main(int argc, char **argv) {
    vec sums[12], half = (vec){0} + 0.5 * argc;
    double best = 1e9, total = 0;
    for (int j = 0; j < 12; j++) sums[j] = half * (double)j;
    for (int run = 0; run < 100; run++) {
        clock_t start = clock();
        for (int i = 0; i < 1000000; i++)
            for (int j = 0; j < 12; j++) sums[j] = sums[j] * half + half;
        double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
        if (seconds < best) best = seconds;
    }
    for (int j = 0; j < 12; j++) total += sums[j][0];
    printf("%g %g", 12e6 * WIDTH / best, total);
}
"""


def peak_rate(build):
    """Multiply-adds a second, on twelve independent chains of vectors."""
    compiler = shutil.which(os.environ.get("CC", "cc"))
    if compiler is None:
        raise SystemExit("The peak rate needs a C compiler: install one, or name it in CC.")
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(folder, "peak.c"), Path(folder, "peak")
        source.write_text(PEAK)
        subprocess.run([compiler, "-O3", *FLAGS[build], source, "-o", program], check=True)
        return float(subprocess.check_output([program]).split()[0])


def least_time(work, repeats=15):
    times = []
    for _ in range(repeats):
        start = time.thread_time()
        work()
        times.append(time.thread_time() - start)
    return min(times)


def mixed_panel(n_series):
    rng = np.random.default_rng(0)
    rows = rng.uniform([-0.1, 0.3, 0.5, 1], [0.5, 0.95, 10, 5], (n_series, 4))
    models = [Model(Poisson(omega=omega), GAR(rho=rho, beta=p / mu, p=p)) for omega, rho, mu, p in rows]
    return np.array([model.simulate(200, random_state=i) for i, model in enumerate(models)], dtype=float)


def fit_time(counts, family="poisson", covariates=None):
    """Microseconds a series."""
    spec, total = Spec(family=family), 0.0
    for part in np.split(counts, len(counts) // 100):
        batch = Batch(part.ravel(), np.arange(0, part.size + 1, 200), covariates)
        total += least_time(lambda batch=batch: ef.fit(spec, batch, np.tile(spec.held, (100, 1))), 7)
    return 1e6 * total / len(counts)


def step_time(solver, settled):
    """Seconds for a step of all the lanes. Idle lanes repeat the arithmetic of the one series given."""
    theta, counts = (
        np.array([0.2, 3, 0.8, 0.4, 0, 1]),
        np.random.default_rng(0).poisson(3, 2000).astype(float),
    )
    if not settled:
        counts[-2] = np.nan
    once, often = (
        least_time(lambda passes=passes: solver.equations(0, 1, 4, counts, None, None, theta, passes), 100)
        for passes in (1, 51)
    )
    return (often - once) / (50 * len(counts))


def main():
    panel = mixed_panel(2000)
    gaps = np.where(np.random.default_rng(1).random(panel.shape) < 0.1, np.nan, panel)
    angle = 2 * np.pi * (np.arange(100 * 200) % 200 % 7) / 7
    jobs = {
        "Poisson": lambda: fit_time(panel),
        "Poisson, 10% missing": lambda: fit_time(gaps),
        "negative binomial": lambda: fit_time(panel[:500], "negative-binomial"),
        "Poisson, weekly season": lambda: fit_time(
            panel[:200], covariates=np.c_[np.sin(angle), np.cos(angle)]
        ),
        "Poisson, 2 covariates": lambda: fit_time(
            panel[:200], covariates=np.random.default_rng(2).normal(size=(100 * 200, 2))
        ),
    }
    portable = {}
    for build in reversed(supported_instruction_sets()):
        ef._solver, ef._filter = (
            import_module(f"zmscd._core.{build}.ef_{name}") for name in ("solver", "filter")
        )
        peak, lanes = peak_rate(build), int(FLAGS[build][0][-1])
        print(f"{build}: peak {peak / 1e9:.1f} billion multiply-adds a second")
        for name, settled, multiplies in (
            ("settled loop", True, SETTLED_MULTIPLIES),
            ("unsettled loop", False, UNSETTLED_MULTIPLIES),
        ):
            seconds = step_time(ef._solver, settled) / lanes
            gain = portable.setdefault(name, seconds) / seconds
            share = multiplies / seconds / peak
            print(
                f"  {name:<24}{seconds * 1e9:8.2f} ns a step    {gain:.2f} x portable   {share:.0%} of peak"
            )
        for name, job in jobs.items():
            micros = job()
            gain = portable.setdefault(name, micros) / micros
            print(f"  {name:<24}{micros:8.2f} µs a series  {gain:.2f} x portable")


if __name__ == "__main__":
    main()
