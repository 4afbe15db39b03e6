"""The variables of a result, for its file and for a Dataset in memory alike."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from math import prod
from typing import Any, NamedTuple

import numpy as np
import psutil

from ensemble import __version__
from ensemble.description.parameters import NANOMETRES_PER_MICROMETRE, PARAMETERS
from ensemble.description.result import FORMAT_VERSION, TRACKED, UNITS, blocks
from ensemble.errors import EnsembleError
from ensemble.physics.modes import Array
from ensemble.planning.plan import Member, Plan
from ensemble.storage.checkpoints import Checkpoints, sealed_size
from ensemble.wording import bytes_text

CHUNK_VALUES = 2**19
CHUNK_FRAMES = 2**15
_SNAPSHOT_DIMS = "grid_y", "grid_x"


class Small(NamedTuple):
    """A variable that is known before the run, in the form that xarray takes."""

    dims: tuple[str, ...]
    values: Array
    attrs: dict[str, Any]


class Bulk(NamedTuple):
    """A variable that is filled membrane by membrane."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]  # for one membrane, like the chunk
    chunk: tuple[int, ...]
    kind: str
    attrs: dict[str, str]


def attributes(plan: Plan, failed: int = 0) -> dict[str, Any]:
    libraries = "numpy", "numba", "pyfftw", "distributed", "netCDF4"
    return {
        "title": "Particles diffusing on membranes, simulated by membrane-ensemble",
        "format_version": FORMAT_VERSION,
        "study": json.dumps({**plan.study, "seed": plan.seed}, sort_keys=True),
        "seed": plan.seed,
        "versions": json.dumps(
            {"membrane-ensemble": __version__} | {name: version(name) for name in libraries}
        ),
        "failed_membranes": failed,
    }


def coordinates(plan: Plan, indices: Array) -> dict[str, Small]:
    """For the members with these indices."""
    point, replica = np.divmod(indices, plan.replicas)

    def of_points(values: list[Any], unit: str, long_name: str) -> Small:
        return _small("membrane", np.array(values)[point], unit, long_name)

    schemes, times = [point.scheme for point in plan.points], np.arange(plan.frames) * plan.save_every
    found = {
        "membrane": _small("membrane", indices, "1", "number of the membrane"),
        "particle": _small("particle", np.arange(plan.most_particles), "1", "number of the particle"),
        "time": _small("time", times, UNITS["time"], "time"),
        "replica": _small("membrane", replica, "1", "number of the membrane at its point of the sweep"),
        "time_step": of_points([scheme.time_step for scheme in schemes], "s", "time step"),
        "is_bilinear": of_points(
            [scheme.interpolation == "bilinear" for scheme in schemes],
            "1",
            "whether interpolation is bilinear",
        ),
    }
    found["is_euler"] = of_points(
        [scheme.integrator == "euler" for scheme in schemes], "1", "whether the modes take Euler's update"
    )
    if schemes[0].resolved_lattice:
        lattices = [scheme.resolved_lattice for scheme in schemes]
        found["resolved_lattice"] = of_points(lattices, "1", "sites along each side that are simulated")
    if label := plan.points[0].parameters.surface:  # few enough digits for a float, as `where` makes of it
        found["surface_id"] = of_points([int(label.digest[:12], 16)] * len(schemes), "1", "digest of the map")
    for name, (_, _, key) in PARAMETERS.items():
        if name in plan.points[0].values:
            found[name] = of_points([point.values[name] for point in plan.points], key.unit, key.long_name)
    if plan.frames_per_snapshot:
        found["height_time"] = _small(
            "height_time", times[:: plan.frames_per_snapshot], UNITS["height_time"], "time of the snapshot"
        )
        first = plan.points[0]
        found |= _grid(_SNAPSHOT_DIMS, (first.system.sheet.lattice,) * 2, first.spacing, first.spacing)
    if plan.height_map:
        found |= _grid(_map_dims(plan), plan.height_map.heights.shape, *plan.height_map[1:3])
    return found


def surface(plan: Plan) -> dict[str, Small]:
    if not plan.height_map:
        return {}
    attrs = {
        **_attrs(UNITS["surface"], "height of the measured surface"),
        "boundary": "mirror" if plan.height_map.mirror else "periodic",
        "rows": len(plan.height_map.heights),  # by which the analysis knows a cropped map
        "columns": plan.height_map.heights.shape[1],
    }
    return {"surface": Small(_map_dims(plan), plan.height_map.heights / NANOMETRES_PER_MICROMETRE, attrs)}


def bulk(plan: Plan) -> dict[str, Bulk]:
    frames = _fitting(plan.frames, CHUNK_VALUES // CHUNK_FRAMES)
    shape, chunk = (plan.most_particles, plan.frames), (_fitting(plan.most_particles, frames), frames)
    found = {
        name: Bulk(
            ("membrane", "particle", "time"), shape, chunk, TRACKED[name].kind, _attrs(*TRACKED[name][:2])
        )
        for name in plan.tracked
    }
    if plan.snapshots:
        sites = (plan.points[0].system.sheet.lattice,) * 2
        found["height"] = Bulk(
            ("membrane", "height_time", "grid_y", "grid_x"),
            (plan.snapshots, *sites),
            (_fitting(plan.snapshots, prod(sites)), *sites),
            "f4",
            _attrs(UNITS["height"], "height of the membrane"),
        )
    return found


def bulk_bytes(plan: Plan) -> int:
    """For one membrane."""
    return sum(prod(variable.shape) * np.dtype(variable.kind).itemsize for variable in bulk(plan).values())


def require_memory(plan: Plan, membranes: int, remedy: str) -> None:
    """For holding so many membranes of the result at once."""
    needed, free = membranes * bulk_bytes(plan), psutil.virtual_memory().available
    if needed > free:
        raise EnsembleError(
            f"the result takes {bytes_text(needed)} of memory, and {bytes_text(free)} is free; {remedy}"
        )


def file_bytes(plan: Plan) -> int:
    """An estimate. Each chunk and each coordinate costs some bytes of its own."""
    states = sum(sealed_size(Member(point, 0)) for point in plan.points)
    fixed = 60_000 + 8 * plan.frames + (plan.height_map.heights.nbytes if plan.height_map else 0)
    return fixed + plan.size * (bulk_bytes(plan) + 400) + plan.replicas * states


def fill(variables: Mapping[str, Any], row: int, member: Member, checkpoints: Checkpoints) -> None:
    """Copy a finished membrane into arrays or netCDF variables, a chunk at a time.

    Each chunk maps the file anew, so that what has been read leaves memory.
    """
    layout = bulk(checkpoints.plan)
    for frames in blocks(checkpoints.plan.frames, layout["x"].chunk[1]):
        for particles in blocks(member.point.system.particles, layout["x"].chunk[0]):
            tracks = checkpoints.tracks(member)[frames, :, particles]
            for index, name in enumerate(checkpoints.plan.tracked):
                variables[name][row, particles, frames] = np.ascontiguousarray(tracks[:, index].T)
    if "height" in layout:
        for snapshots in blocks(checkpoints.plan.snapshots, layout["height"].chunk[0]):
            variables["height"][row, snapshots] = np.asarray(checkpoints.heights(member)[snapshots])


def _fitting(count: int, values_in_each: int) -> int:
    """How many fit in a chunk, evened out so that the last chunk is not mostly empty."""
    chunks = max(1, -(-count // max(1, CHUNK_VALUES // values_in_each)))
    return max(1, -(-count // chunks))


def _map_dims(plan: Plan) -> tuple[str, str]:
    return ("map_y", "map_x") if plan.points[0].parameters.membrane else _SNAPSHOT_DIMS


def _grid(dims: tuple[str, str], shape: tuple[int, ...], pixel_x: float, pixel_y: float) -> dict[str, Small]:
    return {
        dim: _small(dim, np.arange(sites) * pixel / NANOMETRES_PER_MICROMETRE, UNITS[dim], dim[-1])
        for dim, sites, pixel in zip(dims, shape, (pixel_y, pixel_x), strict=True)
    }


def _small(dim: str, values: Array, unit: str, long_name: str) -> Small:
    return Small((dim,), values, _attrs(unit, long_name))


def _attrs(unit: str, long_name: str) -> dict[str, str]:
    return {"units": unit, "long_name": long_name}
