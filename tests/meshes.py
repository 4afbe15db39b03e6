"""Meshes for the tests and the benchmarks, and their MSD by finite elements, without any stepper."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import splu
from scipy.spatial import ConvexHull


def hull(vertices):
    """Its triangles are wound either way."""
    return np.array(vertices, float), ConvexHull(vertices).simplices.astype(np.int32)


def on_unit_sphere(points):
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def split(vertices, triangles):
    """Each triangle in four."""
    sides = np.sort(np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1).reshape(-1, 2))
    edges, middle = np.unique(sides[:, 0].astype(np.int64) << 32 | sides[:, 1], return_inverse=True)
    (a, b, c), (ab, bc, ca) = triangles.T, middle.reshape(-1, 3).T + len(vertices)
    parts = np.array([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).transpose(2, 0, 1)
    middles = (vertices[edges >> 32] + vertices[edges & 2**32 - 1]) / 2
    return np.vstack([vertices, middles]), parts.reshape(-1, 3).astype(np.int32)


def sphere(splits=4):
    """A unit sphere of 20 × 4ⁿ triangles, wound outward."""
    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], turn) for a in (1, -1) for b in (1, -1) for turn in range(3)]
    vertices, triangles = hull(on_unit_sphere(np.array(corners)))
    triangles = np.where(np.linalg.det(vertices[triangles])[:, None] > 0, triangles, triangles[:, ::-1])
    for _ in range(splits):
        vertices, triangles = split(vertices, triangles)
        vertices = on_unit_sphere(vertices)
    return vertices, triangles


def bumpy(splits=4, height=0.15, waves=5):
    vertices, triangles = sphere(splits)
    x, y, z = waves * vertices.T
    return vertices * (1 + height * (np.sin(x) * np.sin(y) + np.sin(z + 1) * np.sin(x + 2)))[
        :, None
    ], triangles


def noisy(splits=3, noise=0.02):
    vertices, triangles = sphere(splits)
    return vertices * np.random.default_rng(0).normal(1, noise, (len(vertices), 1)), triangles


def dumbbell(splits=3):
    vertices, triangles = sphere(splits)
    waist = 0.15 + 1.2 * vertices[:, :1] ** 2
    return vertices * np.hstack([1.5 + 0 * waist, waist, waist]), triangles


def cube():
    return hull(list(np.ndindex(2, 2, 2)))


def grid(x, y, heights=0.0):
    """The open sheet of heights[x, y] over these lines."""
    places = np.meshgrid(x, y, indexing="ij")
    vertices = np.stack([*places, heights + 0.0 * places[0]], axis=-1).reshape(-1, 3)
    number = np.arange(len(vertices), dtype=np.int32).reshape(len(x), len(y))
    a, b, c, d = number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]
    return vertices, np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)


def part(vertices, triangles, kept):
    used, numbers = np.unique(triangles[kept], return_inverse=True)
    return vertices[used], numbers.reshape(-1, 3).astype(np.int32)


def bowl(splits=3):
    """An open one, with a jagged rim."""
    vertices, triangles = sphere(splits)
    return part(vertices, triangles, vertices[triangles].mean(axis=1) @ [0.3, 0.1, 1] < 0.1)


def voxels(mask):
    """The faces between full and empty voxels, as separate quads [quad, corner, axis]."""
    quads = []
    for axis in range(3):
        square = np.roll([[1, 0, 0], [1, 1, 0], [1, 1, 1], [1, 0, 1]], axis, axis=1)
        quads.append(np.argwhere(np.diff(np.pad(mask, 1), axis=axis))[:, None] + square)
    return np.vstack(quads).astype(float)


def stairs(radius=6):
    """A unit sphere of voxels."""
    mask = np.linalg.norm(np.mgrid[(slice(-radius, radius + 1),) * 3], axis=0) <= radius - 0.3
    vertices, quads = np.unique(voxels(mask).reshape(-1, 3), axis=0, return_inverse=True)
    return vertices / radius, quads.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3).astype(np.int32)


def element_msd(vertices, triangles, D_t):
    """The MSD of x, y and z as [axis, time], by linear elements in a space of inverse iterates."""
    corners = vertices[triangles]
    opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    areas = np.linalg.norm(np.cross(opposite[:, 0], opposite[:, 1]), axis=1)[:, None, None] / 2
    where = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    stiffness = sparse.csc_array(((opposite @ opposite.mT / (4 * areas)).ravel(), where))
    mass = sparse.csc_array(((areas * (1 + np.eye(3)) / 12).ravel(), where))
    factors = splu(
        mass + np.exp(np.log(D_t).mean()) * stiffness, "MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    found = []
    for coordinate in (vertices - vertices.mean(axis=0)).T:
        basis = [coordinate / np.sqrt(coordinate @ mass @ coordinate)]
        for _ in range(25):
            vector, known = factors.solve(mass @ basis[-1]), np.array(basis)
            for _ in range(2):
                vector -= known @ (mass @ vector) @ known
            basis.append(vector / np.sqrt(vector @ mass @ vector))
        known = np.array(basis)
        rates, modes = eigh(known @ (stiffness @ known.T))
        weights = (known @ (mass @ coordinate) @ modes) ** 2 / areas.sum()
        found.append(-2 * np.expm1(-np.outer(D_t, rates)) @ weights)
    return np.array(found)


def converged_msd(vertices, triangles, D_t, most=100_000):
    """The same for ever finer triangles. It converges geometrically, so three values give the rest."""
    found = [element_msd(vertices, triangles, D_t)]
    while len(found) < 3 or 4 * len(triangles) <= most:
        vertices, triangles = split(vertices, triangles)
        found.append(element_msd(vertices, triangles, D_t))
    before, last = np.diff(found[-3:], axis=0)
    shrinking = np.clip(last / before, 0, 0.6)
    return found[-1] + last * shrinking / (1 - shrinking)
