"""What importing the package loads, and what it says where it cannot work."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import zmscd

PACKAGE = Path(zmscd.__file__).parent


def python(*arguments, folder, **variables):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, text=True)


def test_imports_stay_light(tmp_path):
    script = """
import sys, zmscd
assert "numpy" not in sys.modules
from zmscd import *
ZeroModifiedPoisson().fit([0, 3, 1, 0, 5, 2, 0, 4]).summary()
Panel(ZeroModifiedNegativeBinomial()).fit([[0, 3, 1, 0, 5, 2, 0, 4]]).predict(2, level=90)
print([name for name in ("matplotlib", "dask", "distributed", "openpyxl") if name in sys.modules])
"""
    result = python("-c", script, folder=tmp_path)
    assert result.stdout == "[]\n", result.stderr


def test_importing_from_the_source_folder_says_what_to_do(tmp_path):
    shutil.copytree(
        PACKAGE, tmp_path / "zmscd", ignore=shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    )
    for arguments in (["-c", "from zmscd import Panel"], ["-m", "zmscd", "simulate"]):
        # -S leaves out the import hook of an editable install, which would find the kernels.
        result = python("-S", *arguments, folder=tmp_path, PYTHONPATH=os.pathsep.join(sys.path))
        assert result.returncode == 1 and "start Python in another folder" in result.stderr.splitlines()[-1]


def test_types_are_shipped():
    assert (PACKAGE / "py.typed").exists()
    for kernel in [*PACKAGE.rglob("*.so"), *PACKAGE.rglob("*.pyd")]:
        stub = kernel.name.partition(".")[0] + ".pyi"
        assert (kernel.parent / stub).exists() or any(kernel.parents[1].glob(f"*/{stub}")), kernel


def test_the_version_is_the_declared_one():
    declared = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    assert zmscd.__version__ == declared["project"]["version"]
