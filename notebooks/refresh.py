"""Execute the notebooks and store their output, small: `python notebooks/refresh.py [FILE ...]`."""

import os
import shutil
import sys
from base64 import b64decode, b64encode
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import nbclient
import nbformat
from PIL import Image

HERE = Path(__file__).resolve().parent


def executed(path):
    """In a folder of its own, beside a copy of the examples. It holds nothing of this machine."""
    notebook = nbformat.read(path, 4)
    metadata, environment = notebook.metadata.copy(), os.environ.copy()
    environment.pop("MPLBACKEND", None)
    with TemporaryDirectory() as folder:
        shutil.copytree(HERE.parent / "examples", Path(folder, "examples"))
        (place := Path(folder, "notebooks")).mkdir()
        nbclient.NotebookClient(notebook, record_timing=False).execute(cwd=place, env=environment)
    notebook.metadata = nbformat.from_dict(metadata)
    return notebook


def smaller(png):
    picture, packed = Image.open(BytesIO(b64decode(png))).convert("RGB"), BytesIO()
    picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(packed, "PNG", optimize=True)
    return b64encode(packed.getvalue()).decode()


def store(notebook, path):
    """With small pictures, and without what Dask logs on a busy machine."""
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if " - distributed." not in output.get("text", "")]
        for data in (output.data for output in cell.outputs if "image/png" in output.get("data", {})):
            data["image/png"] = smaller(data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(HERE.glob("*.ipynb")):
        store(executed(path), path)
