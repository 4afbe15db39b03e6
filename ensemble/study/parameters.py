"""The physical parameters of a point of the sweep, in the units of the result, and their lattice units.

The names and units are those of the coordinates along `membrane`. A membrane's random stream is derived
from these numbers, so renaming or rescaling one changes every result.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ensemble.physics.modes import Array
from ensemble.physics.system import Membrane, Surface, System
from ensemble.physics.terms import Confinement, Proteins, Term, Tethers
from ensemble.units import BOLTZMANN, parse_unit
from ensemble.wording import with_unit

Values = Mapping[str, Any]
NANOMETRES_PER_MICROMETRE = 1000


class Parameter(NamedTuple):
    key: str  # in the study
    unit: str
    long_name: str


PARAMETERS = {
    "lattice": Parameter("membrane.lattice", "1", "lattice sites along each side"),
    "spacing": Parameter("membrane.spacing", "nm", "lattice spacing"),
    "temperature": Parameter("membrane.temperature", "K", "temperature"),
    "kappa": Parameter("membrane.kappa", "kT", "bending rigidity"),
    "tension": Parameter("membrane.tension", "mN/m", "membrane tension"),
    "viscosity": Parameter("membrane.viscosity", "mPa s", "viscosity of the solvent"),
    "is_frozen": Parameter("membrane.frozen", "1", "whether the membrane stands still"),
    "confinement": Parameter("membrane.confinement", "kT/nm^4", "strength of the confinement"),
    "particle_count": Parameter("particles.count", "1", "particles on the membrane"),
    "diffusion": Parameter("particles.diffusion", "um^2/s", "diffusion coefficient within the membrane"),
    "radius": Parameter("particles.radius", "nm", "protein radius"),
    "spontaneous_curvature": Parameter("particles.spontaneous_curvature", "1/nm", "protein curvature"),
    "rigidity": Parameter("particles.rigidity", "kT", "protein rigidity"),
    "back_reaction": Parameter("particles.back_reaction", "1", "whether proteins bend the membrane"),
    "tether_spacing": Parameter("tethers.spacing", "nm", "distance between tethers"),
    "tether_stiffness": Parameter("tethers.stiffness", "pN/nm", "tether stiffness"),
    "tether_radius": Parameter("tethers.radius", "nm", "tether radius"),
}


class HeightMap(NamedTuple):
    """A measured surface, in nanometres."""

    heights: Array
    pixel_x: float
    pixel_y: float
    mirror: bool

    def in_lattice_units(self) -> Surface:
        return Surface(self.heights / self.pixel_x, 1.0, round(self.pixel_y / self.pixel_x, 10), self.mirror)


def scales(values: Values) -> tuple[float, float, float]:
    """kT, a and L in SI. A measured surface has no temperature, and its a is the width of a pixel."""
    spacing = values["spacing"] * 1e-9
    return BOLTZMANN * values.get("temperature", float("nan")), spacing, spacing * values["lattice"]


def lattice_factor(name: str, values: Values) -> float:
    """What turns a parameter from the units of the result into a, kT and s."""
    unit = parse_unit(PARAMETERS[name].unit)
    (energy, length, _), (metres, _, joules, _) = scales(values), unit.dimension
    return unit.in_si(scales(values)) / (length**metres * (energy**joules if joules else 1))


def build_system(values: Values, surface: Surface | None = None) -> System:
    def reduced(name: str) -> float:
        return float(values.get(name, 0)) * lattice_factor(name, values)

    if surface:
        return System(surface, int(values["particle_count"]), reduced("diffusion"))
    terms: list[Term] = []
    if values["confinement"]:
        terms.append(Confinement(reduced("confinement")))
    if positions := _tether_positions(values):
        terms.append(Tethers(positions, reduced("tether_stiffness"), reduced("tether_radius")))
    if "radius" in values:
        shape = reduced("radius"), reduced("spontaneous_curvature"), reduced("rigidity")
        terms.append(Proteins(*shape, bool(values["back_reaction"])))
    constants = reduced("kappa"), reduced("tension"), reduced("viscosity")
    membrane = Membrane(int(values["lattice"]), *constants, bool(values["is_frozen"]), tuple(terms))
    return System(membrane, int(values["particle_count"]), reduced("diffusion"))


def _tether_positions(values: Values) -> tuple[tuple[float, float], ...]:
    if "tether_spacing" in values:
        count = round(values["lattice"] * values["spacing"] / values["tether_spacing"])
        line = [values["lattice"] * index / count for index in range(count)]
        return tuple((x, y) for y in line for x in line)
    return tuple(
        (x / values["spacing"], y / values["spacing"]) for x, y in values.get("tether_positions", ())
    )


def describe(values: Values, names: list[str]) -> str:
    """For example `kappa = 1 kT, diffusion = 10 um^2/s`."""
    return ", ".join(
        f"{name} = {with_unit(values[name], PARAMETERS[name].unit)}" for name in names if name in values
    )
