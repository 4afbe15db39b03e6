"""The study that users build."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self, Unpack

from pydantic import PrivateAttr, ValidationError

from ensemble.description.sections import StudyKeys
from ensemble.formats.toml import read_toml
from ensemble.planning.plan import Plan
from ensemble.planning.planner import make_plan
from ensemble.study.sections import Sections, first_problem


class Study(Sections):
    """What to simulate. The keywords mirror a study file, with a dict for each section.

        Study(replicas=100, duration="2 ms",
              membrane={"kappa": [1, 2, 5]}, particles={"diffusion": "10 um^2/s"})

    A study is checked whole when it is made, and raises `EnsembleError` with the key at fault.
    docs/studies.md lists the keys.
    """

    _plan: Plan = PrivateAttr()

    def __init__(self, **keys: Unpack[StudyKeys]) -> None:
        if hasattr(keys.get("surface"), "ndim"):
            keys["surface"] = {"file": keys["surface"]}  # type: ignore[typeddict-item]
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise first_problem(error) from None
        self._plan = make_plan(
            self.model_dump(exclude_none=True), self.model_dump(mode="json", exclude_none=True)
        )

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a TOML study file. The path of a height map is relative to that file."""
        path = Path(path).expanduser()
        try:
            sections = Sections.model_validate(read_toml(path))
        except ValidationError as error:
            raise first_problem(error) from None
        keys = sections.model_dump(exclude_unset=True)
        if sections.surface:
            keys["surface"]["file"] = path.parent / Path(sections.surface.file).expanduser()
        return cls(**keys)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A study with some top-level keys replaced, checked like a new one."""
        return type(self)(**{**self.model_dump(exclude_unset=True), **(update or {})})

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Study)
            and self._plan.study == other._plan.study
            and self._plan.points == other._plan.points
        )


def plan_of(study: Study | str | PathLike[str]) -> Plan:
    return (study if isinstance(study, Study) else Study.from_file(study))._plan
