"""Arrays that vectors can be loaded from."""

import numpy as np

from ensemble.physics.modes import Array
from ensemble.stepper.noise import LANES


def whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


def zeros(*shape: int) -> Array:
    """In single precision, starting on a cache line, and with room to load a vector from its end."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 2 * LANES, np.float32)
    return buffer[-buffer.ctypes.data % 64 // 4 :][:size].reshape(shape)
