"""The layers, the examples, the notebooks and the code in the docs."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ensemble

ROOT = Path(__file__).parents[2]
LAYERS = (
    "physics",
    "formats",
    "stepper",
    "description",
    "planning",
    "storage",
    "execution",
    "study",
    "inference",
    "analysis",
    "instruments",
    "plots",
    "paper",
    "cli",
)


def imports(layer):
    for path in (ROOT / "ensemble" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (
                    (prefix + alias.name).removeprefix("ensemble.").split(".")[0] for alias in node.names
                )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    forbidden = set(LAYERS[LAYERS.index(layer) + 1 :])
    if layer in ("physics", "stepper"):
        forbidden |= {"dask", "distributed", "xarray", "netCDF4"}
    if layer in ("analysis", "instruments", "plots"):
        forbidden |= {"storage", "execution", "planning", "study"}
    assert not set(imports(layer)) & forbidden


def test_importing_and_help_load_nothing_heavy():
    shown = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ensemble", "--help"], capture_output=True, text=True
    )
    assert "analyze" in shown.stdout
    assert not re.search(r"\| +(numba|dask|matplotlib|numpy)$", shown.stderr, re.MULTILINE)


def test_every_public_name_is_documented():
    page = (ROOT / "docs/usage.md").read_text(encoding="utf-8")
    for module in ensemble, ensemble.analysis, ensemble.instruments, ensemble.plots:
        assert all(getattr(module, name).__doc__ and name in page for name in module.__all__)


def test_the_readmes_example():
    (code,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"))
    names = {}
    exec(code, names)
    assert abs(names["table"].ratio - names["table"].annealed).max() < 0.01
