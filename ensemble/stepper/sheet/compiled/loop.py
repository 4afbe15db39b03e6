"""The compiled time loop, in the order of `sheet/reference.py`."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import NamedTuple

from ensemble.arrays import Array
from ensemble.stepper.compiled.jit import entry_point, kernel
from ensemble.stepper.compiled.lanes import load, splat, store, total
from ensemble.stepper.compiled.random import fill_normals
from ensemble.stepper.noise import LANES
from ensemble.stepper.sheet.compiled.heights import (
    NodeArrays,
    SeriesArrays,
    cross_seams,
    note_starts,
    read_nodes,
    sum_waves,
)
from ensemble.stepper.sheet.compiled.particles import (
    ParticleArrays,
    move_along_geodesics,
    move_straight,
    move_under_fast_waves,
    pull_proteins,
    record,
    sum_geodesic_kicks,
    sum_kicks,
)
from ensemble.stepper.sheet.compiled.springs import SpringArrays, push_springs


class ModeArrays(NamedTuple):
    coefficients: Array  # (sites, sites), a view of `flat`
    flat: Array  # padded, like the rest
    before: Array  # empty without proteins
    loss: Array  # empty if the membrane stands still
    spread: Array
    control: Array  # the weights of the slope control


class Constants(NamedTuple):
    steps_per_frame: int
    D_dt: float  # D Δt
    geodesic: bool
    control_offset: float
    share: float  # of the kicks in the running sums
    averaged: Array  # the table of the fast waves' factors; empty without them
    seam_normals: int  # where they begin


@cache
def loop_for(*present: bool) -> Callable[..., int]:
    """Compile `run_steps` for one choice of the parts that are not None, as Numba compiles no others.

    Each choice has its own name, or processes would race for one file of the cache.
    """
    copy = FunctionType(run_steps.__code__, globals())
    copy.__qualname__ += "_" + "".join(str(int(part)) for part in present)
    return entry_point(copy)


def run_steps(
    first: int,
    last: int,
    constants: Constants,
    generators: Array,
    normals: Array,
    particles: ParticleArrays,
    modes: ModeArrays,
    series: SeriesArrays | None,
    nodes: NodeArrays | None,
    springs: tuple[SpringArrays, SpringArrays] | None,
    frames: Array,
) -> int:
    """Take the steps first, ..., last - 1. Returns the number of frames filled."""
    filled, positions, values, D_dt = 0, particles.positions, particles.values[0], constants.D_dt
    kicks = normals[len(modes.loss) :]
    for step in range(first, last):
        fill_normals(generators, normals)
        if series is not None:
            sum_waves(series, modes.coefficients, positions, values[0])
        if nodes is not None:
            note_starts(nodes, positions)
            read_nodes(nodes, positions, values)
        if step >= 0 and step % constants.steps_per_frame == 0:
            record(particles, frames[filled])
            filled += 1

        control = constants.control_offset + _relax(modes, normals)
        if springs is not None:
            push_springs(springs, positions, modes.before, modes.flat, normals, kicks[positions.size :])

        if len(constants.averaged):
            move_under_fast_waves(particles, kicks, D_dt, control, constants.averaged)
        elif not constants.geodesic:
            move_straight(particles, kicks, D_dt)
            sum_kicks(particles, kicks, D_dt, control, constants.share)
        if springs is not None:
            pull_proteins(particles, springs[0], D_dt)
        if nodes is not None:
            if constants.geodesic:
                move_along_geodesics(particles, nodes, kicks, D_dt)
                sum_geodesic_kicks(particles, kicks, D_dt, control)
            cross_seams(nodes, D_dt, positions, values, normals[constants.seam_normals :])
    return filled


@kernel
def _relax(modes: ModeArrays, normals: Array) -> float:
    """Update the free modes by c += spread·ξ - loss·c, and return Σ control·c² as it was before."""
    c, squares = modes.flat, splat(0)
    for start in range(0, len(modes.before), LANES):
        store(modes.before, start, load(c, start))
    for start in range(0, len(modes.loss), LANES):
        old = load(c, start)
        squares += load(modes.control, start) * old * old
        store(
            c, start, old + (load(modes.spread, start) * load(normals, start) - load(modes.loss, start) * old)
        )
    return total(squares)
