"""Errors, outputs, pipes and interrupts."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import ctrl_c
import pandas as pd
import pytest
from panels import long_frame, series

import zmscd
from zmscd._cli import main, models
from zmscd._cli.parser import build_parser

ZMSCD = [sys.executable, "-P", "-m", "zmscd"]


@pytest.fixture
def run(zmscd_cli):
    long_frame({"=1+1": series(60), "b\x1b[2J": series(60, 1)}).to_csv("in.csv", index=False)
    return zmscd_cli


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("predict in.csv", "invalid choice"),
        ("fit", "FILE"),
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit -", "standard input: the file is empty"),
        ("fit in.csv --horizon 3", "see zmscd fit --help"),
        ("fit in.csv --family normal", "poisson or negative-binomial"),
        ("fit in.csv --intensity arma", "'pitt-walker'"),
        ("fit in.csv --fixed omega", "NAME=VALUE"),
        ("fit in.csv --fixed theta=1", "--fixed has the unknown parameter 'theta'"),
        ("fit in.csv --fixed rho=0 rho=0.5", "two values"),
        ("fit in.csv --c 0", "--family negative-binomial"),
        ("fit in.csv --harmonics 3", "--seasonality"),
        ("fit in.csv --season-length 1", "--season-length must"),
        ("fit in.csv --count cases", "no count column 'cases'"),
        ("fit in.csv --pool-by shop", "no column 'shop'"),
        ("fit in.csv --jobs 0", "--jobs must"),
        ("fit in.csv -o absent/out.csv", "absent/out.csv: No such file"),
        ("fit in.csv -o same --save ./same", "same name"),
        ("fit in.csv -o model.zmscd", "--save"),
        ("fit in.csv --format text -o out.xlsx", "another format"),
        ("fit in.csv --save=", "empty"),
        ("fit in.csv --save -", "standard output"),
        ("forecast in.csv --horizon 1000000", "limit"),
        ("forecast in.csv --series c", "no series 'c'"),
        ("forecast in.csv --future in.csv", "the model has none"),
        ("forecast - --future -", "only one input"),
        ("forecast in.csv --quantiles 95", "probability"),
        ("backtest in.csv --windows 0", "--windows must"),
        ("update in.csv in.csv --dry-run", "not a saved zmscd model"),
        ("report in.csv --series c", "no series 'c'"),
        ("simulate -n -1", "--length must"),
        ("simulate -n 100000 --n-series 100000", "limit"),
        ("simulate --rho 1", "rho must"),
        ("simulate --a 1", "--family negative-binomial"),
        ("simulate --sdlog 1", "gar has no --sdlog"),
        ("simulate --seed -1", "--seed"),
        ("simulate --start soon", "--start"),
        ("simulate --start 2024-01-01 --freq often", "--freq"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(run, command, message):
    assert message in run(command).error
    assert os.listdir() == ["in.csv"]


@pytest.mark.parametrize(
    "command", ["fit -o", "fit --save", "forecast -o", "backtest --forecasts", "rank -o", "report -o"]
)
def test_an_input_is_not_overwritten(run, command):
    before, (name, option) = Path("in.csv").read_bytes(), command.split()
    os.link("in.csv", "alias.csv")
    for target in ("in.csv", "alias.csv"):
        assert "is an input file" in run(name, "in.csv", option, target).error
    assert Path("in.csv").read_bytes() == before


def test_an_interrupt_leaves_the_old_output_whole(run, monkeypatch):
    def write_half(self, stream, **options):
        stream.write(b"unique_id,")
        raise KeyboardInterrupt

    Path("out.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", write_half)
    assert run("forecast in.csv -o out.csv")[:3] == (130, "", "")
    assert Path("out.csv").read_text() == "old" and sorted(os.listdir()) == ["in.csv", "out.csv"]


def test_a_bug_is_one_line_unless_a_traceback_is_wanted(run, monkeypatch):
    monkeypatch.setattr(models, "fit", lambda *arguments: 1 / 0)
    result = run("fit in.csv")
    assert result.status == 1 and result.err.count("\n") == 1 and "ZMSCD_TRACEBACK" in result.err
    monkeypatch.setenv("ZMSCD_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        run("fit in.csv")


def test_names_stay_text(run):
    assert run("fit in.csv").table["unique_id"][0] == "'=1+1"
    shown = run("fit in.csv", terminal=True).out
    assert "\x1b" not in shown and "b\\x1b[2J" in shown


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "xlsx", "parquet"])
def test_output_formats(run, suffix):
    assert run(f"simulate -n 30 --n-series 2 --seed 0 -o out.{suffix}") == (0, "", "", "")
    expected = run("simulate -n 30 --n-series 2 --seed 0").table
    assert zmscd.read_counts(f"out.{suffix}").to_numpy().tolist() == expected.to_numpy().tolist()


def test_a_level_that_looks_like_a_probability_is_pointed_out(run):
    assert "in percent" in run("forecast in.csv --level 0.9").err


def test_a_missing_extra_says_what_to_install(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "zmscd[plot]" in run("plan in.csv --lead-time 1 --fill-rate 0.9 --backtest --plot a.png").error


@pytest.mark.parametrize(
    "command", ["", "fit", "forecast", "backtest", "update", "rank", "report", "simulate"]
)
def test_help(run, command):
    result = run(command, "--help")
    assert result.status == 0 and result.out.startswith(f"usage: zmscd {command}")


def test_help_loads_nothing_heavy(run):
    loaded = subprocess.run(
        [ZMSCD[0], "-X", "importtime", *ZMSCD[1:], "--help"], capture_output=True, text=True
    )
    assert loaded.returncode == 0 and "argparse" in loaded.stderr and "numpy" not in loaded.stderr


def test_a_closed_pipe_is_quiet(run):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*ZMSCD, "simulate", "-n", "200000"], **pipes) as process:
        assert process.stdout.readline() == b"ds,y\n"
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 141


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe in the file system")
def test_ctrl_c_is_quiet(run):
    os.mkfifo("pipe")
    with subprocess.Popen(
        [*ZMSCD, "fit", "pipe"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
    ) as process:
        with open("pipe", "wb"):  # returns once the command has opened it too
            process.send_signal(signal.SIGINT)
        assert process.stderr.read() == b"" and process.wait() == 130


@pytest.mark.skipif(os.name != "nt", reason="needs a Windows console")
def test_ctrl_c_on_a_console_is_quiet(run):
    script = """
import sys, time
from zmscd._cli import main, models
models.fit = lambda *arguments: (press(), time.sleep(30))
sys.exit(main("fit in.csv -o out.csv".split()))
"""
    command = [sys.executable, "-P", "-c", ctrl_c.PRESS + script]
    result = subprocess.run(command, capture_output=True, **ctrl_c.APART)
    assert result.returncode == 130 and b"Traceback" not in result.stderr and os.listdir() == ["in.csv"]


@pytest.mark.skipif(os.name != "nt", reason="needs names that ignore case")
def test_two_outputs_that_differ_only_in_case_are_refused(run):
    assert "same name" in run("fit in.csv -o same --save SAME").error


@pytest.mark.parametrize("encoding", ["cp1252", "cp437"])
def test_pipes_get_the_bytes_of_a_file_whatever_the_code_page(run, monkeypatch, encoding):
    def piped(command):
        pipes = [io.TextIOWrapper(io.BytesIO(), encoding, newline="\r\n") for _ in range(2)]  # as on Windows
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", pipes[0])
            patch.setattr(sys, "stderr", pipes[1])
            main(command.split())
        return [pipe.detach().getvalue() for pipe in pipes]

    long_frame({"Łódź\r\nλ": series(60)}).to_csv("in.csv", index=False)
    run("forecast in.csv -o out.csv")
    assert piped("forecast in.csv")[0] == Path("out.csv").read_bytes()
    assert "no series 'Győr'" in piped("forecast in.csv --series Győr")[1].decode()
    commands = build_parser()._subparsers._group_actions[0].choices
    assert all(piped(f"{command} --help")[0].startswith(b"usage") for command in commands)
