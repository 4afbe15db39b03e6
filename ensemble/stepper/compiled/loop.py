"""The compiled time loop, in the order of `stepper/reference.py`."""

from typing import NamedTuple

from ensemble.physics.modes import Array
from ensemble.stepper.compiled.jit import entry_point, kernel
from ensemble.stepper.compiled.lanes import load, splat, store, total
from ensemble.stepper.compiled.particles import (
    ParticleArrays,
    move_along_geodesics,
    move_straight,
    move_under_fast_waves,
    record,
    sum_kicks,
)
from ensemble.stepper.compiled.random import fill_normals
from ensemble.stepper.compiled.sheet import SheetArrays, cross_seams, note_starts, read_nodes, sum_waves
from ensemble.stepper.compiled.springs import SpringArrays, place, push_anchored, push_riding, read
from ensemble.stepper.noise import LANES


class ModeArrays(NamedTuple):
    coefficients: Array  # (sites, sites), a view of `flat`
    flat: Array  # padded, like the rest
    before: Array
    loss: Array  # empty if the membrane stands still
    spread: Array
    control: Array  # the weights of the slope control


@entry_point
def run_steps(
    first: int,
    last: int,
    steps_per_frame: int,
    hop: float,
    geodesic: bool,
    control_offset: float,
    averaged: Array,
    generators: Array,
    normals: Array,
    particles: ParticleArrays,
    modes: ModeArrays,
    sheet: SheetArrays,
    riding: SpringArrays,
    anchored: SpringArrays,
    frames: Array,
) -> int:
    """Take the steps first, ..., last - 1, with hop = D Δt. Returns the number of frames filled."""
    filled, positions, values = 0, particles.positions, particles.values[0]
    kicks = normals[len(modes.loss) :]
    for step in range(first, last):
        fill_normals(generators, normals)
        note_starts(sheet, positions)
        if sheet.block.size:
            sum_waves(sheet, modes.coefficients, positions, values[0])
        read_nodes(sheet, positions, values)
        if step >= 0 and step % steps_per_frame == 0:
            record(particles, frames[filled])
            filled += 1
        control = control_offset + _move_membrane(modes, normals, positions, riding, anchored)
        if len(averaged):
            move_under_fast_waves(particles, kicks, hop, control, averaged)
        elif geodesic:
            move_along_geodesics(particles, sheet, kicks, hop)
        else:
            move_straight(particles, riding, kicks, hop)
        if len(particles.sums) and not len(averaged):
            sum_kicks(particles, riding, kicks, hop, control, geodesic)
        cross_seams(sheet, hop, positions, values, kicks[positions.size + len(anchored.forces) :])
    return filled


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
        read(riding, riding.filter, modes.before, c, riding.readings)
    if len(riding.jostling):
        read(riding, riding.jostling, normals, normals, riding.pulls)
    return total(squares)
