"""Run the examples of the illustrated pages, and renew their pictures and the output that they quote.

The argument is the folder of injury.csv. Blocks that need that file are marked ``py``, and others ``python``.
A shell block is run if the page quotes its output, and a page's pictures follow the order of its figures.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

from zmscd import FitWarning
from zmscd._cli import main as run_command

DOCS = Path(__file__).resolve().parent
PAGES = [
    "../README.md",
    "tutorial.md",
    "many-series.md",
    "statuses.md",
    "automatic.md",
    "spare-parts.md",
    "disease-alerts.md",
    "groups.md",
]
CODE_AND_OUTPUT = re.compile(r"(```(py|python|sh)\n((?:(?!```).)*)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


class Terminal(io.StringIO):
    def isatty(self) -> bool:
        return True


def renew(page: Path) -> None:
    text, namespace = page.read_text(encoding="utf-8"), {}

    def run(block: re.Match) -> str:
        whole, language, code, quoted = block.groups()
        with contextlib.redirect_stdout(Terminal()) as printed:
            if language != "sh":
                with warnings.catch_warnings(category=FitWarning, action="ignore"):
                    exec(code, namespace)
            elif quoted:
                with contextlib.redirect_stderr(printed):
                    for arguments in re.findall(r"zmscd (.*)", code.replace("\\\n", " ")):
                        run_command(shlex.split(arguments))
        return whole + (f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else "")

    page.write_text(CODE_AND_OUTPUT.sub(run, text), encoding="utf-8")
    for number, name in zip(plt.get_fignums(), re.findall(r"\(\S*?(images/.*?)\)", text), strict=True):
        plt.figure(number).savefig(DOCS / name, dpi=80)
    plt.close("all")


def main() -> None:
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(Path(sys.argv[1]) / "injury.csv", folder)
        shutil.copytree(DOCS, Path(folder) / "docs")
        with contextlib.chdir(folder):
            for page in PAGES:
                renew(DOCS / page)


if __name__ == "__main__":
    main()
