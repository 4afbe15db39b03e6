"""From the polygons of a file to a mesh that a particle can walk on.

What changes no path is mended. Slivers, and triangles whose corners lie on a line, need no mending.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ensemble import limits
from ensemble.arrays import Array
from ensemble.formats.meshes.polygons import Lists, MeshError, Polygons, require_few
from ensemble.physics.mesh import Mesh, area_vectors, components, edge_numbers

SEAM = 1e-4  # of the usual edge's length; the vertices of open edges that are as close are one
NO_LENGTH = 1e-12  # of the whole mesh's size
LARGEST_CONCAVE = 500  # corners of a polygon


def mended(polygons: Polygons) -> tuple[Mesh, list[str]]:
    """Return the mesh in the file's own unit, and what was done to it."""
    with np.errstate(invalid="ignore"):
        vertices, faces = polygons.vertices.astype(float) + 0.0, polygons.faces  # no negative zeros
    _require_sound(vertices, faces)
    triangles = _triangulated(vertices, Lists(faces.sizes, faces.values.astype(np.int32)))
    made, used = len(triangles), np.count_nonzero(np.bincount(triangles.ravel()))
    triangles = _welded(vertices, triangles)
    welded = used - np.count_nonzero(np.bincount(triangles.ravel()))
    triangles = _without_empty_pieces(vertices, _without_surplus(vertices, triangles))
    is_used = np.bincount(triangles.ravel(), minlength=len(vertices)) > 0
    mesh = Mesh(vertices[is_used], (np.cumsum(is_used, dtype=np.int32) - 1)[triangles])
    if not mesh.area > 0:
        raise MeshError("its faces have no area; check that it is a surface")
    counts = {
        "polygons split into triangles": np.count_nonzero(faces.sizes > 3),
        "repeated vertices joined": 0 if polygons.repeats_vertices else welded,
        "empty or repeated faces dropped": made - len(triangles) + np.count_nonzero(faces.sizes < 3),
    }
    return mesh, [f"{what}: {count:,}" for what, count in counts.items() if count]


def place_text(point: Array) -> str:
    return f"({', '.join(f'{each:z.6g}' for each in point)})"


def _require_sound(vertices: Array, faces: Lists) -> None:
    if faces.sizes.sum() != len(faces.values) or np.any(faces.sizes < 0):
        raise EOFError
    require_few(triangles := np.maximum(faces.sizes - 2, 0).sum())
    if not triangles:
        raise MeshError("it has no faces; points or lines are no surface, so reconstruct one from them")
    corners = faces.values
    if (is_wrong := ~((corners >= 0) & (corners < len(vertices)) & (corners == np.floor(corners)))).any():
        face = np.searchsorted(faces.starts, is_wrong.argmax(), side="right") - 1
        raise MeshError(
            f"face {face} has the vertex {corners[is_wrong][0]:.10g}, but there are {len(vertices)}, "
            "counted from 0; export it again"
        )
    if (is_wrong := ~(abs(vertices).max(axis=1) < limits.MAGNITUDE)[corners.astype(int)]).any():
        vertex = int(corners[is_wrong][0])
        raise MeshError(f"vertex {vertex}, counted from 0, lies at {place_text(vertices[vertex])}; remove it")


def _triangulated(vertices: Array, faces: Lists) -> Array:
    """Split each polygon as a fan from its first corner, or by cutting off ears where that would fold."""
    parts = []
    for size in np.unique(faces.sizes[faces.sizes >= 3]):
        corners = faces.values[faces.starts[faces.sizes == size, None] + np.arange(size)]
        fans = np.stack(np.broadcast_arrays(corners[:, :1], corners[:, 1:-1], corners[:, 2:]), axis=-1)
        if size > 3:
            areas = area_vectors(vertices, fans.reshape(-1, 3)).reshape(fans.shape)
            whole = areas.sum(axis=1, keepdims=True)
            folds = ((areas * whole).sum(axis=-1) < -1e-9 * (whole**2).sum(axis=-1)).any(axis=1)
            for polygon in np.flatnonzero(folds):
                fans[polygon] = list(_ears(vertices, corners[polygon], whole[polygon, 0]))
        parts.append(fans.reshape(-1, 3))
    return np.vstack(parts)


def _ears(vertices: Array, corners: Array, normal: Array) -> Iterator[Array]:
    """Cut corners off a concave polygon, each time one whose triangle holds no other corner."""

    def is_ear(ear: Array) -> bool:
        points = vertices[ear]
        inward = np.cross(normal, np.roll(points, -1, axis=0) - points)
        depths = ((vertices[np.setdiff1d(corners, ear), None] - points) * inward).sum(axis=-1)
        return bool(inward[0] @ (points[2] - points[0]) > 0 and not (depths >= 0).all(axis=1).any())

    while len(corners) > 3:
        candidates = range(len(corners) if len(corners) <= LARGEST_CONCAVE else 0)
        tip = next((tip for tip in candidates if is_ear(corners[[tip - 2, tip - 1, tip]])), None)
        if tip is None:
            raise MeshError(
                f"the polygon at {place_text(vertices[corners].mean(axis=0))} crosses itself, or is too "
                "intricate; export the mesh as triangles"
            )
        yield corners[[tip - 2, tip - 1, tip]]
        corners = np.delete(corners, tip - 1)
    yield corners


def _welded(vertices: Array, triangles: Array) -> Array:
    """Close the seams, and shrink the edges without length. Closed pieces that merely touch stay apart."""
    ends = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    lengths = np.sqrt(sum((axis[ends[0]] - axis[ends[1]]) ** 2 for axis in vertices.T))
    is_short = lengths <= NO_LENGTH * np.ptp(vertices[triangles[:, 0]], axis=0).max()
    seam = SEAM * np.median(lengths[~is_short]) if not is_short.all() else 0.0
    triangles = _merged(triangles, ends[0][is_short], ends[1][is_short])
    # Equal places first, since a file of loose triangles has too many for a tree.
    rim = _on_rim(triangles)
    kinds = np.zeros(len(rim), int)
    for axis in vertices[rim].T:
        codes, values = pd.factorize(axis)
        kinds = pd.factorize(kinds * len(values) + codes)[0]
    is_first = np.diff(np.maximum.accumulate(kinds), prepend=-1) > 0
    triangles = _merged(triangles, rim, rim[is_first][kinds])
    rim = _on_rim(triangles)
    near = KDTree(vertices[rim]).query_pairs(seam, output_type="ndarray")
    return _merged(triangles, *rim[near].T)


def _merged(triangles: Array, first: Array, second: Array) -> Array:
    """Make each of these pairs one vertex."""
    if not len(first):
        return triangles
    groups = components(first, second, triangles.max() + 1)
    return np.unique(groups, return_index=True)[1].astype(np.int32)[groups][triangles]


def _is_collapsed(triangles: Array) -> Array:
    return (triangles == np.roll(triangles, 1, axis=1)).any(axis=1)


def _edges(triangles: Array) -> tuple[Array, Array]:
    """Return the `edge_numbers` that occur, and how many triangles each has."""
    return np.unique(edge_numbers(triangles), return_counts=True)


def _ends(edges: Array) -> Array:
    return np.array([edges >> 32, edges & 2**32 - 1])


def _on_rim(triangles: Array) -> Array:
    edges, faces = _edges(triangles[~_is_collapsed(triangles)])
    return np.flatnonzero(np.bincount(_ends(edges[faces == 1]).ravel()))


def _without_empty_pieces(vertices: Array, triangles: Array) -> Array:
    areas = np.linalg.norm(area_vectors(vertices, triangles), axis=1)
    if (areas > (least := NO_LENGTH * areas.sum())).all():
        return triangles
    pieces = Mesh(vertices, triangles).pieces
    return triangles[np.bincount(pieces, areas)[pieces] > least]


def _without_surplus(vertices: Array, triangles: Array) -> Array:
    """Drop triangles that have collapsed or repeat another, and empty ones that crowd an edge."""
    triangles = triangles[~_is_collapsed(triangles)]
    triangles = triangles[~pd.DataFrame(np.sort(triangles, axis=1)).duplicated().to_numpy()]
    edges, faces = _edges(triangles)
    if faces.max(initial=0) <= 2:
        return triangles
    areas = np.linalg.norm(area_vectors(vertices, triangles), axis=1)
    crowds = np.isin(edge_numbers(triangles), edges[faces > 2]).reshape(-1, 3).any(axis=1)
    edges, faces = _edges(triangles := triangles[~crowds | (areas > NO_LENGTH * areas.mean())])
    if len(crowded := np.flatnonzero(faces > 2)):
        (start, end), others = map(place_text, vertices[_ends(edges[crowded[0]])]), len(crowded) - 1
        raise MeshError(
            f"{faces[crowded[0]]} faces meet at the edge from {start} to {end}"
            + (f", and more than two at {others} other edges" if others else "")
            + ", so a particle's way on is not defined; remove the extra faces, as MeshLab's "
            '"Repair non Manifold Edges" does'
        )
    return triangles
