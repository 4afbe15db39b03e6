"""`ensemble run`."""

import sys
from contextlib import closing
from importlib import import_module
from pathlib import Path

from ensemble.cli.place import Place
from ensemble.errors import EnsembleError
from ensemble.execution import costs
from ensemble.planning.plan import Plan
from ensemble.storage.layout import file_bytes
from ensemble.storage.output import Output, folder_of, require_disk
from ensemble.storage.survey import survey
from ensemble.study.schema import plan_of
from ensemble.wording import bytes_text, seconds_text, table_text

LISTED_POINTS = 30


def run_study(study: Path, out: Path | None, place: Place, *, overwrite: bool, dry_run: bool) -> None:
    plan = plan_of(study)
    out = out or study.with_suffix(".nc")
    if out.exists() and any(out.samefile(source) for source in _inputs(study, plan, place)):
        raise EnsembleError(f"{out} is an input of this run; choose another output with -o")
    if dry_run:
        place.pool()
        return _describe(plan, out, place, overwrite)
    with closing(Output(plan, out, overwrite)) as output:
        if not output.is_finished:
            with place.running(compiled=plan.points[0].scheme.backend == "numba") as pool:
                from ensemble.execution.runner import Runner

                import_module("ensemble.cli.analyze")  # now, while the workers start
                Runner(output).run(pool, show=True)
    print(f"{out} is already finished" if output.is_finished else f"wrote {out}", file=sys.stderr)
    if plan.most_particles:
        from ensemble.cli.analyze import analyze_file

        analyze_file(out)


def _inputs(study: Path, plan: Plan, place: Place) -> list[Path]:
    height_map = plan.study.get("surface", {}).get("file")
    return [Path(path) for path in (study, height_map, place.cluster) if path and Path(path).exists()]


def _describe(plan: Plan, out: Path, place: Place, overwrite: bool) -> None:
    folder = folder_of(out)
    found = survey(plan, folder, overwrite)
    plan = found.plan
    rows = [["point", "membranes", "time step", "steps", "core time"]]
    for point in plan.points[:LISTED_POINTS]:
        seconds = seconds_text(plan.replicas * costs.core_seconds(plan, point))
        rows.append(
            [
                plan.label(point),
                str(plan.replicas),
                f"{point.scheme.time_step:.4g} s",
                f"{costs.steps(plan, point):,}",
                seconds,
            ]
        )
    print(table_text(rows))
    if len(plan.points) > LISTED_POINTS:
        print(f"and {len(plan.points) - LISTED_POINTS} more points")
    total = plan.replicas * sum(costs.core_seconds(plan, point) for point in plan.points)
    summary = [
        ["membranes", f"{plan.size}, with {plan.frames} frames each"],
        ["core time", f"about {seconds_text(total)}"],
        ["memory", f"about {bytes_text(costs.task_bytes(plan) + costs.PROCESS_BYTES)} for each worker"],
        ["file size", f"about {bytes_text(file_bytes(plan))}, and twice that on disk while it is written"],
    ]
    if found.finished or len(found.inherited) or (folder.has_checkpoints() and not found.clears):
        summary.append(["on disk", "all of it" if found.finished else "a part, which is not computed again"])
    print(f"\n{table_text(summary)}")
    if place.cluster:
        from ensemble.execution.queue_config import QueueConfig

        print(f"\njob script:\n{QueueConfig(place.cluster).job_script()}")
    if not found.finished:
        require_disk(plan, folder)
