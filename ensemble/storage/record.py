"""What identifies a run on disk, and whether a study may continue it."""

import json
from dataclasses import dataclass, replace
from typing import Any, Self
from zlib import crc32

import numpy as np

from ensemble.description.parameters import PARAMETERS
from ensemble.description.result import FORMAT_VERSION, require_known_format
from ensemble.physics.modes import Array
from ensemble.planning.plan import Plan
from ensemble.wording import with_unit


def settings_of(plan: Plan) -> dict[str, str]:
    """What all membranes of one result must share, by study key."""
    scheme, snapshots = plan.points[0].scheme, plan.frames_per_snapshot
    return {
        "save_every": f"{plan.save_every:.12g} s",
        "save": "drift" if plan.saves_drift else "nothing more",
        "save_height_every": f"{snapshots * plan.save_every:.12g} s" if snapshots else "never",
        "numerics.time_step": f"{plan.time_step:.12g} s" if plan.time_step else "auto",
        "numerics.integrator": scheme.integrator,
        "numerics.interpolation": scheme.interpolation,
        "numerics.backend": scheme.backend,
    }


@dataclass(frozen=True)
class Record:
    seed: int
    settings: dict[str, str]
    frames: int
    replicas: int
    values: dict[str, dict[str, Any]]  # by the key of each point, in the order of the result
    steps: dict[str, list[int]]  # likewise: the steps per frame, and those of the warm-up
    replaces: list[int] | None = None  # size and time of a file that the user allowed to overwrite
    sums_kicks: bool = False

    @classmethod
    def of(cls, plan: Plan, replaces: list[int] | None = None) -> Self:
        assert plan.seed is not None
        values = {point.key: dict(point.values) for point in plan.points}
        steps = {
            point.key: [point.scheme.steps_per_frame, point.scheme.warm_up_steps] for point in plan.points
        }
        return cls(
            plan.seed,
            settings_of(plan),
            plan.frames,
            plan.replicas,
            values,
            steps,
            replaces,
            plan.saves_kicks,
        )

    def to_bytes(self) -> bytes:
        body = vars(self)
        return json.dumps({"format_version": FORMAT_VERSION, "checksum": _checksum(body), **body}).encode()

    @classmethod
    def from_bytes(cls, data: bytes, name: object) -> Self:
        """Raises ValueError if the record is damaged."""
        try:
            body = dict(json.loads(data))
            require_known_format(body.pop("format_version"), name)
            if body.pop("checksum") == _checksum(body):
                return cls(**body)
        except (KeyError, TypeError, RecursionError):
            pass
        raise ValueError("its checksum is wrong")

    def continued_by(self, plan: Plan) -> Plan:
        """The plan with the seed and the steps that are on disk, which a later release might not choose."""
        return replace(plan.with_steps(self.steps, self.sums_kicks), seed=self.seed)

    def holding(self, numbers: Array) -> Self:
        """Without the points that none of these membranes belongs to, because all of theirs failed."""
        held = set((numbers // self.replicas).tolist())
        return replace(
            self, values=dict(item for place, item in enumerate(self.values.items()) if place in held)
        )

    def indices_in(self, plan: Plan, numbers: Array) -> Array:
        """Where these membranes are in a plan that extends the run."""
        places = {point.key: place for place, point in enumerate(plan.points)}
        moved = np.array([places.get(key, -1) for key in self.steps])
        return moved[numbers // self.replicas] * plan.replicas + numbers % self.replicas

    def has_the_size_of(self, plan: Plan) -> bool:
        keys = [point.key for point in plan.points]
        return (self.frames, self.replicas, list(self.steps)) == (plan.frames, plan.replicas, keys)

    def differences(self, plan: Plan) -> list[str]:
        """Why the plan is neither this run nor an extension of it."""
        found = [
            f"{key} was {self.settings[key]}, now {now}"
            for key, now in settings_of(plan).items()
            if now != self.settings[key]
        ]
        if "save_every" not in plan.study and found and found[0].startswith("save_every"):
            found[0] += " (it follows the duration unless it is given)"
        elif plan.frames < self.frames and not any(line.startswith("save_every") for line in found):
            was, now = ((frames - 1) * plan.save_every for frames in (self.frames, plan.frames))
            found.append(f"duration was {was:g} s, now {now:g} s")
        if plan.seed not in (None, self.seed):
            found.append(f"seed was {self.seed}, now {plan.seed}")
        if plan.replicas < self.replicas:
            found.append(f"replicas was {self.replicas}, now {plan.replicas}")
        if set(self.values) - {point.key for point in plan.points}:
            found += self._changed_parameters(plan) or ["the sweep has lost a combination of its values"]
        return found

    def _changed_parameters(self, plan: Plan) -> list[str]:
        old, new = list(self.values.values()), [point.values for point in plan.points]
        found = []
        for name, parameter in PARAMETERS.items():
            was, now = (dict.fromkeys(values.get(name) for values in points) for points in (old, new))
            if lost := [value for value in was if value not in now]:
                found.append(f"{parameter.path} was {_listed(name, lost)}, now {_listed(name, list(now))}")
        for name, key in ("surface", "surface"), ("tether_positions", "tethers.positions"):
            if old[0].get(name) not in [values.get(name) for values in new]:
                found.append(f"{key} has changed")
        return found


def _listed(name: str, values: list[Any]) -> str:
    shown = [
        "not given" if value is None else with_unit(value, PARAMETERS[name].key.unit, 12)
        for value in values[:4]
    ]
    return " or ".join(shown + ["more"] * (len(values) > 4))


def _checksum(body: dict[str, Any]) -> int:
    return crc32(json.dumps(body).encode())
