"""The compiled time loop, in the order of `sheet/reference.py`."""

from collections.abc import Callable
from functools import cache
from hashlib import sha256
from types import FunctionType
from typing import Any, NamedTuple

from ensemble.arrays import Array
from ensemble.stepper.compiled.jit import entry_point, kernel
from ensemble.stepper.compiled.lanes import load, splat, store, total
from ensemble.stepper.compiled.random import fill_normals
from ensemble.stepper.noise import LANES
from ensemble.stepper.sheet.compiled.heights import Field, read
from ensemble.stepper.sheet.compiled.particles import ParticleArrays, Walk, move, pull_proteins, record
from ensemble.stepper.sheet.compiled.seams import SeamArrays, cross_seams, note_starts
from ensemble.stepper.sheet.compiled.springs import (
    SpringArrays,
    feel_membrane,
    push_by_anchors,
    push_by_proteins,
)


class ModeArrays(NamedTuple):
    coefficients: Array  # (sites, sites), a view of `flat`
    flat: Array  # padded, like the rest
    before: Array  # empty without proteins
    loss: Array  # empty if the membrane stands still
    spread: Array
    control: Array  # the weights of the slope control


@cache
def loop_for(kinds: Any) -> Callable[..., int]:
    """Compile `run_steps` for parts of these Numba types. It leaves out the code of all others.

    Each choice has its own name, or processes would race for one file of the cache.
    """
    copy = FunctionType(run_steps.__code__, globals())
    copy.__qualname__ += "_" + sha256(str(kinds).encode()).hexdigest()[:8]
    return entry_point(copy)


def run_steps(
    steps: tuple[int, int, int],
    control_offset: float,
    generators: Array,
    normals: Array,
    particles: ParticleArrays,
    modes: ModeArrays,
    sheet: Field | None,
    walk: Walk,
    seams: SeamArrays | None,
    riding: SpringArrays | None,
    anchored: SpringArrays | None,
    frames: Array,
) -> int:
    """Take the steps first, ..., last - 1, and return the number of frames filled."""
    (first, last, steps_per_frame), positions, filled = steps, particles.positions, 0
    for step in range(first, last):
        fill_normals(generators, normals)
        read(sheet, positions, particles.values)
        if step >= 0 and step % steps_per_frame == 0:
            record(particles, frames[filled])
            filled += 1

        control = control_offset + _relax(modes, normals)
        if riding is not None:
            push_by_proteins(riding, positions, modes.before, modes.flat)
        if anchored is not None:
            push_by_anchors(anchored, modes.flat, normals[len(modes.loss) + positions.size :])

        if seams is not None:
            note_starts(seams, positions, particles.values)
        move(walk, particles, control)
        if riding is not None:
            feel_membrane(riding, modes.before, modes.flat, normals)
            pull_proteins(particles, riding, walk.D_dt)
        if seams is not None:
            cross_seams(seams, positions)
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
