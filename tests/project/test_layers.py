"""Imports point one way: down the table of layers in docs/architecture.md."""

import ast
import re
from pathlib import Path

import zmscd

PACKAGE = Path(zmscd.__file__).parent
PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
ROWS = re.findall(r"(?m)^\|[^|]*\|([^|]*)\|", PAGE.split("\n## ")[1])
ORDER = re.findall(r"`(\w+)`", " ".join(ROWS))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".").split(".")
                if parts[0] == "zmscd" and len(parts) > 1:
                    yield zmscd._HOMES.get(parts[1], parts[1]).partition(".")[0]


def test_imports_point_down():
    files = {path: path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    files.pop(PACKAGE / "__init__.py")
    assert sorted(set(files.values())) == sorted(ORDER)
    upward = [
        (str(path.relative_to(PACKAGE)), name)
        for path, module in files.items()
        for name in imported(path)
        if name in ORDER[: ORDER.index(module)]
    ]
    assert upward == []


def test_nothing_else_among_the_engines_knows_the_papers_model():
    others = [path for path in (PACKAGE / "_engines").rglob("*.py") if "paper" not in path.parts[-3:]]
    assert others
    assert [path.name for path in others if "_engines.paper" in path.read_text(encoding="utf-8")] == []
