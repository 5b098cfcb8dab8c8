"""Errors and warnings as single lines, with the library's options spelled as the command line's."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from zmscd._cli.streams import like_a_file

_held: list[warnings.WarningMessage] = []
_GROUPING = r"'[^']*'|\[[^][]*\]"  # as Python writes one


def _as_flags(found: re.Match) -> str:
    """Write the groupings in a message as store+department and all."""
    text = re.sub(r"groups=\[(.+)\]", r"--groups \1", found[0].replace("groups=[]", "--groups all"))
    text = re.sub(_GROUPING, lambda each: "+".join(re.findall("'([^']*)'", each[0])) or "all", text)
    return text.replace("by=", "--by ").replace(" in groups.", " in --groups.")


_SPELLINGS: list[tuple[str, Any]] = [
    (r"^by=.*", _as_flags),
    (r"^With by, ids\b", "With --by, --series"),
    (r"""\b\w+=(?:"[^"]*"|\w*) \((--[\w-]+(?: '[^']*'| [^\s)]+)?)\)""", r"\1"),  # the reader names both
    (r"""\b(gaps|end|errors|method|seasonality|freq)=(["']?)([\w-]+)\2""", r"--\1 \3"),
    (r'\bfreq=("[^"]*")', r"--freq \1"),
    (r"\bset freq \(and gaps\)", "set --freq (and --gaps)"),
    (r"\b(set|so) freq\b", r"\1 --freq"),
    (r"\bseason_length\b", "--season-length"),
    (r"\bzero_covariates\b", "--zero-covariates"),
    (r"\bAutoZM(\(\))?( \(--auto on the command line\))?", "--auto"),
    (r"\bset seasonality\b", "set --seasonality"),
    (r"\btrend=True\b", "--trend"),
    (r"(^|(?<=raise ))n_harmonics\b", "--harmonics"),
    (r"^(revisable|incomplete)\b", r"--\1"),
    (r"\b(with a|fit with) revisable\b", r"\1 --revisable"),
    (r"^Give incomplete or reported\b", "give --incomplete or --reported"),
    (r"(^with|\bdoes not take) reported\b", r"\1 --reported"),
    (r"\bcompare predict and nowcast\b", "compare forecast and nowcast"),
    (r" with each update, in a long frame\b", " with each update"),
    (r"(^|(?<=raise ))n_windows\b", "--windows"),
    (r"^(spread|compare)\b", r"--\1"),
    (r"^lead_time\b", "--lead-time"),
    (r"^moving_average\b", "--moving-average"),
    (r"^With by, per_group\b", "With --by, --per-group"),
    (r"^per_group\b", "--per-group"),
    (r"(^|(?<=Raise ))n_steps\b", "--backtest"),
    (r"^n_jobs\b", "--jobs"),
    (r"^n_series\b", "--n-series"),
    (r"(^|(?<=leave out ))step_size\b", "--step"),
    (r"^n must\b", "--length must"),
    (r"^random_state\b", "--seed"),
    (r"^fixed has\b", "--fixed has"),
    (r"`(fixed|accuracy)`", r"--\1"),
    (r"\bsee bse_", "see the standard errors"),
    (r"\bcolumn of params_", "column of `zmscd fit`"),
]


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def say(kind: str, message: str) -> None:
    for pattern, spelling in _SPELLINGS:
        message = re.sub(pattern, spelling, message)
    if sys.stderr is not None:
        print(f"zmscd: {kind}: {printable(' '.join(message.splitlines()))}", file=like_a_file(sys.stderr))


@contextmanager
def warnings_held() -> Iterator[None]:
    """Collect warnings for ``say_warnings``."""
    global _held
    with warnings.catch_warnings(record=True) as _held:
        yield


def say_warnings() -> None:
    # What one library deprecates in another is nothing that the user of a command can change.
    relevant = [str(each.message) for each in _held if not issubclass(each.category, DeprecationWarning)]
    _held.clear()
    for message in dict.fromkeys(relevant):
        say("warning", message)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror if error.filename is None else f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "there is not enough memory; split the file, or ask for a smaller result"
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error} (set ZMSCD_TRACEBACK=1 to see where)"
