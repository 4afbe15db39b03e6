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
from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.formats.result import (
    DIGEST_DIGITS,
    FORMAT_VERSION,
    HEIGHT,
    SCHEME_LABELS,
    TRACKED,
    WITHOUT_AVERAGED_WAVES,
    Meaning,
    Variable,
    axis,
)
from ensemble.numerics.scheme import FLAGS
from ensemble.storage.checkpoints import sealed_size
from ensemble.storage.record import StoredPoint
from ensemble.study.keys import PARAMETERS
from ensemble.study.plan import Plan, Point
from ensemble.wording import bytes_text

CHUNK_VALUES = 2**19
CHUNK_FRAMES = 2**15
BLOCK_BYTES = 2**21  # of small membranes, which are written and read together
FEWEST_CHUNKS = 1024  # along `membrane`, before small membranes share one


# Bytes of a file beside its values, measured on files of netCDF 4.9.
HEADER_BYTES, COORDINATE_BYTES, CHUNK_INDEX_BYTES = 130_000, 150, 50
REPLICA = Meaning("1", "number of the membrane at its point of the sweep")
STREAM = Meaning("1", "digest of the seed, the parameters and the replica")
VARIANT = Meaning("1", "digest of what the other coordinates do not tell")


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


def coordinates(plan: Plan, indices: Array) -> Iterator[tuple[str, Variable]]:
    """Yield the coordinates of a result that holds the members with these indices."""
    times = np.arange(plan.frames) * plan.save_every
    replicas = indices - by_member(plan, plan.first_members[:-1], indices)
    streams = by_member(plan, [_digest([plan.seed, point.key]) for point in plan.points], indices) + replicas
    yield "membrane", axis("membrane", indices, Meaning("1", "number of the membrane"))
    yield "particle", axis("particle", np.arange(plan.most_particles), Meaning("1", "number of the particle"))
    yield "time", axis("time", times, Meaning("s", "time"))
    yield "replica", axis("membrane", replicas, REPLICA)
    yield "stream_id", axis("membrane", streams, STREAM)
    labels = list(map(_labels, plan.points))
    meanings = {"variant_id": VARIANT, **SCHEME_LABELS, **plan.points[0].geometry.LABELS}
    meanings |= {name: Meaning(key.unit, key.long_name) for name, (_, _, key) in PARAMETERS.items()}
    for name in filter(labels[0].__contains__, meanings):
        yield (
            name,
            axis("membrane", by_member(plan, [each[name] for each in labels], indices), meanings[name]),
        )
    if plan.frames_per_snapshot:
        snapshot_times = times[:: plan.frames_per_snapshot]
        yield "height_time", axis("height_time", snapshot_times, Meaning("s", "time of the snapshot"))
        yield from plan.snapshot_axes.items()


def _labels(point: Point) -> dict[str, Any]:
    """Return the values of the coordinates that all membranes of a point share."""
    geometry = point.geometry
    parameters = {name: value for name, value in geometry.identity.items() if name in PARAMETERS}
    return {"variant_id": _variant(point), **point.scheme.labels(), **geometry.labels(), **parameters}


def _variant(point: Point) -> int:
    """Digest what no other coordinate tells, such as the places of tethers. It is 0 if there is nothing."""
    digested = (name.removesuffix("_id") for name in point.geometry.LABELS)
    told = {*PARAMETERS, *digested, *SCHEME_LABELS, *(field for field, _ in FLAGS.values()), "sums_kicks"}
    facts = {**point.geometry.identity, **StoredPoint.of(point).later_fields()}
    untold = {name: value for name, value in facts.items() if name not in told}
    return _digest(untold) if untold else 0


def _digest(facts: object) -> int:
    return int(sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:DIGEST_DIGITS], 16)


def fixed_variables(plan: Plan) -> dict[str, Variable]:
    """Return what the geometry adds to a result, such as a map, with the coordinates of its dimensions."""
    return plan.points[0].geometry.variables()


def by_member(plan: Plan, values: list[Any], indices: Array) -> Array:
    """Spread a value for each point over the members with these indices."""
    return np.repeat(values, np.diff(plan.first_members))[indices]


def bulk(plan: Plan) -> dict[str, Bulk]:
    frames = _fitting(plan.frames, CHUNK_VALUES // CHUNK_FRAMES)
    shape, chunk = (plan.most_particles, plan.frames), (_fitting(plan.most_particles, frames), frames)
    found = {
        name: Bulk(("membrane", "particle", "time"), shape, chunk, TRACKED[name].kind, TRACKED[name].attrs)
        for name in plan.tracked
    }
    if plan.snapshots:
        dims, sites = ("membrane", "height_time", *plan.snapshot_axes), plan.snapshot_shape
        snapshots = _fitting(plan.snapshots, prod(sites))
        found["height"] = Bulk(dims, (plan.snapshots, *sites), (snapshots, *sites), HEIGHT.kind, HEIGHT.attrs)
    if any(point.scheme.resolved_lattice for point in plan.points):
        for name in {"z", "height"} & found.keys():
            found[name] = found[name]._replace(attrs={**found[name].attrs, "comment": WITHOUT_AVERAGED_WAVES})
    return found


def bulk_bytes(plan: Plan) -> int:
    """Return the size of one membrane's tracks and snapshots in the file."""
    return sum(prod(variable.shape) * np.dtype(variable.kind).itemsize for variable in bulk(plan).values())


def require_memory(plan: Plan, membranes: int, remedy: str) -> None:
    """Refuse to hold so many membranes of the result at once if the memory is too small."""
    needed, free = membranes * bulk_bytes(plan), psutil.virtual_memory().available
    if needed > free:
        raise EnsembleError(
            f"the result takes {bytes_text(needed)} of memory, and {bytes_text(free)} is free; {remedy}"
        )


def file_bytes(plan: Plan) -> int:
    """Estimate the size of the finished file."""
    states = sum(point.replicas * point.strands * sealed_size(point) for point in plan.points)
    fixed = 8 * plan.frames + sum(variable.values.nbytes for variable in fixed_variables(plan).values())
    overhead = COORDINATE_BYTES + CHUNK_INDEX_BYTES * len(plan.tracked) // rows_per_chunk(plan)
    return HEADER_BYTES + fixed + plan.size * (bulk_bytes(plan) + overhead) + states


def disk_bytes(plan: Plan) -> int:
    """Estimate the file together with its checkpoints, in which all the tracks have double precision."""
    narrow = sum(TRACKED[name].kind == "f4" for name in plan.tracked)
    return 2 * file_bytes(plan) + 4 * narrow * plan.size * plan.most_particles * plan.frames


def rows_per_chunk(plan: Plan) -> int:
    """Return how many membranes share a chunk. That is one, unless there are very many small ones."""
    return max(1, min(plan.size // FEWEST_CHUNKS, _small_rows(plan) // 4))


def rows_at_once(plan: Plan) -> int:
    """Return how many membranes are written and read together, in whole chunks."""
    return _small_rows(plan) // rows_per_chunk(plan) * rows_per_chunk(plan)


def _small_rows(plan: Plan) -> int:
    states = max(point.strands * sealed_size(point) for point in plan.points)
    return max(1, BLOCK_BYTES // (bulk_bytes(plan) + states))


def _fitting(count: int, values_in_each: int) -> int:
    """Return how many of `count` rows fit in a chunk, evened out so that the last one is not mostly empty."""
    chunks = max(1, -(-count // max(1, CHUNK_VALUES // values_in_each)))
    return max(1, -(-count // chunks))
