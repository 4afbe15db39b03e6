"""Everything that changes as a membrane runs, as one plain value."""

from typing import NamedTuple, Self

import numpy as np

from ensemble.physics.modes import Array
from ensemble.physics.system import System
from ensemble.stepper.noise import LANES

SUMS = 5


class State(NamedTuple):
    step: int  # steps taken since time 0; negative while the system equilibrates
    generators: Array  # (4, LANES)
    positions: Array  # (2, particles): x and y, never wrapped
    coefficients: Array  # (lattice, lattice); empty without a membrane
    sums: Array  # (5, particles), of `geometry.kick_sums`; no rows if they are not kept

    def to_bytes(self) -> bytes:
        """The fields in order, little-endian. Stored checkpoints depend on this layout."""
        return b"".join(np.asarray(field, kind).tobytes() for field, kind in zip(self, _KINDS, strict=True))

    @classmethod
    def from_bytes(cls, data: bytes, system: System, sums_kicks: bool) -> Self:
        record = np.frombuffer(data, _layout(system, sums_kicks), count=1)[0]
        return cls(int(record["step"]), *(record[name].copy() for name in cls._fields[1:]))


_KINDS = "<i8", "<u8", "<f8", "<f4", "<f8"


def step_of(data: bytes) -> int:
    """The step of a packed state."""
    return int(np.frombuffer(data, _KINDS[0], count=1)[0])


def state_size(system: System, sums_kicks: bool) -> int:
    """In bytes."""
    return _layout(system, sums_kicks).itemsize


def _layout(system: System, sums_kicks: bool) -> np.dtype:
    lattice, particles = system.sheet.lattice, system.particles
    shapes = (), (4, LANES), (2, particles), (lattice, lattice), (SUMS if sums_kicks else 0, particles)
    return np.dtype(list(zip(State._fields, _KINDS, shapes, strict=True)))
