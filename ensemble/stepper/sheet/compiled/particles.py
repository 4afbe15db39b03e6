"""The particles' part of a step. `values` is the sheet at them, as [field, padded particle]."""

from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array, Pair
from ensemble.physics import averaging, brownian, geodesic
from ensemble.physics.averaging import averaged_drift, averaged_kick
from ensemble.physics.brownian import displacement, kick_factors, kick_sums, projected_force
from ensemble.physics.geodesic import Shape, geodesic_move, geodesic_sums, halfway
from ensemble.stepper.compiled.jit import kernel
from ensemble.stepper.compiled.lanes import Vector, load, store
from ensemble.stepper.noise import LANES
from ensemble.stepper.sheet.compiled.heights import NodeArrays, read_nodes
from ensemble.stepper.sheet.compiled.springs import SpringArrays

for _formula in (
    *(brownian.metric, brownian._downhill, brownian.drift, displacement, projected_force),
    *(kick_factors, kick_sums, averaging._factor, averaged_kick, averaged_drift),
    *(halfway, geodesic_move, geodesic_sums, geodesic.launched, geodesic.acceleration),
    *(geodesic.transported, geodesic.gaussian_curvature),
):
    kernel(_formula)


class ParticleArrays(NamedTuple):
    positions: Array
    sums: Array
    values: Array  # (start or middle of the step, part, field, padded particle), of `heights.read_nodes`
    middles: Array  # (2, particles), of their geodesics
    added: Array  # (5, padded particles), scratch


@kernel
def record(particles: ParticleArrays, frame: Array) -> None:
    positions, sums, values = particles.positions, particles.sums, particles.values[0, 0]
    for i in range(positions.shape[1]):
        frame[0, i], frame[1, i] = positions[0, i], positions[1, i]
        for field in range(len(values)):
            frame[2 + field, i] = values[field, i]
        for which in range(len(sums)):
            frame[2 + len(values) + which, i] = sums[which, i]


@kernel
def move_straight(particles: ParticleArrays, noise: Array, D_dt: float) -> None:
    """Take a straight step, R += D Δt b + √(2DΔt) G ξ."""
    x, y, values = particles.positions[0], particles.positions[1], particles.values[0, 0]
    reach, noise_y = np.sqrt(2 * D_dt), noise[len(x) :]
    for i in range(len(x)):
        hx, hy = np.float64(values[1, i]), np.float64(values[2, i])
        wx, wy = reach * noise[i], reach * noise_y[i]
        dx, dy = displacement(D_dt, wx, wy, hx, hy, values[3, i], values[4, i], values[5, i])
        x[i] += dx
        y[i] += dy


@kernel
def pull_proteins(particles: ParticleArrays, riding: SpringArrays, D_dt: float) -> None:
    """Move proteins by their force, R += D Δt g⁻¹ f."""
    x, y, values = particles.positions[0], particles.positions[1], particles.values[0, 0]
    for i in range(len(riding.forces)):
        fx, fy = projected_force(values[1, i], values[2, i], riding.readings[1, i], riding.readings[2, i])
        x[i] += D_dt * riding.forces[i] * fx
        y[i] += D_dt * riding.forces[i] * fy
        if len(riding.thermal_force):
            particles.sums[0, i] += riding.pulls[1, i]
            particles.sums[1, i] += riding.pulls[2, i]


@kernel
def sum_kicks(particles: ParticleArrays, noise: Array, D_dt: float, control: float, share: float) -> None:
    count = particles.positions.shape[1]
    for first in range(0, count if len(particles.sums) else 0, LANES):
        (wx, wy), (hx, hy) = _kick(noise, count, first, D_dt), _shape(particles.values[0, 0], first)[:2]
        level, tilt = kick_factors(hx, hy)
        _store_rows(
            particles.added, first, kick_sums(D_dt, wx, wy, hx, hy, share * level, share * tilt, control)
        )
    _add(particles.sums, particles.added, particles.sums)


@kernel
def sum_geodesic_kicks(particles: ParticleArrays, noise: Array, D_dt: float, control: float) -> None:
    count = particles.positions.shape[1]
    for first in range(0, count if len(particles.sums) else 0, LANES):
        kick, here = _kick(noise, count, first, D_dt), _shape(particles.values[0, 0], first)
        _store_rows(particles.added, first, geodesic_sums(D_dt, kick, here, control))
    _add(particles.sums, particles.added, particles.sums)


@kernel
def move_along_geodesics(particles: ParticleArrays, sheet: NodeArrays, noise: Array, D_dt: float) -> None:
    positions, _, values, middles, added = particles
    count = positions.shape[1]
    for first in range(0, count, LANES):
        _store_rows(added, first, halfway(_kick(noise, count, first, D_dt), _shape(values[0, 0], first)))
    _add(positions, added, middles)
    read_nodes(sheet, middles, values[1])
    for first in range(0, count, LANES):
        here, there = _shape(values[0, 0], first), _shape(values[1, 0], first)
        _store_rows(added, first, geodesic_move(D_dt, _kick(noise, count, first, D_dt), here, there))
    _add(positions, added, positions)


@kernel
def move_under_fast_waves(
    particles: ParticleArrays, noise: Array, D_dt: float, control: float, averaged: Array
) -> None:
    """Take a step under the averaged waves, R += D Δt b̄ + √(2DΔt ā) ξ."""
    positions, sums, values = particles.positions, particles.sums, particles.values[0, 0]
    count, reach = positions.shape[1], np.sqrt(2 * D_dt)
    for i in range(count):
        hx, hy = np.float64(values[1, i]), np.float64(values[2, i])
        level, tilt = averaged_kick(averaged, hx, hy)
        added = kick_sums(D_dt, reach * noise[i], reach * noise[count + i], hx, hy, level, tilt, control)
        bx, by = averaged_drift(averaged, hx, hy, values[3, i], values[4, i], values[5, i])
        positions[0, i] += D_dt * bx + added[0]
        positions[1, i] += D_dt * by + added[1]
        for which in range(len(sums)):
            sums[which, i] += added[which]


@kernel
def _kick(noise: Array, count: int, first: int, D_dt: float) -> Pair:
    """Return the kicks w = √(2DΔt) ξ. Lanes past the last particle read other normals, or the padding."""
    return np.sqrt(2 * D_dt) * load(noise, first), np.sqrt(2 * D_dt) * load(noise, count + first)


@kernel
def _shape(values: Array, first: int) -> Shape:
    hx, hy = load(values[1], first), load(values[2], first)
    return hx, hy, load(values[3], first), load(values[4], first), load(values[5], first)


@kernel
def _store_rows(rows: Array, first: int, vectors: tuple[Vector, ...]) -> None:
    for row, vector in enumerate(vectors):
        store(rows[row], first, vector)


@kernel
def _add(old: Array, change: Array, new: Array) -> None:
    """Set new = old + change, in double precision."""
    for row in range(len(old)):
        for i in range(old.shape[1]):
            new[row, i] = old[row, i] + change[row, i]
