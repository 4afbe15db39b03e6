"""The examples and the notebooks."""

import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest

import ensemble
from ensemble.formats.toml import read_toml

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.stem)
def test_examples(client, path):
    study = ensemble.Study.from_file(path)
    shorter = study.model_copy(
        update={"replicas": 2, "duration": read_toml(path).get("save_height_every", study.duration)}
    )
    table = ensemble.analysis.diffusion(ensemble.run(shorter, client=client, progress=False))
    assert (table.ratio > 0).all()


@pytest.mark.validation
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    shutil.copytree(ROOT / "examples", "examples")
    Path("notebooks").mkdir()
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, timeout=200, resources={"metadata": {"path": "notebooks"}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("EnsembleWarning" in output.get("text", "") for output in outputs)
