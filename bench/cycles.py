"""How far each kernel of the two main jobs is from the processor's limit: python bench/cycles.py

It takes two minutes, and needs x86-64, a C compiler, objdump and valgrind. Each kernel's time is the least
of many runs, and a chain of dependent additions gives the clock's rate. Valgrind counts the instructions
that the AVX2 build runs. The limit is the time that the scarcest unit of a Zen 5 needs for them, and half
that for AVX-512, as if all were vector instructions.
"""

import copy
import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from zmscd import _core

A_CYCLE = {"multiplications": 2, "divisions": 0.4, "instructions": 8}
KINDS = {"multiplications": re.compile("vmul|vfn?m"), "divisions": re.compile("vdiv|vsqrt")}
N_SERIES, LENGTH = 1_000, 200
# The name in the table, the module, the function, and the steps of a call from its arguments.
KERNELS = [
    ("solver", "ef_solver", "solve", lambda *given: len(given[2])),
    ("check for a misfit", "misfit", "weigh", lambda *given: len(given[4])),
    ("forecasts' filter", "predictive", "match_filter", lambda *given: len(given[5])),
    ("AutoZM's screen", "screen", "run", lambda *given: len(given[0])),
    ("AutoZM's classes", "bank", "run", lambda *given: given[3].lengths.sum() * given[2].shape[1]),
]
NAMES = [name for name, *_ in KERNELS]
CLOCK = """
#include <stdio.h>
#include <time.h>
int main(void) {
    double best = 1e9;
    for (long run = 0, x = 1; run < 100; run++) {
        clock_t start = clock();
        for (int i = 0; i < 1000000; i++) __asm__ volatile(".rept 16; add %0, %0; .endr" : "+r"(x));
        double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
        best = seconds < best ? seconds : best;
    }
    printf("%g", 16e6 / best);
}
"""


def clock_rate(folder):
    (folder / "clock.c").write_text(CLOCK)
    subprocess.run(
        [os.environ.get("CC", "cc"), "-O2", folder / "clock.c", "-o", folder / "clock"], check=True
    )
    return float(subprocess.check_output([folder / "clock"]))


def prepare(path):
    """AutoZM's job is an update, so that its search is left out."""
    from workload import daily_frame, simulate

    from zmscd import AutoZM, Panel

    frame = daily_frame(simulate(N_SERIES, 2 * LENGTH))
    is_past = np.arange(len(frame)) % (2 * LENGTH) < LENGTH
    path.write_bytes(pickle.dumps((Panel(AutoZM(), n_jobs=1).fit(frame[is_past]), frame[~is_past])))


def run_jobs(path, repeats):
    """Return each kernel's least time over a run of its job, and its steps."""
    seconds, steps = Counter(), Counter()

    def watched(name, kernel, count):
        def call(*given):
            start = time.thread_time()
            found = kernel(*given)
            seconds[name] += time.thread_time() - start
            steps[name] += count(*given)
            return found

        return call

    for name, module, function, count in KERNELS:
        setattr(_core.tuned(module), function, watched(name, getattr(_core.tuned(module), function), count))
    from zmscd import Panel, ZeroModifiedPoisson  # late, since some modules keep their kernels on import

    (fitted, frame), least = pickle.loads(path.read_bytes()), {}
    for _ in range(repeats):
        seconds.clear(), steps.clear()
        Panel(ZeroModifiedPoisson(), n_jobs=1).fit(frame)
        copy.deepcopy(fitted).update(frame)
        least = {name: min(least.get(name, np.inf), each) for name, each in seconds.items()}
    return least, steps


def count_instructions(folder):
    """Return, by module, how many instructions of each kind ran, and each kernel's steps."""
    options = ["--tool=callgrind", "--dump-instr=yes", "--compress-pos=no", "--compress-strings=no"]
    command = [
        "valgrind",
        *options,
        f"--callgrind-out-file={folder / 'calls'}",
        sys.executable,
        __file__,
        "--count",
        folder,
    ]
    printed = subprocess.run(
        command, env=os.environ | {"ZMSCD_SIMD": "avx2"}, capture_output=True, check=True
    )
    paths = {
        str(Path(_core.build_of(module, "avx2").__file__).resolve()): module for _, module, *_ in KERNELS
    }
    names = {path: mnemonics(path) for path in paths}
    found, path, lines = Counter(), None, iter((folder / "calls").read_text().splitlines())
    for line in lines:
        if line.startswith("ob="):
            path = line[3:]
        elif line.startswith("calls="):
            next(lines)  # the cost of the function that was called
        elif line.startswith("0x") and path in paths:
            address, _, times = line.split()
            kinds = [kind for kind, pattern in KINDS.items() if pattern.match(names[path][int(address, 16)])]
            found.update({(paths[path], kind): int(times) for kind in [*kinds, "instructions"]})
    return found, list(map(int, printed.stdout.split()))


def mnemonics(path):
    listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", path], text=True)
    return {
        int(address, 16): name for address, name in re.findall(r"^ *(\w+):\t(\S+)", listing, re.MULTILINE)
    }


def main():
    warnings.simplefilter("ignore")
    if len(sys.argv) == 3:  # a part of the work, in a process of its own
        path = Path(sys.argv[2], "jobs")
        return prepare(path) if sys.argv[1] == "--prepare" else print(*map(run_jobs(path, 1)[1].get, NAMES))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, __file__, "--prepare", folder], check=True)
        counted, counted_steps = count_instructions(folder)
        rate, (seconds, steps) = clock_rate(folder), run_jobs(folder / "jobs", 50)
    print(
        f"{rate / 1e9:.2f} GHz\n\n| kernel | build | cycles a step | limit | set by |",
        "| --- " * 5 + "|",
        sep="\n",
    )
    for (name, module, *_), n_steps in zip(KERNELS, counted_steps, strict=True):
        build = Path(_core.tuned(module).__file__).parent.name
        limit, unit = max((counted[module, kind] / n_steps / each, kind) for kind, each in A_CYCLE.items())
        limit /= 2 if build == "avx512" else 1
        print(f"| {name} | {build} | {rate * seconds[name] / steps[name]:.0f} | {limit:.0f} | {unit} |")


if __name__ == "__main__":
    main()
