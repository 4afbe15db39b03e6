"""The one reader of meshes: from a file or from arrays to a checked mesh in µm, with any doubts about it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import EnsembleError, warn
from ensemble.formats.meshes.files import file_polygons
from ensemble.formats.meshes.mending import mended, place_text
from ensemble.formats.meshes.polygons import Lists, MeshError, Polygons
from ensemble.physics.mesh import Mesh
from ensemble.units import parse_unit

# Marching cubes on a bare mask gives faces in a few dozen directions, with many saddles between them.
STAIR_DIRECTIONS, STAIR_AREA, STAIR_SADDLES = 50, 0.9, 20
SAMPLED = 20_000  # triangles, for their directions


def read_mesh(source: Any, unit: str) -> Mesh:
    """Read a file, or a pair of vertices and faces."""
    name = source if isinstance(source, str) else "the mesh"
    try:
        with np.errstate(all="ignore"):  # on garbled numbers, which are named later
            polygons = (
                file_polygons(Path(source).expanduser()) if isinstance(source, str) else _of_arrays(source)
            )
            mesh, mends = mended(polygons)
    except EnsembleError as error:
        raise EnsembleError(f"shape.file: {error}") from None
    except (MeshError, OSError) as error:
        raise EnsembleError(f"shape.file: cannot use {name}: {error}") from None
    except Exception as error:  # each file format has its own ways to fail
        raise EnsembleError(f"shape.file: {name} is damaged or cut short; export it again") from error
    mesh = Mesh(mesh.vertices * parse_unit(unit).in_unit("um"), mesh.triangles)
    if mirrored := np.count_nonzero(mesh.is_mirrored & ~mesh.is_open) // 2:
        mends.append(
            f"edges between faces that are wound against each other, joined all the same: {mirrored:,}"
        )
    if mends:
        warn(f"shape.file: {name} is mended, with no effect on its surface ({'; '.join(mends)})")
    for doubt in _doubts(mesh):
        warn(f"shape.file: {name} {doubt}")
    return mesh


def _of_arrays(source: Any) -> Polygons:
    vertices, faces = source
    try:
        vertices = np.array(vertices, float)
        if getattr(faces, "ndim", 0) == 2:
            lists = Lists(np.full(len(faces), faces.shape[1]), np.array(faces, float).ravel())
        else:
            lists = Lists(
                np.array([len(face) for face in faces], int),
                np.array([each for face in faces for each in face], float),
            )
    except (TypeError, ValueError):
        vertices = np.empty(0)
    if vertices.ndim != 2 or vertices.shape[1] != 3:
        raise MeshError(
            "give (vertices, faces): rows of x, y and z, and rows of the vertices' numbers from 0"
        )
    return Polygons(vertices, lists)


def _doubts(mesh: Mesh) -> Iterator[str]:
    if (is_open := mesh.is_open).any():
        place = place_text(mesh.vertices[mesh.triangles.ravel()[is_open.argmax()]])
        yield (
            f"has {is_open.sum():,} open edges, {mesh.lengths[is_open].sum():.3g} um in all, such as "
            f"at {place} um; they reflect particles, so close any hole that the membrane does not have"
        )
    if len(shares := np.bincount(mesh.pieces, mesh.areas) / mesh.area) > 1:
        lowest = shares[mesh.pieces[mesh.vertices[mesh.triangles, 2].min(axis=1).argmin()]]
        floor = (
            f". A depth counts from its lowest point, on a piece with only {lowest:.1%}"
            if lowest < 0.05
            else ""
        )
        yield (
            f"has {len(shares):,} separate pieces, the largest with {shares.max():.0%} of the area; "
            f"particles start on all of them, and each stays on its own{floor}"
        )
    if _has_stairs(mesh):
        yield (
            "has stairs, as marching cubes leave on a bare mask. They count as area, and slow particles by "
            "several percent or more; blur the mask by about one voxel, and mesh it again"
        )


def _has_stairs(mesh: Mesh) -> bool:
    if len(mesh.triangles) < 4 * STAIR_DIRECTIONS or np.sum(mesh.angle_defects < -0.03) < STAIR_SADDLES:
        return False
    chosen = slice(None, None, 1 + len(mesh.triangles) // SAMPLED)
    normals = mesh.normals[chosen] * np.sign(mesh.normals[chosen] @ [1, np.exp(1), np.pi])[:, None]
    directions = np.unique((97 * normals).round().astype(int), axis=0, return_inverse=True)[1]
    areas = np.sort(np.bincount(directions.ravel(), mesh.areas[chosen]))
    return bool(areas[-STAIR_DIRECTIONS:].sum() > STAIR_AREA * areas.sum())
