"""The keys of a study, section by section. Values stay as the user wrote them."""

import os
from difflib import get_close_matches
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, field_serializer, model_validator

from ensemble import limits
from ensemble.errors import EnsembleError
from ensemble.formats.values import Check, as_list, choice, flag, length_unit, quantity, sweep, whole_number


def _given(check: Check) -> AfterValidator:
    """None stands for a key that was left out."""
    return AfterValidator(lambda value: None if value is None else check(value))


def _pair(check: Check, meaning: str) -> Check:
    def check_both(value: Any) -> tuple[Any, ...]:
        if as_list(value) is None or len(value) != 2:
            raise ValueError(f"write {meaning}")
        return tuple(check(item) for item in value)

    return check_both


def _positions(value: Any) -> tuple[Any, ...]:
    if as_list(value) is None or not 0 < len(value) <= limits.TETHERS:
        raise ValueError(f'write a list of 1 to {limits.TETHERS} points, as in [["0 nm", "50 nm"]]')
    return tuple(
        map(_pair(quantity("50 nm", "any"), 'each point as [x, y], as in [["0 nm", "50 nm"]]'), value)
    )


def _pixel(value: Any) -> Any:
    length = quantity("40 nm", absolute=True)
    return length(value) if as_list(value) is None else _pair(length, "one length, or [x, y]")(value)


def _height_source(value: Any) -> Any:
    if not isinstance(value, str | os.PathLike) and not hasattr(value, "ndim"):
        raise ValueError("give the path of a height map or, in Python, a DataArray")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _saved(value: Any) -> tuple[str, ...]:
    return tuple(sorted(set(map(choice("drift"), [value] if as_list(value) is None else value))))


_time = quantity("2 us", absolute=True)


def _time_step(value: Any) -> str:
    return "auto" if isinstance(value, str) and value.strip().lower() == "auto" else _time(value)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError("this is a section; give it keys, under a [heading] or in a dict")
        tidy: dict[str, Any] = {}
        for written, value in given.items():
            key = str(written).strip().lower()
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {str(written)[:40]!r}; {_suggestion(key[:40], cls)}")
            if key in tidy:
                raise ValueError(f"{key} is given twice; remove one")
            tidy[key] = value
        return tidy


class MembraneSection(Section):
    lattice: Annotated[Any, AfterValidator(sweep(whole_number(3, limits.LATTICE)))] = 50
    spacing: Annotated[Any, AfterValidator(sweep(quantity("10 nm", absolute=True)))] = "10 nm"
    kappa: Annotated[Any, AfterValidator(sweep(quantity("20 kT")))]
    tension: Annotated[Any, AfterValidator(sweep(quantity("0.01 mN/m", "any")))] = "0 mN/m"
    viscosity: Annotated[Any, AfterValidator(sweep(quantity("1 mPa*s")))] = "1 mPa*s"
    temperature: Annotated[Any, AfterValidator(sweep(quantity("300 K", absolute=True)))] = "300 K"
    frozen: Annotated[Any, AfterValidator(sweep(flag))] = False
    confinement: Annotated[Any, AfterValidator(sweep(quantity("1e-3 kT/a^4", "not negative")))] = "0 kT/a^4"


class ParticlesSection(Section):
    count: Annotated[Any, AfterValidator(sweep(whole_number(0, limits.PARTICLES)))] = 25
    diffusion: Annotated[Any, _given(sweep(quantity("10 um^2/s")))] = None
    radius: Annotated[Any, _given(sweep(quantity("5 nm")))] = None
    spontaneous_curvature: Annotated[Any, _given(sweep(quantity("0.1 /nm", "any")))] = None
    rigidity: Annotated[Any, _given(sweep(quantity("20 kT", "not negative")))] = None
    back_reaction: Annotated[Any, _given(sweep(flag))] = None


class TethersSection(Section):
    spacing: Annotated[Any, _given(sweep(quantity("100 nm")))] = None
    positions: Annotated[Any, _given(_positions)] = None
    stiffness: Annotated[Any, AfterValidator(sweep(quantity("1 pN/nm")))]
    radius: Annotated[Any, AfterValidator(sweep(quantity("10 nm")))] = "1 a"


class SurfaceSection(Section):
    file: Annotated[Any, AfterValidator(_height_source)]
    pixel: Annotated[Any, _given(_pixel)] = None
    unit: Annotated[Any, _given(length_unit)] = None
    boundary: Annotated[Any, AfterValidator(choice("mirror", "periodic"))] = "mirror"
    remove_tilt: Annotated[Any, AfterValidator(flag)] = False
    smoothing: Annotated[Any, AfterValidator(quantity("50 nm", "not negative", absolute=True))] = "0 nm"

    @field_serializer("file", when_used="json")
    def _name_of_source(self, source: Any) -> str:
        return source if isinstance(source, str) else "(an array)"


class NumericsSection(Section):
    time_step: Annotated[Any, AfterValidator(_time_step)] = "auto"
    integrator: Annotated[Any, AfterValidator(choice("exact", "euler"))] = "exact"
    interpolation: Annotated[Any, AfterValidator(choice("spectral", "bilinear"))] = "spectral"
    backend: Annotated[Any, AfterValidator(choice("numba", "numpy"))] = "numba"


class Sections(Section):
    replicas: Annotated[Any, AfterValidator(whole_number(1, limits.MEMBRANES))] = 1
    duration: Annotated[Any, AfterValidator(_time)]
    save_every: Annotated[Any, _given(_time)] = None
    seed: Annotated[Any, _given(whole_number(0, 2**63 - 1))] = None
    save: Annotated[Any, AfterValidator(_saved)] = ()
    save_height_every: Annotated[Any, _given(_time)] = None
    membrane: MembraneSection | None = None
    particles: ParticlesSection = ParticlesSection(count=0)
    tethers: TethersSection | None = None
    surface: SurfaceSection | None = None
    numerics: NumericsSection = NumericsSection()


def _suggestion(key: str, section: type[Section]) -> str:
    homes: dict[str, type[Section]] = {
        "above the first [section]": Sections,
        "under [membrane]": MembraneSection,
        "under [particles]": ParticlesSection,
        "under [tethers]": TethersSection,
        "under [surface]": SurfaceSection,
        "under [numerics]": NumericsSection,
    }
    if home := next((place for place, other in homes.items() if key in other.model_fields), None):
        return f"it belongs {home}"
    symbols = {"sigma": "tension", "eta": "viscosity", "dt": "time_step", "d": "diffusion", "n": "lattice"}
    if close := get_close_matches(symbols.get(key, key), section.model_fields, n=1):
        return f"did you mean {close[0]!r}?"
    return f"the keys here are {', '.join(section.model_fields)}"


def first_problem(error: ValidationError) -> EnsembleError:
    """Pydantic's report as one line that names the key."""
    problem = error.errors()[0]
    key = ".".join(map(str, problem["loc"])) or "study"
    message = "this key is missing; add it" if problem["type"] == "missing" else problem["msg"]
    return EnsembleError(f"{key}: {message.removeprefix('Value error, ')}")
