"""A call that worked in release 0.1.0 still works, and means the same."""

import json
import runpy
from pathlib import Path

FOLDER = Path(__file__).parent
RELEASED = json.loads((FOLDER / "released_signatures.json").read_text())
public_names = runpy.run_path(str(FOLDER / "released_signatures.py"))["public_names"]


def breaks(old, new):
    """Tell whether some call of the old parameters fails or changes under the new ones."""
    if old is None or new is None:
        return old != new
    positional = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    added = [parameter for parameter in new if parameter[0] not in [name for name, _, _ in old]]
    now = {name: (kind, default) for name, kind, default in new}
    return (
        [name for name, _, _ in new[: len(positional)]] != [name for name, _, _ in positional]
        or any(name not in now or now[name][0] != kind for name, kind, _ in old)
        or any(default not in (None, now[name][1]) for name, _, default in old)
        or any(default is None and not kind.startswith("VAR") for _, kind, default in added)
    )


def test_released_names_keep_their_signatures():
    current = public_names()
    assert len(RELEASED) > 200
    assert [name for name in RELEASED if name not in current] == []
    assert [name for name, old in RELEASED.items() if breaks(old, current[name])] == []


def test_the_comparison_allows_only_additions():
    x, y = ["x", "POSITIONAL_OR_KEYWORD", None], ["y", "POSITIONAL_OR_KEYWORD", "1"]
    assert not breaks([x, y], [x, y, ["z", "KEYWORD_ONLY", "0"]])
    for new in ([x], [y, x], [x, [*y[:2], "2"]], [x, y, ["z", "KEYWORD_ONLY", None]], None):
        assert breaks([x, y], new)
