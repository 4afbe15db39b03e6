"""How a key of a study is declared. All else about it is derived from its `Key`."""

from dataclasses import dataclass
from functools import cache
from typing import get_type_hints

from ensemble import limits
from ensemble.errors import EnsembleError
from ensemble.formats.values import Check, Sign, quantity, sweep
from ensemble.units import Scales, parse_quantity


@dataclass(frozen=True)
class Key:
    long_name: str  # in results, on axes and in the template
    example: object  # as a user would write it
    check: Check | None = None  # by default, that it is a quantity like the example
    unit: str = "1"  # of its value past the parser, and in results
    sign: Sign = "positive"
    absolute: bool = False  # it cannot be written in kT, a or L
    default: object = None
    required: bool = False
    unless: str | None = None  # the default does not apply beside this other key
    sweeps: bool = False
    coordinate: str | None = None  # its name in results, if that is not the key

    def checked(self, value: object) -> object:
        """As the user wrote it, in a form fit for JSON. Raises ValueError."""
        check = self.check or quantity(str(self.example), self.sign, absolute=self.absolute)
        return sweep(check)(value) if self.sweeps else check(value)


@cache
def keys_of(section: type) -> dict[str, Key]:
    """The declarations of a TypedDict, in their order."""
    hints = get_type_hints(section, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items() if hasattr(hint, "__metadata__")}


def in_unit(text: str, unit: str, key: str, scales: Scales | None = None) -> float:
    """A checked quantity as a number."""
    try:
        value = parse_quantity(text).in_unit(unit, scales or Scales())
    except ArithmeticError:
        value = float("inf")
    if value != 0 and not 1 / limits.MAGNITUDE < abs(value) < limits.MAGNITUDE:
        raise EnsembleError(
            f"{key}: {text!r} is far outside any physical range; check the number and its unit"
        )
    return value
