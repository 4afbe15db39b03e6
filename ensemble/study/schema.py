"""The study that users build."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

from pydantic import PrivateAttr, ValidationError

from ensemble.description.sections import StudyKeys
from ensemble.formats.toml import read_toml
from ensemble.planning.plan import Plan
from ensemble.planning.planner import make_plan
from ensemble.study.sections import Sections, first_problem
from ensemble.study.summary import summary_html, summary_text

if TYPE_CHECKING:
    from distributed import Client

    from ensemble.execution.choice import ClusterConfig
    from ensemble.execution.estimate import Estimate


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

    def estimate(
        self,
        *,
        client: "Client | None" = None,
        cluster: "ClusterConfig | None" = None,
        workers: int | None = None,
    ) -> "Estimate":
        """What `run` would cost with the same arguments: `core_time`, `wall_time`, `file_size` and more."""
        from ensemble.execution.choice import choose_pool
        from ensemble.execution.estimate import estimate

        return estimate(self._plan, choose_pool(client, cluster, workers))

    def __repr__(self) -> str:
        return summary_text(self._plan)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return summary_html(self._plan)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Study)
            and self._plan.study == other._plan.study
            and self._plan.points == other._plan.points
        )


def plan_of(study: Study | str | PathLike[str]) -> Plan:
    return (study if isinstance(study, Study) else Study.from_file(study))._plan
