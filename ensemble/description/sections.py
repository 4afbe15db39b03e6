"""Every key of a study, declared once.

The sections that sweep are generic in the type of their values. So one declaration types both what a user
may write, as in `kappa = [5, "80 pN nm"]`, and a point of the sweep, where `kappa` is a float in kT.
"""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Generic, Literal, SupportsFloat, TypedDict, TypeVar

from numpy.typing import ArrayLike

from ensemble import limits
from ensemble.description.keys import Key
from ensemble.description.surface import SurfaceKeys
from ensemble.formats.values import as_list, choice, flag, pair, quantity, whole_number

Real = TypeVar("Real")
Whole = TypeVar("Whole")
Flag = TypeVar("Flag")
Quantity = str | SupportsFloat  # text with a unit, a bare number, or a quantity of Pint or Astropy
Quantities = Quantity | Sequence[Quantity] | ArrayLike
Parameter = partial(Key, sweeps=True)


def _positions(value: Sequence[object]) -> tuple[object, ...]:
    if as_list(value) is None or not 0 < len(value) <= limits.TETHERS:
        raise ValueError(f'write a list of 1 to {limits.TETHERS} points, as in [["0 nm", "50 nm"]]')
    return tuple(
        map(pair(quantity("50 nm", "any"), 'each point as [x, y], as in [["0 nm", "50 nm"]]'), value)
    )


def _saved(value: Sequence[object]) -> tuple[str, ...]:
    return tuple(sorted(set(map(choice("drift"), [value] if as_list(value) is None else value))))


def _precision(value: object) -> float:
    try:
        number = float(str(value))
    except ValueError:
        raise ValueError("write a plain number, as in 1e-4") from None
    if not limits.PRECISIONS[0] <= number <= limits.PRECISIONS[1]:
        raise ValueError(
            "{:g} is out of reach; write a number from {:g} to {:g}".format(number, *limits.PRECISIONS)
        )
    return number


def _time_step(value: object) -> str:
    is_automatic = isinstance(value, str) and value.strip().lower() == "auto"
    return "auto" if is_automatic else quantity("2 us", absolute=True)(value)


# fmt: off
class MembraneKeys(TypedDict, Generic[Real, Whole, Flag], total=False):
    """Those that set a, L and kT come first, as the others may be written in them."""

    patch: Annotated[Real, Parameter(
        "side of the patch", "10 um", unit="um", absolute=True)]
    cutoff: Annotated[Real, Parameter(
        "half the shortest wavelength", "5 nm", unit="nm", absolute=True)]
    lattice: Annotated[Whole, Parameter(
        "lattice sites along each side", 50, whole_number(3, limits.LATTICE), default=50, unless="patch")]
    spacing: Annotated[Real, Parameter(
        "lattice spacing", "10 nm", unit="nm", absolute=True, default="10 nm", unless="patch")]
    temperature: Annotated[Real, Parameter(
        "temperature", "300 K", unit="K", absolute=True, default="300 K")]
    kappa: Annotated[Real, Parameter(
        "bending rigidity", "20 kT", unit="kT", required=True)]
    tension: Annotated[Real, Parameter(
        "membrane tension", "0.01 mN/m", unit="mN/m", sign="any", default="0 mN/m")]
    viscosity: Annotated[Real, Parameter(
        "viscosity of the solvent", "1 mPa*s", unit="mPa s", default="1 mPa*s")]
    frozen: Annotated[Flag, Parameter(
        "whether the membrane stands still", False, flag, default=False, coordinate="is_frozen")]
    confinement: Annotated[Real, Parameter(
        "strength of the confinement", "1e-3 kT/a^4", unit="kT/nm^4", sign="not negative",
        default="0 kT/a^4")]
    wall_distance: Annotated[Real, Parameter(
        "distance to a wall below", "200 nm", unit="nm")]
    inner_viscosity: Annotated[Real, Parameter(
        "viscosity below the membrane", "10 mPa*s", unit="mPa s")]


class ParticleKeys(TypedDict, Generic[Real, Whole, Flag], total=False):
    count: Annotated[Whole, Parameter(
        "particles on the membrane", 25, whole_number(0, limits.PARTICLES), default=25,
        coordinate="particle_count")]
    diffusion: Annotated[Real, Parameter(
        "diffusion coefficient within the membrane", "10 um^2/s", unit="um^2/s")]
    radius: Annotated[Real, Parameter(
        "protein radius", "10 nm", unit="nm")]
    spontaneous_curvature: Annotated[Real, Parameter(
        "protein curvature", "0.05 /nm", unit="1/nm", sign="any")]
    rigidity: Annotated[Real, Parameter(
        "protein rigidity", "40 kT", unit="kT", sign="not negative")]
    back_reaction: Annotated[Flag, Parameter(
        "whether proteins bend the membrane", True, flag)]


class TetherKeys(TypedDict, Generic[Real], total=False):
    spacing: Annotated[Real, Parameter(
        "distance between tethers", "100 nm", unit="nm", coordinate="tether_spacing")]
    positions: Annotated[Sequence[Sequence[Real]], Key(
        "places of the tethers, in place of their spacing", [["0 nm", "50 nm"]], _positions, unit="nm",
        coordinate="tether_positions")]
    stiffness: Annotated[Real, Parameter(
        "tether stiffness", "1 pN/nm", unit="pN/nm", required=True, coordinate="tether_stiffness")]
    radius: Annotated[Real, Parameter(
        "tether radius", "10 nm", unit="nm", default="1 a", coordinate="tether_radius")]


class NumericsKeys(TypedDict, total=False):
    time_step: Annotated[Quantity, Key(
        'a time, or "auto" for a bias of D_proj/D under 0.001', "auto", _time_step, default="auto")]
    integrator: Annotated[Literal["exact", "euler"], Key(
        'of the modes; "euler" is as in the 2007 paper', "exact", choice("exact", "euler"), default="exact")]
    interpolation: Annotated[Literal["spectral", "bilinear"], Key(
        'between the sites; "bilinear" is as in the 2007 paper', "spectral", choice("spectral", "bilinear"),
        default="spectral")]
    walk: Annotated[Literal["auto", "straight"], Key(
        '"auto" follows geodesics on a still sheet; "straight" is of first order', "auto",
        choice("auto", "straight"), default="auto")]
    backend: Annotated[Literal["numba", "numpy"], Key(
        '"numpy" takes the same paths, more slowly', "numba", choice("numba", "numpy"), default="numba")]


class StudyKeys(TypedDict, total=False):
    precision: Annotated[float, Key(
        "of D_proj/D; then replicas, duration and save_every may be left out", 1e-4, _precision)]
    replicas: Annotated[int, Key(
        "membranes at each point of the sweep", 100, whole_number(1, limits.MEMBRANES), default=1,
        unless="precision")]
    duration: Annotated[Quantity, Key(
        "simulated time", "2 ms", unit="s", absolute=True)]
    save_every: Annotated[Quantity, Key(
        "time between frames; by default a thousandth of the duration", "2 us", unit="s", absolute=True)]
    seed: Annotated[int, Key(
        "by default it is drawn once, and recorded", 1, whole_number(0, 2**63 - 1))]
    save: Annotated[Sequence[Literal["drift"]], Key(
        "what else to save along each path", ["drift"], _saved, default=())]
    save_height_every: Annotated[Quantity, Key(
        "time between snapshots of the membrane", "20 us", unit="s", absolute=True)]
    membrane: MembraneKeys[Quantities, int | Sequence[int], bool | Sequence[bool]]
    particles: ParticleKeys[Quantities, int | Sequence[int], bool | Sequence[bool]]
    tethers: TetherKeys[Quantities]
    surface: SurfaceKeys | ArrayLike
    numerics: NumericsKeys
# fmt: on


SECTIONS: dict[str, type] = {
    "membrane": MembraneKeys,
    "particles": ParticleKeys,
    "tethers": TetherKeys,
    "surface": SurfaceKeys,
    "numerics": NumericsKeys,
}
