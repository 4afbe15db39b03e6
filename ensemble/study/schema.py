"""The declared keys as pydantic models. Values stay as the user wrote them."""

from difflib import get_close_matches
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    field_serializer,
    model_validator,
)

from ensemble.errors import EnsembleError
from ensemble.study.keys import SECTIONS, Key, StudyKeys, keys_of

_SYMBOLS = {"sigma": "tension", "eta": "viscosity", "dt": "time_step", "d": "diffusion", "n": "lattice"}


class Section(BaseModel):
    model_config = ConfigDict(frozen=True)
    declared: ClassVar[dict[str, Key]]

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> dict[str, object]:
        """Tidy the keys, and refuse unknown ones. None stands for a key that was left out."""
        if not isinstance(given, dict):
            raise ValueError("this is a section; give it keys, under a [heading] or in a dict")
        tidy: dict[str, object] = {}
        for written, value in given.items():
            key = str(written).strip().lower()
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {str(written)[:40]!r}; {_suggestion(key[:40], cls)}")
            if key in tidy:
                raise ValueError(f"{key} is given twice; remove one")
            tidy[key] = value
        return {key: value for key, value in tidy.items() if value is not None}

    @model_validator(mode="after")
    def _without_replaced_defaults(self) -> Self:
        for name, key in self.declared.items():
            if key.unless in self.model_fields_set and name not in self.model_fields_set:
                self.__dict__[name] = None
        return self

    @field_serializer("file", when_used="json", check_fields=False)
    def _name_of_source(self, source: object) -> str:
        return source if isinstance(source, str) else "(an array)"

    @field_serializer("spectrum", when_used="json", check_fields=False)
    def _names_of_spectra(self, tables: object) -> str | list[str]:
        return list(map(str, tables)) if isinstance(tables, tuple) else str(tables)


def _model(name: str, keys: type, **sections: Any) -> type[Section]:
    fields: dict[str, Any] = {
        name: (
            Annotated[object, AfterValidator(key.checked)],
            Field(... if key.required else key.default, description=key.long_name),
        )
        for name, key in keys_of(keys).items()
    }
    model = create_model(name, __base__=Section, __module__=__name__, **fields | sections)
    model.declared = keys_of(keys)
    globals()[name] = model  # where pickle looks for it
    return model


_MODELS = {name: _model(f"{name.title()}Section", keys) for name, keys in SECTIONS.items()}
_ABSENT = {"particles": _MODELS["particles"].model_validate({"count": 0}), "numerics": _MODELS["numerics"]()}
Sections: Any = _model(
    "Sections", StudyKeys, **{name: (model | None, _ABSENT.get(name)) for name, model in _MODELS.items()}
)


def _suggestion(key: str, section: type[Section]) -> str:
    homes = {"above the first [section]": Sections} | {f"under [{name}]": _MODELS[name] for name in SECTIONS}
    if home := next((place for place, other in homes.items() if key in other.model_fields), None):
        return f"it belongs {home}"
    if close := get_close_matches(_SYMBOLS.get(key, key), section.model_fields, n=1):
        return f"did you mean {close[0]!r}?"
    return f"the keys here are {', '.join(section.model_fields)}"


def first_problem(error: ValidationError) -> EnsembleError:
    """Turn pydantic's report into one line that names the key."""
    problem = error.errors()[0]
    key = ".".join(map(str, problem["loc"])) or "study"
    message = "this key is missing; add it" if problem["type"] == "missing" else problem["msg"]
    return EnsembleError(f"{key}: {message.removeprefix('Value error, ')}")
