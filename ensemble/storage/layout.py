"""The variables of a result, for its file and for a Dataset in memory alike."""

import json
from collections.abc import Iterator
from functools import cache
from hashlib import sha256
from importlib.metadata import version
from math import prod
from typing import Any, NamedTuple

import numpy as np
import psutil

from ensemble import __version__
from ensemble.description.parameters import NANOMETRES_PER_MICROMETRE, PARAMETERS
from ensemble.description.result import FORMAT_VERSION, TRACKED, UNITS
from ensemble.errors import EnsembleError
from ensemble.physics.modes import Array
from ensemble.planning.plan import Plan, Point
from ensemble.storage.checkpoints import sealed_size
from ensemble.storage.record import StoredPoint
from ensemble.wording import bytes_text

CHUNK_VALUES = 2**19
CHUNK_FRAMES = 2**15
BLOCK_BYTES = 2**21  # of small membranes, which are written and read together
FEWEST_CHUNKS = 1024  # along `membrane`, before small membranes share one
# The coordinates that say whether a field of the scheme has a value.
FLAGS = {
    "is_bilinear": ("interpolation", "bilinear", "whether interpolation is bilinear"),
    "is_euler": ("integrator", "euler", "whether the modes take Euler's update"),
    "is_geodesic": ("walk", "geodesic", "whether the particles step along geodesics"),
    "is_tiled": ("tiles_map", True, "whether a map that is not periodic is repeated, and not reflected"),
}
_SNAPSHOT_DIMS = "grid_y", "grid_x"
_DIGITS = 12  # of a digest: few enough for a float, which xarray may make of it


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
    return {
        "title": "Particles diffusing on membranes, simulated by membrane-ensemble",
        "format_version": FORMAT_VERSION,
        "study": json.dumps({**plan.study, "seed": plan.seed}, sort_keys=True),
        "seed": plan.seed,
        "versions": _versions(),
        "failed_membranes": failed,
    }


@cache
def _versions() -> str:
    libraries = "numpy", "numba", "pyfftw", "distributed", "netCDF4"
    return json.dumps({"membrane-ensemble": __version__} | {name: version(name) for name in libraries})


def coordinates(plan: Plan, indices: Array) -> Iterator[tuple[str, Small]]:
    """For the members with these indices."""
    times = np.arange(plan.frames) * plan.save_every
    replicas = indices - by_member(plan, plan.first_members[:-1], indices)
    streams = by_member(plan, [_digest([plan.seed, point.key]) for point in plan.points], indices) + replicas
    yield "membrane", _small("membrane", indices, "1", "number of the membrane")
    yield "particle", _small("particle", np.arange(plan.most_particles), "1", "number of the particle")
    yield "time", _small("time", times, UNITS["time"], "time")
    yield "replica", _small("membrane", replicas, "1", "number of the membrane at its point of the sweep")
    yield "stream_id", _small("membrane", streams, "1", "digest of the seed, the parameters and the replica")
    for name, (values, unit, long_name) in _labels(plan).items():
        yield name, _small("membrane", by_member(plan, values, indices), unit, long_name)
    if plan.frames_per_snapshot:
        first, times = plan.points[0], times[:: plan.frames_per_snapshot]
        yield "height_time", _small("height_time", times, UNITS["height_time"], "time of the snapshot")
        yield from _grid(_SNAPSHOT_DIMS, (first.system.sheet.lattice,) * 2, first.spacing, first.spacing)
    if plan.height_map:
        yield from _grid(
            _map_dims(plan), plan.height_map.heights.shape, plan.height_map.pixel_x, plan.height_map.pixel_y
        )


def _labels(plan: Plan) -> dict[str, tuple[list[Any], str, str]]:
    """The coordinates that have a value for each point, with their units and long names."""
    points = plan.points
    schemes = [point.scheme for point in points]
    found: dict[str, tuple[list[Any], str, str]] = {
        "time_step": ([scheme.time_step for scheme in schemes], "s", "time step"),
        "variant_id": (list(map(_variant, points)), "1", "digest of what the other coordinates do not tell"),
    }
    for name, (field, value, long_name) in FLAGS.items():
        found[name] = [getattr(scheme, field) == value for scheme in schemes], "1", long_name
    if any(scheme.resolved_lattice for scheme in schemes):
        lattices = [point.system.sheet.lattice for point in points]
        found["resolved_lattice"] = lattices, "1", "sites along each side that are simulated"
    if plan.height_map and (label := points[0].parameters.surface):
        roughness = np.std(plan.height_map.heights / NANOMETRES_PER_MICROMETRE)
        for name, value, unit, long_name in (
            ("surface_id", int(label.digest[:_DIGITS], 16), "1", "digest of the map"),
            ("is_mirrored", plan.height_map.mirror, "1", 'whether the boundary of the map is "mirror"'),
            ("map_roughness", roughness, "um", "standard deviation of the heights of the map"),
        ):
            found[name] = [value] * len(points), unit, long_name
    for name, (_, _, key) in PARAMETERS.items():
        if name in points[0].values:
            found[name] = [point.values[name] for point in points], key.unit, key.long_name
    return found


def _variant(point: Point) -> int:
    """Such as the positions of tethers. 0 if there is nothing to tell."""
    told = {*PARAMETERS, "surface", "sums_kicks", "resolved_lattice", *(flag[0] for flag in FLAGS.values())}
    facts = point.values | StoredPoint.of(point).novelties()
    untold = {name: value for name, value in facts.items() if name not in told}
    return _digest(untold) if untold else 0


def _digest(facts: object) -> int:
    return int(sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:_DIGITS], 16)


def by_member(plan: Plan, values: list[Any], indices: Array) -> Array:
    """From a value for each point."""
    return np.repeat(values, np.diff(plan.first_members))[indices]


def surface(plan: Plan) -> dict[str, Small]:
    if not plan.height_map:
        return {}
    attrs = {
        **_attrs(UNITS["surface"], "height of the measured surface"),
        "boundary": "mirror" if plan.height_map.mirror else "periodic",
        "rows": len(plan.height_map.heights),  # by which the analysis knows a cropped map
        "columns": plan.height_map.heights.shape[1],
    }
    if plan.height_map.choice:
        attrs["channel"] = plan.height_map.choice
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
    states = sum(point.replicas * point.strands * sealed_size(point) for point in plan.points)
    fixed = 130_000 + 8 * plan.frames + (plan.height_map.heights.nbytes if plan.height_map else 0)
    return (
        fixed + plan.size * (bulk_bytes(plan) + 150 + 50 * len(plan.tracked) // rows_per_chunk(plan)) + states
    )


def disk_bytes(plan: Plan) -> int:
    """The file with its checkpoints, in which all the tracks have double precision."""
    narrow = sum(TRACKED[name].kind == "f4" for name in plan.tracked)
    return 2 * file_bytes(plan) + 4 * narrow * plan.size * plan.most_particles * plan.frames


def rows_per_chunk(plan: Plan) -> int:
    """One, but for very many small membranes."""
    return max(1, min(plan.size // FEWEST_CHUNKS, _small_rows(plan) // 4))


def rows_at_once(plan: Plan) -> int:
    """Whole chunks."""
    return _small_rows(plan) // rows_per_chunk(plan) * rows_per_chunk(plan)


def _small_rows(plan: Plan) -> int:
    states = max(point.strands * sealed_size(point) for point in plan.points)
    return max(1, BLOCK_BYTES // (bulk_bytes(plan) + states))


def _fitting(count: int, values_in_each: int) -> int:
    """How many fit in a chunk, evened out so that the last chunk is not mostly empty."""
    chunks = max(1, -(-count // max(1, CHUNK_VALUES // values_in_each)))
    return max(1, -(-count // chunks))


def _map_dims(plan: Plan) -> tuple[str, str]:
    return ("map_y", "map_x") if plan.points[0].parameters.membrane else _SNAPSHOT_DIMS


def _grid(
    dims: tuple[str, str], shape: tuple[int, ...], pixel_x: float, pixel_y: float
) -> Iterator[tuple[str, Small]]:
    for dim, sites, pixel in zip(dims, shape, (pixel_y, pixel_x), strict=True):
        yield dim, _small(dim, np.arange(sites) * pixel / NANOMETRES_PER_MICROMETRE, UNITS[dim], dim[-1])


def _small(dim: str, values: Array, unit: str, long_name: str) -> Small:
    return Small((dim,), values, _attrs(unit, long_name))


def _attrs(unit: str, long_name: str) -> dict[str, str]:
    return {"units": unit, "long_name": long_name}
