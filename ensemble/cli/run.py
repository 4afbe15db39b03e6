"""`ensemble run`."""

import sys
from contextlib import closing
from importlib import import_module
from pathlib import Path

from ensemble.cli.analyze import analyze
from ensemble.cli.place import STEPPER, Place
from ensemble.errors import EnsembleError
from ensemble.execution.progress import tell
from ensemble.formats.values import as_list
from ensemble.storage.folder import folder_of
from ensemble.storage.output import Output, require_disk
from ensemble.storage.survey import survey
from ensemble.study.plan import Plan
from ensemble.study.precision import expected
from ensemble.study.study import FILE_KEYS, plan_of
from ensemble.wording import seconds_text, table_text

LISTED_POINTS = 30


def run_study(study: Path, out: Path | None, place: Place, *, overwrite: bool, dry_run: bool) -> None:
    plan = plan_of(study)
    tell(plan.notices())
    out = out or study.with_suffix(".nc")
    if out.exists() and any(out.samefile(source) for source in _inputs(study, plan, place)):
        raise EnsembleError(f"{out} is an input of this run; choose another output with -o")
    if dry_run:
        return _describe(plan, out, place, overwrite)
    with closing(Output(plan, out, overwrite)) as output:
        if not output.is_finished:
            with place.running(preload=STEPPER if plan.points[0].scheme.backend == "numba" else None) as pool:
                from ensemble.execution.runner import Runner

                for name in "ensemble.analysis", "ensemble.cli.printing":  # now, while the workers start
                    import_module(name)
                Runner(output).run(pool, show=True)
    print(f"{out} is already finished" if output.is_finished else f"wrote {out}", file=sys.stderr)
    if plan.most_particles:
        analyze(out)


def _inputs(study: Path, plan: Plan, place: Place) -> list[Path]:
    sections = [section for section in plan.study.values() if isinstance(section, dict)]
    entries = [section.get(key) for section in sections for key in FILE_KEYS]
    named = [path for entry in entries for path in as_list(entry) or [entry]]
    return [Path(path) for path in (study, *named, place.cluster) if path and Path(path).exists()]


def _describe(plan: Plan, out: Path, place: Place, overwrite: bool) -> None:
    from ensemble.execution.estimate import estimate
    from ensemble.stepper.compiled.jit import announce_compiling

    announce_compiling()
    pool, folder = place.pool(), folder_of(out)
    found = survey(plan, folder, overwrite)
    cost, plan = estimate(found.plan, pool), expected(found.plan)
    rows = [["point", "membranes", "time step", "steps", "core time, without the launch"]]
    for point, seconds in zip(plan.points[:LISTED_POINTS], cost.point_times, strict=False):
        sizes = str(point.replicas), f"{point.scheme.time_step:.4g} s", f"{plan.steps(point):,}"
        rows.append([plan.label(point), *sizes, seconds_text(seconds)])
    if any(point.scheme.resolved_lattice for point in plan.points):
        lattices = [
            "resolved lattice",
            *(str(point.scheme.resolved_lattice) for point in plan.points[:LISTED_POINTS]),
        ]
        rows = [[*row, lattice] for row, lattice in zip(rows, lattices, strict=True)]
    print(table_text(rows))
    if len(plan.points) > LISTED_POINTS:
        print(f"and {len(plan.points) - LISTED_POINTS} more points")
    summary = cost.rows()
    if found.finished or found.stored or (folder.has_checkpoints() and not found.clears):
        summary.append(["on disk", "all of it" if found.finished else "a part, which is not computed again"])
    print(f"\n{table_text(summary)}")
    if place.cluster:
        from ensemble.execution.queue_config import QueueConfig

        print(f"\njob script:\n{QueueConfig(place.cluster).job_script()}")
    if not found.finished:
        require_disk(found.plan, folder)
