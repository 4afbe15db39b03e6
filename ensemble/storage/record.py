"""What identifies a run on disk, and whether a study may continue it."""

import json
from dataclasses import MISSING, asdict, dataclass, fields, replace
from typing import Any, NamedTuple, Self
from zlib import crc32

import numpy as np

from ensemble.description.parameters import PARAMETERS
from ensemble.description.result import FORMAT_VERSION, require_known_format
from ensemble.errors import EnsembleError
from ensemble.physics.modes import Array
from ensemble.planning.plan import Plan, Point, strand_count
from ensemble.stepper.base import Scheme
from ensemble.wording import with_unit

_DEFAULTS = {field.name: field.default for field in fields(Scheme)}
_SHARED = "integrator", "interpolation", "backend"
_OF_FORMAT_1 = "time_step", "steps_per_frame", "warm_up_steps", *_SHARED


def settings_of(plan: Plan) -> dict[str, str]:
    """What all membranes of one result must share, by study key."""
    snapshots = plan.frames_per_snapshot
    return {
        "save_every": f"{plan.save_every:.12g} s",
        "save": "drift" if plan.saves_drift else "nothing more",
        "save_height_every": f"{snapshots * plan.save_every:.12g} s" if snapshots else "never",
        "numerics.time_step": f"{plan.time_step:.12g} s" if plan.time_step else "auto",
        **{f"numerics.{name}": getattr(plan.points[0].scheme, name) for name in _SHARED},
    }


class StoredPoint(NamedTuple):
    values: dict[str, Any]  # the physical parameters
    scheme: dict[str, Any]  # by field; one that is missing has its default
    replicas: int
    strand_width: int

    @classmethod
    def of(cls, point: Point) -> Self:
        return cls(dict(point.values), asdict(point.scheme), point.replicas, point.strand_width)

    @property
    def strands(self) -> int:
        return strand_count(self.values["particle_count"], self.strand_width)

    def novelties(self) -> dict[str, Any]:
        """The fields of the scheme in which it departs from what format 1 could say."""
        return {
            name: value
            for name, value in sorted(self.scheme.items())
            if name not in _OF_FORMAT_1 and value != _DEFAULTS.get(name, MISSING)
        }

    def method(self) -> str:
        """All that decides a membrane's paths, beside the settings, the parameters and the seed."""
        novelties = self.novelties() | ({"strand_width": self.strand_width} if self.strands > 1 else {})
        steps = f"{self.scheme['steps_per_frame']} {self.scheme['warm_up_steps']}"
        return f"{steps} {json.dumps(novelties)}" if novelties else steps


@dataclass(frozen=True)
class Record:
    seed: int
    settings: dict[str, str]
    save_every: float
    frames: int
    points: dict[str, StoredPoint]  # by key, in the order of the result
    precision: float | None = None
    replaces: list[int] | None = None  # the signature of a file that the user allowed to overwrite

    @classmethod
    def of(cls, plan: Plan, replaces: list[int] | None = None) -> Self:
        assert plan.seed is not None
        points = {point.key: StoredPoint.of(point) for point in plan.points}
        return cls(
            plan.seed, settings_of(plan), plan.save_every, plan.frames, points, plan.precision, replaces
        )

    def to_bytes(self) -> bytes:
        body = vars(self) | {"points": {key: point._asdict() for key, point in self.points.items()}}
        return json.dumps({"format_version": FORMAT_VERSION, "checksum": _checksum(body), **body}).encode()

    @classmethod
    def from_bytes(cls, data: bytes, name: object) -> Self:
        """Raises ValueError if the record is damaged."""
        try:
            body = dict(json.loads(data))
            require_known_format(version := body.pop("format_version"), name)
            if body.pop("checksum") == _checksum(body):
                points = _points_of_format_1(body) if version == 1 else body.pop("points")
                return cls(points={key: StoredPoint(**point) for key, point in points.items()}, **body)
        except (KeyError, TypeError, RecursionError):
            pass
        raise ValueError("its checksum is wrong")

    @property
    def size(self) -> int:
        return sum(point.replicas for point in self.points.values())

    def locate(self, numbers: Array) -> tuple[Array, Array]:
        """The place of each of these membranes' points, and its replica there."""
        firsts = np.cumsum([0, *(point.replicas for point in self.points.values())])
        places = np.searchsorted(firsts, numbers, side="right") - 1
        return places, numbers - firsts[places]

    def continued_by(self, plan: Plan) -> Plan:
        """The plan with the seed and the schemes that are on disk, which a later release might not choose.

        With a precision it takes up the size too, which earlier rounds have chosen.
        """
        sums_kicks = next(iter(self.points.values())).scheme.get("sums_kicks", False)

        def adopt(point: Point) -> Point:
            if not (stored := self.points.get(point.key)):
                return replace(point, scheme=replace(point.scheme, sums_kicks=sums_kicks))
            if unknown := stored.scheme.keys() - _DEFAULTS:
                raise EnsembleError(f"the stored run uses {min(unknown)!r}; upgrade membrane-ensemble")
            step = plan.save_every / stored.scheme["steps_per_frame"]
            scheme = Scheme(**{"time_step": step} | stored.scheme)
            replicas = stored.replicas if plan.precision else point.replicas
            return replace(point, scheme=scheme, replicas=replicas, stored_strand_width=stored.strand_width)

        frames = max(self.frames, plan.frames)
        return replace(plan, points=tuple(map(adopt, plan.points)), seed=self.seed, frames=frames)

    def holding(self, numbers: Array) -> Self:
        """Without the points that none of these membranes belongs to, because all of theirs failed."""
        held = set(self.locate(numbers)[0].tolist())
        return replace(self, points=dict(item for at, item in enumerate(self.points.items()) if at in held))

    def indices_in(self, plan: Plan, numbers: Array, *, reusable: bool = False) -> Array:
        """Where these membranes are in a plan that extends the run; -1 for those that are not.

        `reusable` leaves out too those that the plan computes anew, by another scheme.
        """
        spans = dict.fromkeys(self.points, (0, 0))
        for first, point in zip(plan.first_members, plan.points, strict=False):
            stored = self.points.get(point.key)
            if stored and (not reusable or stored.method() == StoredPoint.of(point).method()):
                spans[point.key] = first, point.replicas
        places, replicas = self.locate(numbers)
        firsts, counts = np.array(list(spans.values()))[places].T
        return np.where(replicas < counts, firsts + replicas, -1)

    def fulfils(self, plan: Plan) -> bool:
        """Whether the plan, which continues this run, asks for no more."""
        if list(self.points) != [point.key for point in plan.points]:
            return False
        if plan.precision:
            return (
                self.precision is not None and self.precision <= plan.precision and self.frames >= plan.frames
            )
        return (self.frames, self.size) == (plan.frames, plan.size)

    def differences(self, plan: Plan) -> list[str]:
        """Why the plan is neither this run nor an extension of it."""
        found = [
            f"{key} was {self.settings[key]}, now {now}"
            for key, now in settings_of(plan).items()
            if now != self.settings[key]
        ]
        other_frames = bool(found) and found[0].startswith("save_every")
        if other_frames and "save_every" not in plan.study and not plan.precision:
            found[0] += " (it follows the duration unless it is given)"
        elif plan.frames < self.frames and not other_frames and not plan.precision:
            was, now = ((frames - 1) * plan.save_every for frames in (self.frames, plan.frames))
            found.append(f"duration was {was:g} s, now {now:g} s")
        if plan.seed not in (None, self.seed):
            found.append(f"seed was {self.seed}, now {plan.seed}")
        most = max(point.replicas for point in self.points.values())
        if plan.points[0].replicas < most and not plan.precision:
            found.append(f"replicas was {most}, now {plan.points[0].replicas}")
        if set(self.points) - {point.key for point in plan.points}:
            found += self._changed_parameters(plan) or ["the sweep has lost a combination of its values"]
        return found

    def _changed_parameters(self, plan: Plan) -> list[str]:
        old, new = ([point.values for point in points] for points in (self.points.values(), plan.points))
        found = []
        for name, parameter in PARAMETERS.items():
            was, now = (dict.fromkeys(values.get(name) for values in points) for points in (old, new))
            if lost := [value for value in was if value not in now]:
                found.append(f"{parameter.path} was {_listed(name, lost)}, now {_listed(name, list(now))}")
        for name, key in ("surface", "surface"), ("tether_positions", "tethers.positions"):
            if old[0].get(name) not in [values.get(name) for values in new]:
                found.append(f"{key} has changed")
        return found


def _points_of_format_1(body: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Takes them out of the body, and leaves the rest as format 2 has it."""
    body["save_every"] = float(body["settings"]["save_every"].split()[0])
    replicas, values, steps = body.pop("replicas"), body.pop("values"), body.pop("steps")
    shared = {name: body["settings"][f"numerics.{name}"] for name in _SHARED}
    return {
        key: {
            "values": values[key],
            "scheme": {"steps_per_frame": per_frame, "warm_up_steps": warm_up, **shared},
            "replicas": replicas,
            "strand_width": values[key]["particle_count"],
        }
        for key, (per_frame, warm_up) in steps.items()
    }


def _listed(name: str, values: list[Any]) -> str:
    shown = [
        "not given" if value is None else with_unit(value, PARAMETERS[name].key.unit, 12)
        for value in values[:4]
    ]
    return " or ".join(shown + ["more"] * (len(values) > 4))


def _checksum(body: dict[str, Any]) -> int:
    return crc32(json.dumps(body).encode())
