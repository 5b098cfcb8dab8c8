"""The ``zmscd`` command. NumPy and the rest load only once the arguments are parsed."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from zmscd._cli import messages, streams
from zmscd._cli.parser import parse

# What a shell reports for a program that SIGINT or SIGPIPE has ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    try:
        try:
            return _run(argv)
        finally:
            streams.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("ZMSCD_TRACEBACK"):
            raise
        messages.say("error", messages.describe(error))
        return 1


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    status = 0
    # Warnings wait for the end: they then stand below a long table, and an error stands alone.
    with messages.warnings_held():
        try:
            _import_command(args.command, owns_process=argv is None).run(args)
            streams.flush()
        except BrokenPipeError:
            status = _BROKEN_PIPE
        messages.say_warnings()
    return status


def _import_command(name: str, owns_process: bool) -> ModuleType:
    """Spare a short run the search of the libraries' objects for garbage, as they load and at exit."""
    if owns_process:
        gc.disable()
    command = import_module(f"zmscd._cli.commands.{name}")
    if owns_process:
        gc.freeze()
        gc.enable()
    return command
