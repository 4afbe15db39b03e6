"""The sheet at the particles: the waves plus the ground, and the seams of `sheet/ground.py`."""

from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array
from ensemble.physics import seam
from ensemble.physics.seam import on_map, seam_shift
from ensemble.stepper.compiled.jit import kernel
from ensemble.stepper.compiled.lanes import load, store
from ensemble.stepper.noise import LANES
from ensemble.stepper.sheet.compiled.local import SplineScratch, bilinear_values, spline_values
from ensemble.stepper.sheet.compiled.series import bilinear_basis, spectral_basis, sum_derivatives
from ensemble.stepper.sheet.ground import Tiling

for _formula in on_map, seam_shift, seam._conormal:
    kernel(_formula)


class SeriesArrays(NamedTuple):
    """These arrays serve waves that are summed directly."""

    at_sites: Array  # (site, function × derivative): the basis on the lattice; empty unless it is bilinear
    block: Array  # of `series.py`


class NodeArrays(NamedTuple):
    """These arrays serve the waves and the ground, where they are interpolated between nodes."""

    bilinear: bool
    has_waves: bool
    sizes: Array  # (part, axis): their periods
    nodes: tuple[Array, Array]  # empty if the part is absent or summed directly
    scratch: SplineScratch
    tiling: Tiling  # empty without seams
    starts: Array  # (2, particles), of this step
    places: Array  # (2, particles), on the map


@kernel
def sum_waves(series: SeriesArrays, coefficients: Array, points: Array, values: Array) -> None:
    for first in range(0, points.shape[1], LANES):
        for axis in range(2):
            along = points[axis, first : first + LANES]
            if series.at_sites.size:
                bilinear_basis(along, series.at_sites, series.block[axis])
            else:
                spectral_basis(along, series.block[axis])
        sum_derivatives(coefficients, series.block, len(along), values, first)


@kernel
def read_nodes(sheet: NodeArrays, points: Array, values: Array) -> None:
    """Complete values[0] to the whole sheet. Under waves, values[1] is left with the ground alone."""
    for part in range(2):
        nodes, at, size = sheet.nodes[part], points, sheet.sizes[part]
        if not nodes.size:
            continue
        if part == 1 and sheet.tiling.slopes.size:
            at = sheet.places
            for axis in range(2):
                edge, side = sheet.tiling.edge[axis], sheet.tiling.size[axis]
                for i in range(points.shape[1]):
                    at[axis, i] = on_map(points[axis, i], edge, side)
        found = values[part if sheet.has_waves else 0]
        if sheet.bilinear:
            bilinear_values(nodes, size, at, found)
        else:
            spline_values(nodes, size, at, sheet.scratch, found)
    if sheet.has_waves and sheet.nodes[1].size:
        for start in range(0, values[0].size, LANES):
            store(values, start, load(values, start) + load(values[1], start))


@kernel
def note_starts(sheet: NodeArrays, positions: Array) -> None:
    for axis in range(len(sheet.tiling.slopes)):
        for i in range(positions.shape[1]):
            sheet.starts[axis, i] = positions[axis, i]


@kernel
def cross_seams(sheet: NodeArrays, D_dt: float, ends: Array, values: Array, normals: Array) -> None:
    """Do what `Tiling.cross` does, for the few particles whose path may have touched a seam."""
    (edge, size, slopes), starts, count = sheet.tiling, sheet.starts, ends.shape[1]
    for axis in range(len(slopes)):
        other, per_size = 1 - axis, 1 / size[axis]
        for i in range(count):
            turns = ((starts[axis, i] + ends[axis, i]) / 2 - edge[axis]) * per_size
            line = edge[axis] + size[axis] * np.rint(turns)
            start, end = starts[axis, i] - line, ends[axis, i] - line
            exponential = (np.float64(normals[i]) ** 2 + np.float64(normals[count + i]) ** 2) / 2
            if not start * end < D_dt * exponential:
                continue
            last, inward = (1, -1) if start < 0 else (0, 1)
            turns = ((starts[other, i] + ends[other, i]) / 2 - edge[other]) / size[other]
            sample = int(np.floor(turns * slopes.shape[2])) % slopes.shape[2]
            across = along = 0.0
            if sheet.has_waves:
                across = values[0, 1 + axis, i] - values[1, 1 + axis, i]
                along = values[0, 1 + other, i] - values[1, 1 + other, i]
            here, beyond = slopes[axis, last, sample] + along, slopes[axis, 1 - last, sample] + along
            uniform = np.exp(-exponential)
            shift = seam_shift(D_dt, inward * start, inward * end, inward * across, here, beyond, uniform)
            ends[axis, i] += inward * shift[0]
            ends[other, i] += shift[1]
