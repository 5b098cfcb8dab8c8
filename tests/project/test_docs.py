"""The examples of the README, the docs and the docstrings run, and their links lead somewhere."""

import doctest
import inspect
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import zmscd
from zmscd._cli import main
from zmscd._cli.parser import build_parser
from zmscd.adapters.statsforecast import ZMSCD

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS = {"statsforecast.md": "statsforecast", "sktime.md": "sktime", "spark.md": "pyspark"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
pytestmark = pytest.mark.filterwarnings("ignore::zmscd.FitWarning", "ignore:FigureCanvasAgg")


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Return the Python blocks, and the shell blocks that call zmscd, without the steps that install it."""
    blocks = re.findall(r"^```(python|sh|bash)\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL)
    blocks = [
        (kind, re.sub(r"(?m)^python3 -m venv .* && \.venv/bin/(?=zmscd )", "", code)) for kind, code in blocks
    ]
    return [(kind, code) for kind, code in blocks if kind == "python" or re.search(r"(?m)^zmscd ", code)]


def run_shell(line):
    if line.startswith("zmscd ") and not re.search(r"[|<>&;$]", line):
        assert main(shlex.split(line, comments=True)[1:]) == 0, line
    elif os.name == "posix":
        function = f'zmscd() {{ {shlex.quote(sys.executable)} -m zmscd "$@"; }}'
        subprocess.run(["bash", "-o", "pipefail", "-c", f"{function}\n{line}"], check=True)
    else:
        pytest.skip("needs a POSIX shell")


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    import matplotlib.pyplot as plt

    if page.name in NEEDS:
        pytest.importorskip(NEEDS[page.name], reason="this page needs an extra")
    if page.name == "spark.md":
        request.getfixturevalue("spark")  # the page takes over this session, which stays on loopback
        tmp_path = request.getfixturevalue("spark_folder")
    plt.switch_backend("agg")
    (tmp_path / "docs").mkdir()
    for example in (ROOT / "docs").glob("*.csv"):
        shutil.copy(example, tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for kind, code in examples(page):
        if kind == "python":
            exec(compile(code, f"a block of {page.name}", "exec"), namespace)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                run_shell(line)
    plt.close("all")


def test_the_readme_has_its_main_job_among_the_examples():
    assert any(code.startswith("zmscd forecast") for _, code in examples(PAGES[0]))


def public_names():
    yield ZMSCD
    for name in zmscd.__all__:
        value = getattr(zmscd, name)
        if inspect.ismodule(value):
            yield from (getattr(value, member) for member in value.__all__)
        else:
            yield value


@pytest.mark.parametrize(
    "value", [value for value in public_names() if ">>>" in value.__doc__], ids=lambda value: value.__name__
)
def test_docstring_examples(value):
    test = doctest.DocTestParser().get_doctest(
        value.__doc__, {value.__name__: value}, value.__name__, None, 0
    )
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert read(script["PAGE"]) == script["render"](), "run python docs/make_api.py"


@each_page
def test_links(page):
    prose = re.sub(r"(?ms)^```.*?^```|`[^`\n]*`", "", read(page))
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", read(target))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in read(PAGES[0])] == []


def test_every_option_of_the_command_line_is_documented():
    text = read(ROOT / "docs" / "command-line.md")
    for command in build_parser()._subparsers._group_actions[0].choices.values():
        for action in command._actions:
            spellings = "|".join(action.option_strings)
            assert not spellings or re.search(rf"({spellings})(?![\w-])", text), spellings
