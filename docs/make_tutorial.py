"""Run the tutorial's code, and renew its pictures and the output that it quotes.

The argument is the folder of injury.csv. The blocks that need it are marked ``py``, and the others ``python``.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).resolve().with_name("tutorial.md")
CODE_AND_OUTPUT = re.compile(r"(```py(?:thon)?\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def main() -> None:
    plt.switch_backend("agg")
    text, namespace = PAGE.read_text(encoding="utf-8"), {}

    def run(block: re.Match) -> str:
        with contextlib.chdir(sys.argv[1]), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], namespace)
        return block[1] + (f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else "")

    PAGE.write_text(CODE_AND_OUTPUT.sub(run, text), encoding="utf-8")
    for number, name in zip(plt.get_fignums(), re.findall(r"\((images/.*?)\)", text), strict=True):
        plt.figure(number).savefig(PAGE.parent / name, dpi=80)


if __name__ == "__main__":
    main()
