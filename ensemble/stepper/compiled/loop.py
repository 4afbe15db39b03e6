"""The compiled time loop, in the order of `stepper/reference.py`."""

from typing import NamedTuple

import numpy as np

from ensemble.physics import averaging, geometry
from ensemble.physics.averaging import averaged_drift, averaged_kick
from ensemble.physics.geometry import displacement, kick_factors, kick_sums, projected_force
from ensemble.physics.modes import Array
from ensemble.stepper.compiled.jit import entry_point, kernel
from ensemble.stepper.compiled.lanes import load, splat, store, total
from ensemble.stepper.compiled.local import bilinear_values, spline_values
from ensemble.stepper.compiled.random import fill_normals
from ensemble.stepper.compiled.series import bilinear_basis, spectral_basis, sum_derivatives
from ensemble.stepper.compiled.springs import SpringArrays, place, push_anchored, push_riding, read
from ensemble.stepper.noise import LANES

for _formula in geometry.kick_factors, geometry.kick_sums, averaging._factor, averaged_kick, averaged_drift:
    kernel(_formula)


class ModeArrays(NamedTuple):
    coefficients: Array  # (sites, sites), a view of `flat`
    flat: Array  # padded, like the rest
    before: Array
    loss: Array  # empty if the membrane stands still
    spread: Array
    control: Array  # the weights of the slope control


class FieldArrays(NamedTuple):
    present: bool
    bilinear: bool
    size: tuple[float, float]
    nodes: Array  # of the transform; empty if the series is summed directly
    at_sites: Array  # (site, function × derivative): the basis on the lattice, for the bilinear sum
    block: Array
    weights: Array  # (3, LANES), scratch
    values: Array  # (6, padded particles)


@entry_point
def run_steps(
    first: int,
    last: int,
    steps_per_frame: int,
    hop: float,
    generators: Array,
    normals: Array,
    positions: Array,
    sums: Array,
    control_offset: float,
    averaged: Array,
    modes: ModeArrays,
    fields: tuple[FieldArrays, FieldArrays],
    values: Array,
    riding: SpringArrays,
    anchored: SpringArrays,
    frames: Array,
) -> int:
    """Take the steps first, ..., last - 1, with hop = D Δt. Returns the number of frames filled."""
    filled = 0
    kicks = normals[len(modes.loss) :]
    for step in range(first, last):
        fill_normals(generators, normals)
        _read_sheet(fields, modes.coefficients, positions, values)
        if step >= 0 and step % steps_per_frame == 0:
            _record(positions, values, sums, frames[filled])
            filled += 1
        control = control_offset + _move_membrane(modes, normals, positions, riding, anchored)
        if len(averaged):
            _move_under_fast_waves(positions, sums, values, kicks, hop, control, averaged)
        else:
            _move_particles(positions, values, riding, kicks, hop)
            if len(sums):
                _sum_kicks(sums, values, kicks, hop, control)
    return filled


@kernel
def _read_sheet(
    fields: tuple[FieldArrays, FieldArrays], coefficients: Array, positions: Array, values: Array
) -> None:
    """The sum of the waves and the ground. The first of them that is present writes straight to `values`."""
    for field in fields:
        if field.present:
            _read_field(field, coefficients, positions)
    if fields[0].present and fields[1].present:
        for start in range(0, values.size, LANES):
            store(values, start, load(values, start) + load(fields[1].values, start))


@kernel
def _read_field(field: FieldArrays, coefficients: Array, positions: Array) -> None:
    if len(field.nodes) == 0:
        for first in range(0, positions.shape[1], LANES):
            for axis in range(2):
                points = positions[axis, first : first + LANES]
                if field.bilinear:
                    bilinear_basis(points, field.at_sites, field.block[axis])
                else:
                    spectral_basis(points, field.block[axis])
            sum_derivatives(coefficients, field.block, field.values, first)
    elif field.bilinear:
        bilinear_values(field.nodes, field.size, positions, field.values)
    else:
        spline_values(field.nodes, field.size, positions, field.weights, field.values)


@kernel
def _record(positions: Array, values: Array, sums: Array, frame: Array) -> None:
    for particle in range(positions.shape[1]):
        frame[0, particle], frame[1, particle] = positions[0, particle], positions[1, particle]
        for field in range(len(values)):
            frame[2 + field, particle] = values[field, particle]
        for which in range(len(sums)):
            frame[2 + len(values) + which, particle] = sums[which, particle]


@kernel
def _move_membrane(
    modes: ModeArrays, normals: Array, positions: Array, riding: SpringArrays, anchored: SpringArrays
) -> float:
    """c += spread·ξ - loss·c, then the springs push. Returns Σ control·c² as it was before."""
    c, has_proteins, squares = modes.flat, len(riding.forces) > 0, splat(0)
    if has_proteins:
        for start in range(0, len(c), LANES):
            store(modes.before, start, load(c, start))
    for start in range(0, len(modes.loss), LANES):
        old = load(c, start)
        squares += load(modes.control, start) * old * old
        store(
            c, start, old + (load(modes.spread, start) * load(normals, start) - load(modes.loss, start) * old)
        )
    if has_proteins:
        place(riding, positions)
        push_riding(riding, modes.before, c)
    if len(anchored.forces):
        push_anchored(anchored, normals[len(modes.loss) + positions.size :], c)
    if has_proteins:
        read(riding, modes.before, c)
    return total(squares)


@kernel
def _move_particles(positions: Array, values: Array, riding: SpringArrays, noise: Array, hop: float) -> None:
    """R += D Δt (b + g⁻¹ f) + √(2DΔt) G ξ"""
    count, reach = positions.shape[1], np.sqrt(2 * hop)
    x, y, noise_y = positions[0], positions[1], noise[count:]
    for i in range(count):
        hx, hy = np.float64(values[1, i]), np.float64(values[2, i])
        wx, wy = reach * noise[i], reach * noise_y[i]
        dx, dy = displacement(hop, wx, wy, hx, hy, values[3, i], values[4, i], values[5, i])
        x[i] += dx
        y[i] += dy
    for i in range(len(riding.forces)):
        fx, fy = projected_force(values[1, i], values[2, i], riding.readings[1, i], riding.readings[2, i])
        x[i] += hop * riding.forces[i] * fx
        y[i] += hop * riding.forces[i] * fy


@kernel
def _sum_kicks(sums: Array, values: Array, noise: Array, hop: float, control: float) -> None:
    count, reach = sums.shape[1], np.sqrt(2 * hop)
    for i in range(count):
        hx, hy = np.float64(values[1, i]), np.float64(values[2, i])
        level, tilt = kick_factors(hx, hy)
        added = kick_sums(hop, reach * noise[i], reach * noise[count + i], hx, hy, level, tilt, control)
        for which in range(len(added)):
            sums[which, i] += added[which]


@kernel
def _move_under_fast_waves(
    positions: Array, sums: Array, values: Array, noise: Array, hop: float, control: float, averaged: Array
) -> None:
    """R += D Δt b̄ + √(2DΔt ā) ξ"""
    count, reach = positions.shape[1], np.sqrt(2 * hop)
    for i in range(count):
        hx, hy = np.float64(values[1, i]), np.float64(values[2, i])
        level, tilt = averaged_kick(averaged, hx, hy)
        added = kick_sums(hop, reach * noise[i], reach * noise[count + i], hx, hy, level, tilt, control)
        bx, by = averaged_drift(averaged, hx, hy, values[3, i], values[4, i], values[5, i])
        positions[0, i] += hop * bx + added[0]
        positions[1, i] += hop * by + added[1]
        for which in range(len(sums)):
            sums[which, i] += added[which]
