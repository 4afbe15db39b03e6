"""How far a run has come, read from the disk alone."""

from contextlib import suppress
from os import PathLike
from typing import NamedTuple

from ensemble.errors import EnsembleError
from ensemble.planning.plan import end_step
from ensemble.storage.checkpoints import DamagedCheckpoint, peek
from ensemble.storage.folder import Folder
from ensemble.storage.netcdf import read_record
from ensemble.storage.output import folder_of
from ensemble.storage.record import Record


class Status(NamedTuple):
    state: str  # running, stopped, finished or failed
    finished: int
    membranes: int
    fraction: float  # of the steps
    seed: int


def status(path: str | PathLike[str]) -> Status:
    folder = folder_of(path)
    try:
        if record := folder.read_record():
            return _of_checkpoints(folder, record)
    except ValueError:
        raise EnsembleError(
            f"the record in {folder.path} is damaged; run the study again to mend it"
        ) from None
    if not folder.result.is_file():
        raise EnsembleError(f"there is no run at {path}; give the output that was passed to `ensemble run`")
    try:
        record, numbers = read_record(folder.result)
    except ValueError as error:
        raise EnsembleError(f"{path} {error}; give the output that was passed to `ensemble run`") from None
    finished, membranes = len(numbers), len(record.steps) * record.replicas
    return Status(
        "finished" if finished == membranes else "failed",
        finished,
        membranes,
        finished / membranes,
        record.seed,
    )


def _of_checkpoints(folder: Folder, record: Record) -> Status:
    ends = {key: end_step(record.frames, per_frame) for key, (per_frame, _) in record.steps.items()}
    finished = taken = 0
    for path in folder.path.glob("*.state"):
        key = path.stem.partition("-")[0]
        with suppress(FileNotFoundError, DamagedCheckpoint, KeyError):
            step, warm_up = peek(path)[1], record.steps[key][1]
            if -warm_up <= step <= ends[key]:
                finished, taken = finished + (step == ends[key]), taken + step + warm_up
    total = record.replicas * sum(ends[key] + warm_up for key, (_, warm_up) in record.steps.items())
    state = "running" if folder.is_in_use() else "stopped"
    return Status(state, finished, len(ends) * record.replicas, taken / total, record.seed)
