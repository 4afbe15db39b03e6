"""Normal random numbers: 16 SFC64 generators side by side, and the Box-Muller transform.

A round draws one 64-bit word from each generator and gives 32 normals: 16 cosines, then 16 sines. The top
31 bits of a word make the radius, which therefore ends at 6.66, and the low 32 bits make the angle. The
compiled backend draws the same stream, so the two backends differ by rounding alone.
"""

import numpy as np

from ensemble.physics.modes import Array

LANES = 16
ROUND = 2 * LANES


def whole_rounds(count: int) -> int:
    """The smallest number of normals, at least `count`, that rounds can deliver."""
    return -(-count // ROUND) * ROUND


def seed_generators(seed: np.random.SeedSequence) -> Array:
    """The generators' words, shape (4, LANES)."""
    return np.stack([np.random.SFC64(child).state["state"]["state"] for child in seed.spawn(LANES)], axis=1)


class Normals:
    """The stream, drawn with NumPy."""

    def __init__(self) -> None:
        self._generators = [np.random.SFC64(0) for _ in range(LANES)]

    def draw(self, words: Array, count: int) -> Array:
        """`count` normals, a whole number of rounds. Advances `words` in place."""
        raw = np.empty((count // ROUND, LANES), np.uint64)
        for lane, generator in enumerate(self._generators):
            generator.state = {**generator.state, "state": {"state": words[:, lane]}}
            raw[:, lane] = generator.random_raw(len(raw))
            words[:, lane] = generator.state["state"]["state"]
        uniform = (raw >> 33).astype(np.int32).astype(np.float32) * 2.0**-31 + 2.0**-32
        radius = np.sqrt(-2 * np.log(uniform))
        angle = raw.astype(np.int32).astype(np.float32) * (np.pi * 2.0**-31)
        return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)], axis=1).reshape(-1)
