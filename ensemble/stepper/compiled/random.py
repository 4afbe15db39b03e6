"""The stream of `stepper/noise.py`, with a generator in each lane and polynomials for ln, sin and cos."""

from math import factorial, log, pi

import numpy as np

from ensemble.arrays import Array
from ensemble.stepper.compiled.jit import kernel
from ensemble.stepper.compiled.lanes import (
    REGISTER,
    Vector,
    bits_float,
    float_bits,
    load,
    load_register,
    low_half,
    store,
    to_float,
)
from ensemble.stepper.noise import LANES, ROUND

# Taylor coefficients, highest power first. Each series ends where single precision does.
_SINE = tuple((-1) ** n * pi ** (2 * n + 1) / factorial(2 * n + 1) for n in range(6, -1, -1))
_COSINE = tuple((-1) ** n * pi ** (2 * n) / factorial(2 * n) for n in range(6, -1, -1))
_ARTANH = tuple(2 / (2 * n + 1) for n in range(4, -1, -1))
_SQRT_HALF_BITS = 0x3F3504F3
_LN2 = log(2)


@kernel
def polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    value = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


@kernel
def cos_sin(turns: Vector) -> tuple[Vector, Vector]:
    """Return cos 2πt and sin 2πt for |t| ≤ ½, from the half angle."""
    square = turns * turns
    cosine, sine = polynomial(_COSINE, square), turns * polynomial(_SINE, square)
    return cosine * cosine - sine * sine, 2 * sine * cosine


@kernel
def _ln(x: Vector) -> Vector:
    """Compute ln(m 2ᵉ) = e ln 2 + 2 artanh((m - 1)/(m + 1)), with √½ ≤ m < √2."""
    exponent = (float_bits(x) - _SQRT_HALF_BITS) >> 23
    mantissa = bits_float(float_bits(x) - (exponent << 23))
    z = (mantissa - 1) / (mantissa + 1)
    return to_float(exponent) * _LN2 + z * polynomial(_ARTANH, z * z)


@kernel
def fill_normals(generators: Array, normals: Array) -> None:
    """Fill an array with normals: words from SFC64, then √(-2 ln u) (cos θ, sin θ).

    There are two loops, as one would wait on its own long chain.
    """
    for part in range(0, LANES, REGISTER):
        a, b = load_register(generators, part), load_register(generators, LANES + part)
        c, counter = load_register(generators, 2 * LANES + part), load_register(generators, 3 * LANES + part)
        for start in range(part, normals.size, ROUND):
            word = a + b + counter
            a, b, c, counter = b ^ (b >> 11), c + (c << 3), ((c << 24) ^ (c >> 40)) + word, counter + 1
            store(normals, start, -2 * _ln(to_float(low_half(word >> 33)) * 2.0**-31 + 2.0**-32))
            store(normals, start + LANES, to_float(low_half(word)) * 2.0**-32)
        for row, words in enumerate((a, b, c, counter)):
            store(generators, row * LANES + part, words)
    for start in range(0, normals.size, ROUND):
        radius = np.sqrt(load(normals, start))
        cosine, sine = cos_sin(load(normals, start + LANES))
        store(normals, start, radius * cosine)
        store(normals, start + LANES, radius * sine)
