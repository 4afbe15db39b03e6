"""The physical parameters of one point of the sweep, in the units of the result.

By their flat names they are the coordinates along `membrane`. A membrane's random stream is derived from
those names and numbers, so renaming or rescaling one changes every result.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

from ensemble.description.keys import Key, keys_of
from ensemble.description.sections import SECTIONS, MembraneKeys, ParticleKeys, TetherKeys
from ensemble.units import BOLTZMANN, Scales
from ensemble.wording import with_unit

Value = float | str | list[list[float]]  # a whole number and a flag are floats to a type checker
NANOMETRES_PER_MICROMETRE = 1000


class Declared(NamedTuple):
    section: str
    name: str
    key: Key

    @property
    def path(self) -> str:
        return f"{self.section}.{self.name}"


DECLARED = {
    key.coordinate or name: Declared(section, name, key)
    for section in ("membrane", "particles", "tethers")
    for name, key in keys_of(SECTIONS[section]).items()
}
PARAMETERS = {name: declared for name, declared in DECLARED.items() if declared.key.sweeps}


class MapLabel(NamedTuple):
    """What stands for a height map among the parameters. Without a membrane, its pixels are the lattice."""

    columns: int
    pixel: float  # nm
    digest: str


@dataclass(frozen=True)
class Parameters:
    """Either the membrane or the surface may be absent. A key that was left out stays out."""

    membrane: MembraneKeys[float, int, bool] | None
    particles: ParticleKeys[float, int, bool]
    tethers: TetherKeys[float] | None = None
    surface: MapLabel | None = None

    @classmethod
    def from_flat(cls, values: Mapping[str, Value], surface: MapLabel | None) -> Self:
        def section(wanted: str) -> dict[str, Value] | None:
            """None if a required key is absent, as it is where the study has no such section."""
            declared = {name: each for name, each in DECLARED.items() if each.section == wanted}
            if any(each.key.required and name not in values for name, each in declared.items()):
                return None
            return {each.name: values[name] for name, each in declared.items() if name in values}

        return cls(
            cast("MembraneKeys[float, int, bool] | None", section("membrane")),
            cast("ParticleKeys[float, int, bool]", section("particles")),
            cast("TetherKeys[float] | None", section("tethers")),
            surface,
        )

    def flat(self) -> dict[str, Value]:
        values: dict[str, Value] = {"lattice": self.lattice, "spacing": self.spacing, "is_frozen": True}
        for name, declared in DECLARED.items():
            if declared.name in (section := getattr(self, declared.section) or {}):
                values[name] = section[declared.name]
        return values | ({"surface": self.surface.digest} if self.surface else {})

    @property
    def lattice(self) -> int:
        return int(self.membrane["lattice"]) if self.membrane else cast(MapLabel, self.surface).columns

    @property
    def spacing(self) -> float:
        """In nm."""
        return self.membrane["spacing"] if self.membrane else cast(MapLabel, self.surface).pixel

    @property
    def count(self) -> int:
        return int(self.particles["count"])

    @property
    def diffusion(self) -> float:
        """In µm²/s. NaN for a study without particles."""
        return self.particles.get("diffusion", float("nan"))

    @property
    def scales(self) -> Scales:
        temperature = self.membrane["temperature"] if self.membrane else float("nan")
        return scales_of(self.lattice, self.spacing, temperature)

    def text(self, names: list[str]) -> str:
        """For example `kappa = 1 kT, diffusion = 10 um^2/s`."""
        values = self.flat()
        return ", ".join(
            f"{name} = {with_unit(cast(float, values[name]), PARAMETERS[name].key.unit)}"
            for name in names
            if name in values
        )


def scales_of(lattice: int, spacing: float, temperature: float) -> Scales:
    """From nm and K."""
    return Scales(BOLTZMANN * temperature, spacing * 1e-9, spacing * 1e-9 * lattice)
