"""What is at an output already, and what that means for a study. Nothing is changed here."""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ensemble.errors import EnsembleError, warn
from ensemble.physics.modes import Array
from ensemble.planning.plan import Plan, Point
from ensemble.storage.conflicts import differences
from ensemble.storage.files import signature_of
from ensemble.storage.folder import Folder
from ensemble.storage.netcdf import find_damage, read_record
from ensemble.storage.record import Record

_REMEDY = "choose another output, or replace it with --overwrite (overwrite=True in Python)"
_NONE = np.empty(0, int)


class Survey(NamedTuple):
    plan: Plan  # with its seed, and the schemes that are on disk
    signature: list[int] | None  # of the file at the output
    stored: Record | None = None  # its record, if the plan continues it
    membranes: Array = _NONE  # and then the numbers of its rows
    finished: bool = False  # that file is the result
    damage: str | None = None  # or it would be, but for this variable
    clears: bool = False  # the checkpoints beside it are of no use
    outdated: Sequence[Point] = ()  # what is stored of these has too coarse a step

    def held(self, plan: Plan, *, reusable: bool = False) -> Array:
        """The member of this plan that each row of the file holds, whole or in part, or -1."""
        return self.stored.indices_in(plan, self.membranes, reusable=reusable) if self.stored else _NONE


def survey(plan: Plan, folder: Folder, overwrite: bool) -> Survey:
    path = folder.result
    if path.exists() and not path.is_file():
        raise EnsembleError(f"{path} is not a plain file; name one, as in run.nc")
    signature, stored, membranes, obstacle, damage = signature_of(path), None, _NONE, None, None
    if signature:
        try:
            stored, membranes = read_record(path)
        except ValueError as error:
            obstacle = f"{path} exists and {error}"
    if stored and differences(held := stored.holding(membranes), plan):
        obstacle, stored = _conflict(path, held, plan), None
    try:
        begun, lost_record = folder.read_record(), False
    except ValueError:
        begun, lost_record = None, True
    clears = bool(begun and differences(begun, plan))

    if stored and len(membranes) == stored.size and stored.fulfils(same := stored.continued_by(plan)):
        if not (damage := find_damage(path)):
            # Checkpoints may be left from this very run, or belong to a larger one that is yet to finish.
            others = (
                lost_record or clears or (begun and plan.precision and begun.precision != stored.precision)
            )
            return Survey(same, signature, finished=True, clears=overwrite or not others)
        plan = replace(plan, precision=plan.precision and stored.precision)

    if begun and clears and not overwrite:
        raise EnsembleError(f"{_conflict(folder.path, begun, plan)}; {_REMEDY}")
    begun = None if clears else begun
    if stored and begun and begun.seed != stored.seed:
        obstacle, stored = _conflict(path, held, begun.continued_by(plan)), None
    allowed = overwrite or (begun and begun.replaces and signature and begun.replaces[:2] == signature[:2])
    if obstacle and not allowed:
        raise EnsembleError(f"{obstacle}; {_REMEDY}")
    for earlier in filter(None, [stored and held, begun]):
        plan = earlier.continued_by(plan)
    outdated = latest.outdated(plan) if (latest := begun or (stored and held)) else []
    if lost_record:
        warn(f"the record in {folder.path} is damaged; checkpoints that do not fit this study are recomputed")
    if plan.seed is None:
        seed = folder.seed_of_checkpoints() if lost_record else None
        plan = replace(plan, seed=secrets.randbits(48) if seed is None else seed)
    return Survey(plan, signature, stored, membranes, damage=damage, clears=clears, outdated=outdated)


def _conflict(path: Path, record: Record, plan: Plan) -> str:
    return f"{path} holds a different study: {', '.join(differences(record, plan))}"
