"""What is at an output already, and what that means for a study. Nothing is changed here."""

import secrets
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ensemble.errors import EnsembleError, warn
from ensemble.physics.modes import Array
from ensemble.planning.plan import Plan
from ensemble.storage.folder import Folder
from ensemble.storage.netcdf import read_record
from ensemble.storage.record import Record

_REMEDY = "choose another output, or replace it with --overwrite (overwrite=True in Python)"
_NONE = np.empty(0, int)


class Survey(NamedTuple):
    plan: Plan  # with its seed, and the steps that are on disk
    signature: list[int] | None  # of the file at the output
    finished: bool = False  # that file is the result
    inherited: Array = _NONE  # the members that it holds, whole or in part, row by row
    clears: bool = False  # the checkpoints beside it are of no use


def survey(plan: Plan, folder: Folder, overwrite: bool) -> Survey:
    path = folder.result
    if path.exists() and not path.is_file():
        raise EnsembleError(f"{path} is not a plain file; name one, as in run.nc")
    signature, stored, membranes, obstacle = signature_of(path), None, _NONE, None
    if signature:
        try:
            stored, membranes = read_record(path)
            stored = stored.holding(membranes)
        except ValueError as error:
            obstacle = f"{path} exists and {error}"
    try:
        begun, lost_record = folder.read_record(), False
    except ValueError:
        begun, lost_record = None, True
    if (
        stored
        and len(membranes) == plan.size
        and stored.has_the_size_of(plan)
        and not stored.differences(plan)
    ):
        plan = stored.continued_by(plan)
        # Checkpoints may be left from this very run, or belong to a larger one that is yet to finish.
        leftovers = not lost_record and (not begun or not begun.differences(plan))
        return Survey(plan, signature, finished=True, clears=leftovers or overwrite)

    clears = bool(begun and begun.differences(plan))
    if begun and clears and not overwrite:
        raise EnsembleError(f"{_conflict(folder.path, begun, plan)}; {_REMEDY}")
    if begun and not clears:
        plan, overwrite = begun.continued_by(plan), overwrite or begun.replaces == signature
    if stored and stored.differences(plan):
        obstacle, stored = _conflict(path, stored, plan), None
    if obstacle and not overwrite:
        raise EnsembleError(f"{obstacle}; {_REMEDY}")
    if stored:
        plan = stored.continued_by(plan)
    if lost_record:
        warn(f"the record in {folder.path} is damaged; checkpoints that do not fit this study are recomputed")
    if plan.seed is None:
        seed = folder.seed_of_checkpoints() if lost_record else None
        plan = replace(plan, seed=secrets.randbits(48) if seed is None else seed)
    return Survey(
        plan, signature, inherited=stored.indices_in(plan, membranes) if stored else _NONE, clears=clears
    )


def signature_of(path: Path) -> list[int] | None:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else None


def _conflict(path: Path, record: Record, plan: Plan) -> str:
    return f"{path} holds a different study: {', '.join(record.differences(plan))}"
