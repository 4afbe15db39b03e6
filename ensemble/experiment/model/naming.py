"""The ways to name the shape beneath some tracks, and the sections of a study that they mean."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from ensemble.errors import EnsembleError
from ensemble.formats.text import read_toml
from ensemble.geometry.shape import KINDS
from ensemble.study.study import Study

Shape = Study | Mapping[str, Any] | str | PathLike[str]
SECTIONS = "membrane", "surface", "tethers", "shape"
MESH_SUFFIXES = ".obj", ".ply", ".stl", ".off", ".vtk", ".vtp"
_KEY = re.compile(r"[\s,;:]+(\w+)\s*=\s*")
_FORMS = 'give a study file, a map, "cell.obj unit=um" or "rod radius=0.5um length=3um"'


def shape_sections(shape: Shape) -> dict[str, Any]:
    if isinstance(shape, Study):
        keys = shape.model_dump(exclude_unset=True)
    elif isinstance(shape, Mapping):
        keys = dict(shape) if shape.keys() & set(SECTIONS) else {"shape": dict(shape)}
    elif isinstance(shape, str | PathLike):
        keys = _of_text(str(shape))
    else:
        raise EnsembleError(f"shape: a {type(shape).__name__} names none; {_FORMS}")
    return {name: keys[name] for name in SECTIONS if keys.get(name) is not None}


def _of_text(text: str) -> dict[str, Any]:
    """Read the path of a study, or a kind or a file with keys of its section, as in `map.txt unit=nm`."""
    name, *rest = [text] if Path(text).expanduser().exists() else _KEY.split(text.strip())
    keys = dict(zip(rest[::2], (value.strip("'\"") for value in rest[1::2]), strict=True))
    path = Path(name).expanduser()
    if name.lower() in KINDS and (keys or not path.is_file()):
        if not keys:
            sizes = "radius=0.5um length=3um" if name.lower() == "rod" else "radius=0.5um"
            raise EnsembleError(f'shape: a {name} needs its size; write it as in "{name} {sizes}"')
        return {"shape": {"kind": name, **keys}}
    if not path.exists():
        raise EnsembleError(f"shape: {path} does not exist; {_FORMS}")
    if path.suffix.lower() in MESH_SUFFIXES:
        if not keys:
            raise EnsembleError(f'shape: mesh files state no unit; add it, as in "{name} unit=um"')
        return {"shape": {"file": path, **keys}}
    try:
        study = _of_study_file(path)
    except EnsembleError:
        if path.suffix.lower() == ".toml":
            raise
        return {"surface": {"file": path, **keys}}
    if keys:
        raise EnsembleError(
            f"shape: {path} is a study, which holds its own keys; move {next(iter(keys))} into it"
        )
    return study


def _of_study_file(path: Path) -> dict[str, Any]:
    study = {key.strip().lower(): value for key, value in read_toml(path).items()}
    for section in study.values():
        for key, file in section.items() if isinstance(section, dict) else ():
            if key.strip().lower() == "file" and isinstance(file, str):
                section[key] = path.parent / Path(file).expanduser()
    return study
