"""Whether a study may continue a stored run, and in words why not."""

from typing import Any

from ensemble.description.parameters import PARAMETERS
from ensemble.planning.plan import Plan
from ensemble.storage.record import Record, left_open, settings_of
from ensemble.wording import with_unit


def differences(record: Record, plan: Plan) -> list[str]:
    """Why the plan is neither this run nor an extension of it."""
    lost = set(record.points) - {point.key for point in plan.points}
    asked, plan = plan, plan if lost else record.continued_by(plan)
    settings = settings_of(plan)
    found = [
        f"{key} was {was}, now {settings[key]}"
        for key, was in record.settings.items()
        if was != settings[key]
    ]
    other_frames = settings["save_every"] != record.settings["save_every"]
    if other_frames and "save_every" not in plan.study and not plan.precision:
        found[0] += " (it follows the duration unless it is given)"
    elif plan.frames < record.frames and not other_frames:
        was, now = ((frames - 1) * plan.save_every for frames in (record.frames, plan.frames))
        found.append(f"duration was {was:g} s, now {now:g} s")
    if asked.seed not in (None, record.seed):
        found.append(f"seed was {record.seed}, now {asked.seed}")
    most = max(point.replicas for point in record.points.values())
    if plan.points[0].replicas < most and "replicas" not in left_open(plan):
        found.append(f"replicas was {most}, now {plan.points[0].replicas}")
    walks = {point.scheme.get("walk") for point in record.points.values()}
    if plan.study["numerics"]["walk"] == "straight" and "geodesic" in walks:
        found.append("numerics.walk was geodesic, now straight")
    if lost:
        found += _changed_parameters(record, plan) or ["the sweep has lost a combination of its values"]
    elif not found and not record.precision and record.outdated(plan):
        is_quiet = next(iter(record.points.values())).scheme.get("sums_kicks")
        found.append(
            "its steps cannot reach this precision"
            if is_quiet
            else "it lacks the kicks that a precision needs"
        )
    if not found and plan.snapshots and len({point.system.sheet.lattice for point in plan.points}) > 1:
        found.append("its snapshots are on a coarser lattice than the study now needs")
    return found


def _changed_parameters(record: Record, plan: Plan) -> list[str]:
    old, new = ([point.values for point in points] for points in (record.points.values(), plan.points))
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
    return " or ".join([*shown, "more"] if len(values) > 4 else shown)
