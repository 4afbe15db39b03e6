"""An output while a run owns it: from what was there before to one finished file."""

import errno
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np

from ensemble.errors import EnsembleError, warn
from ensemble.physics.modes import Array
from ensemble.planning.plan import Plan
from ensemble.storage import isolated, netcdf
from ensemble.storage.checkpoints import Checkpoints, DamagedCheckpoint, sync
from ensemble.storage.folder import Folder
from ensemble.storage.layout import file_bytes
from ensemble.storage.record import Record
from ensemble.storage.survey import signature_of, survey
from ensemble.wording import bytes_text

NOT_STARTED = np.iinfo(np.int64).min


def folder_of(path: str | PathLike[str]) -> Folder:
    """Two names of one file lead to one folder, and so to one lock."""
    return Folder(Path(path).expanduser().resolve())


class Output:
    """Holds the lock from its creation to `close`. Raises if the study may not be written here."""

    def __init__(self, plan: Plan, path: str | PathLike[str], overwrite: bool) -> None:
        self._folder = folder = folder_of(path)
        self.path = folder.result
        try:
            with self.writing():
                self._claim(plan, overwrite)
        except BaseException:
            folder.unlock()
            raise
        self.plan, self.is_finished = self._found.plan, self._found.finished
        self.checkpoints = Checkpoints(folder.path, self.plan)

    def _claim(self, plan: Plan, overwrite: bool) -> None:
        folder = self._folder
        if not folder.path.exists():  # a refusal or a finished run then needs no right to write
            self._found = survey(plan, folder, overwrite)
            if self._found.finished:
                return
            require_disk(plan, folder)
        folder.lock()
        self._found = found = survey(plan, folder, overwrite)
        if not found.finished:
            require_disk(plan, folder)
        folder.clear("*" if found.clears else "*.tmp")
        if not found.finished:
            folder.write_record(Record.of(found.plan, None if len(found.inherited) else found.signature))

    def restore(self) -> Array:
        """The step that each member has reached on disk. Damaged checkpoints are reported and dropped."""
        steps = np.full(self.plan.size, NOT_STARTED)
        damaged = self._verify(steps)
        if len(rows := np.flatnonzero(steps[self._found.inherited] == NOT_STARTED)):
            isolated.call(netcdf.unpack, self.path, self.checkpoints, rows, self._found.inherited[rows])
            damaged += self._verify(steps)
        if damaged:
            warn(f"{len(damaged)} damaged checkpoint(s) will be recomputed, the first being {damaged[0]}")
        return steps

    def _verify(self, steps: Array) -> list[DamagedCheckpoint]:
        present, damaged = {path.stem for path in self._folder.path.glob("*.state")}, []
        for index in np.flatnonzero(steps == NOT_STARTED) if present else ():
            if (member := self.plan.member(index)).key in present:
                try:
                    step = self.checkpoints.verify(member)
                    if step > self.plan.end(member.point):
                        raise DamagedCheckpoint(self.checkpoints.path(member, ".state"))
                    steps[index] = step
                except DamagedCheckpoint as error:
                    damaged.append(error)
                    self.checkpoints.discard(member)
        return damaged

    def publish(self, indices: Array) -> bool:
        """Write these finished members as the result, unless that would lose a membrane of an earlier one."""
        if len(indices) == 0 or not np.isin(self._found.inherited, indices).all():
            return False
        beside = self._folder.path / f"result-{secrets.token_hex(4)}.tmp"
        try:
            isolated.call(netcdf.write, beside, self.checkpoints, indices)
            sync(beside)
            if signature_of(self.path) not in (None, self._found.signature):
                raise EnsembleError(
                    f"{self.path} was written by something else during the run; move it away and run again"
                )
            beside.replace(self.path)
        except RuntimeError as error:  # netCDF does not say why
            raise OSError(errno.ENOSPC, f"{error}, as on a full disk") from None
        finally:
            beside.unlink(missing_ok=True)
        sync(self.path.parent)
        return True

    def discard_checkpoints(self) -> None:
        self._folder.clear()

    def close(self) -> None:
        if self._folder.is_ours() and not self.is_finished and not self._folder.has_checkpoints():
            self._folder.clear()
        self._folder.unlock()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Puts a fault of the disk into words."""
        try:
            yield
        except DamagedCheckpoint as error:
            raise EnsembleError(f"{error} was damaged during the run; run again to recompute it") from None
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = "free some disk space" if full else "check the path and its permissions"
            raise EnsembleError(
                f"cannot write {self.path}: {error.strerror or error}; {remedy}, then run again to go on"
            ) from None


def require_disk(plan: Plan, folder: Folder) -> None:
    """The checkpoints and the file are both on disk at the end."""
    home = next(path for path in folder.path.parents if path.exists())
    needed, free = 2 * file_bytes(plan), shutil.disk_usage(home).free
    if needed > free and needed > free + folder.size():
        raise EnsembleError(
            f"the run needs {bytes_text(needed)} of disk, twice its file, "
            f"and {home} has {bytes_text(free)} free; "
            "choose another disk, or lower replicas or count, or raise save_every"
        )
