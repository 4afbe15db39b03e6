"""The layers, the examples, the notebooks and the code in the docs."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ensemble

ROOT = Path(__file__).parents[2]
LAYERS = (
    *("physics", "numerics", "stepper", "formats", "geometry", "study", "storage", "execution"),
    *("results", "predictions", "experiment", "instruments", "plots", "cells", "paper", "cli"),
)


def imports(layer):
    """Yield each module of the layer with each package that it imports, of ours or from elsewhere."""
    for path in (ROOT / "ensemble" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.stem, (prefix + alias.name).removeprefix("ensemble.").split(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    place = LAYERS.index(layer)
    forbidden = set(LAYERS[place + 1 :])
    if place <= LAYERS.index("instruments"):
        forbidden.add("analysis")  # it gathers the public functions of several layers
    if place <= LAYERS.index("stepper"):
        forbidden |= {"dask", "distributed", "xarray", "netCDF4", "units"}
    if layer in ("study", "storage", "results", "predictions", "instruments", "plots"):
        forbidden.add("stepper")  # they ask the geometry
    if layer in ("results", "instruments", "plots"):
        forbidden |= {"storage", "execution"}
    against = {(module, package) for module, package in imports(layer) if package in forbidden}
    assert against == ({("study", "execution")} if layer == "study" else set())  # for `Study.estimate`


def test_every_package_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("ensemble/*/__init__.py")} == set(LAYERS)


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
    assert abs(names["table"].ratio - names["table"].crossover).max() < 4e-4


@pytest.mark.parametrize(
    "page",
    [
        "docs/shapes.md",
        *(
            pytest.param(page, marks=pytest.mark.validation)
            for page in ("README.md", "docs/cell.md", "docs/experiments.md")
        ),
    ],
)
def test_the_commands_of_a_page_print_what_it_shows(cli, page):
    """To 1%, as another kind of processor may take other paths."""
    shutil.copytree(ROOT / "examples", "examples")
    shown = re.findall(
        r"(?s)```console\n\$ ensemble (.*?)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8")
    )
    assert len(shown) == (3 if page in ("README.md", "docs/cell.md") else 1)
    for command, output in shown:
        printed = {}
        for line in cli(*shlex.split(command)).out.splitlines():
            printed.setdefault(words(line), []).append(numbers(line))
        for line in output.replace("...\n", "").splitlines():
            assert pytest.approx(numbers(line), rel=0.01, abs=0.001) in printed[words(line)]


NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def words(line):
    return tuple(re.sub(NUMBER, " ", line).split())


def numbers(line):
    return list(map(float, re.findall(NUMBER, line)))


def test_the_links_of_the_manual_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        for path, anchor in re.findall(
            r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            assert not anchor or anchor in anchors(target), (page, path, anchor)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ensemble.__version__}\n" in (ROOT / "CITATION.cff").read_text()
