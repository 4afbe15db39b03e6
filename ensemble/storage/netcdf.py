"""From checkpoints to the netCDF file, and back again when a finished run is extended.

The group `restart` holds the record and each membrane's `.state` file. xarray does not show it.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.description.result import blocks, require_known_format
from ensemble.physics.modes import Array
from ensemble.planning.plan import Member
from ensemble.storage import layout
from ensemble.storage.checkpoints import Checkpoints, replace_file, sealed_size
from ensemble.storage.record import Record


def write(path: Path, checkpoints: Checkpoints, indices: Array) -> None:
    """Write the finished members with these indices."""
    plan = checkpoints.plan
    with _opened(path, "w") as file:
        file.setncatts(layout.attributes(plan, failed=plan.size - len(indices)))
        coordinates = layout.coordinates(plan, indices)
        for name, small in (coordinates | layout.surface(plan)).items():
            _write_small(file, name, small)
        variables = {}
        for name, bulk in layout.bulk(plan).items():
            variables[name] = variable = file.createVariable(
                name, bulk.kind, bulk.dims, chunksizes=(1, *bulk.chunk), fletcher32=True, fill_value=np.nan
            )
            variable.set_var_chunk_cache(size=2**20)
            variable.set_auto_maskandscale(False)
            along_membrane = [other for other in coordinates if other not in file.dimensions]
            variable.setncatts({**bulk.attrs, "coordinates": " ".join(along_membrane)})

        restart = file.createGroup("restart")
        record = Record.of(plan).to_bytes()
        _byte_variable(restart, "record", len(record))[:] = np.frombuffer(record, np.uint8)
        sizes = np.array([sealed_size(Member(point, 0)) for point in plan.points])[indices // plan.replicas]
        ends = np.cumsum(sizes)
        _write_small(restart, "end", layout.Small(("membrane",), ends, _about("where each state ends")))
        states = _byte_variable(restart, "state", int(ends[-1]))
        for row, index in enumerate(indices):
            member = plan.member(index)
            checkpoints.verify(member)
            layout.fill(variables, row, member, checkpoints)
            states[ends[row] - sizes[row] : ends[row]] = np.frombuffer(
                checkpoints.sealed_state(member), np.uint8
            )


def read_record(path: Path) -> tuple[Record, Array]:
    """The record, and the numbers of the file's membranes. Raises ValueError if a run cannot continue it."""
    try:
        with _opened(path, "r") as file:
            if not {"format_version", "study"} <= set(file.ncattrs()):
                raise ValueError("was not written by membrane-ensemble")
            require_known_format(int(file.format_version), path)
            if "restart" not in file.groups:
                raise ValueError("is a copy without the data that a run needs to continue")
            data, membranes = file["restart/record"][:].tobytes(), np.asarray(file["membrane"][:])
    except (OSError, RuntimeError, LookupError, TypeError):
        raise ValueError("is not a result, or is damaged") from None
    try:
        return Record.from_bytes(data, path), membranes
    except ValueError:
        raise ValueError("is damaged") from None


def unpack(path: Path, checkpoints: Checkpoints, rows: Array, indices: Array) -> None:
    """Make checkpoints of these rows of the file, for the members with these indices."""
    with _opened(path, "r") as file:
        file.set_auto_maskandscale(False)
        ends, states = np.r_[0, file["restart/end"][:]], file["restart/state"]
        for row, member in zip(rows, map(checkpoints.plan.member, indices), strict=True):
            with suppress(RuntimeError):  # a damaged chunk, which the checksums of the checkpoint report
                _unpack_bulk(file, row, member, checkpoints)
            replace_file(checkpoints.path(member, ".state"), states[ends[row] : ends[row + 1]].tobytes())


def _unpack_bulk(file: Any, row: int, member: Member, checkpoints: Checkpoints) -> None:
    plan, particles = checkpoints.plan, member.point.system.particles
    if particles:
        frames_at_once = max(1, 8 * layout.CHUNK_VALUES // particles)
        with checkpoints.path(member, ".tracks").open("wb") as tracks:
            for frames in blocks(len(file.dimensions["time"]), frames_at_once):
                block = np.array([file[name][row, :particles, frames] for name in plan.tracked], "<f8")
                tracks.write(block.transpose(2, 0, 1).tobytes())
    if plan.snapshots:
        with checkpoints.path(member, ".heights").open("wb") as heights:
            for snapshots in blocks(file["height"].shape[1], file["height"].chunking()[1]):
                heights.write(file["height"][row, snapshots].astype("<f4").tobytes())


@contextmanager
def _opened(path: Path, mode: Any) -> Iterator[Any]:
    import netCDF4  # a run that has just begun has no need of it

    with netCDF4.Dataset(path, mode) as file:
        yield file


def _write_small(group: Any, name: str, small: layout.Small) -> None:
    if small.dims == (name,):
        group.createDimension(name, len(small.values))
    is_flag = small.values.dtype == bool
    variable = group.createVariable(name, "i1" if is_flag else small.values.dtype, small.dims)
    variable.setncatts(small.attrs | ({"dtype": "bool"} if is_flag else {}))  # as xarray marks a flag
    variable[:] = small.values


def _byte_variable(group: Any, name: str, size: int) -> Any:
    group.createDimension(f"{name}_byte", size)
    variable = group.createVariable(name, "u1", (f"{name}_byte",), fill_value=False)
    variable.setncatts(_about(f"bytes of the {name}"))
    variable.set_auto_maskandscale(False)
    return variable


def _about(long_name: str) -> dict[str, str]:
    return {"units": "1", "long_name": long_name}
