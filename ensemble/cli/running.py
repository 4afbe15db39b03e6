"""`ensemble run`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ensemble.errors import EnsembleError
from ensemble.execution import costs
from ensemble.storage.layout import file_bytes
from ensemble.storage.output import folder_of, require_disk
from ensemble.storage.survey import survey
from ensemble.study.plan import Plan
from ensemble.study.schema import plan_of
from ensemble.wording import bytes_text, seconds_text, table_text

if TYPE_CHECKING:
    from ensemble.execution.pools import Pool

LISTED_POINTS = 30


class Place(NamedTuple):
    """Where to run, as the options say."""

    workers: int | None
    scheduler: str | None
    scheduler_file: Path | None
    cluster: Path | None
    tls_ca_file: Path | None
    tls_cert: Path | None
    tls_key: Path | None

    def pool(self) -> "Pool":
        from ensemble.execution.choice import choose_pool
        from ensemble.execution.pools import SchedulerPool

        if sum(option is not None for option in self[:4]) > 1:
            raise EnsembleError(
                "--workers, --scheduler, --scheduler-file and --cluster exclude each other; give one"
            )
        if address := self._address():
            return SchedulerPool(address, address=address, security=self._security(address))
        if any(self[4:]):
            raise EnsembleError(
                "the --tls options go with --scheduler or --scheduler-file; add one, or drop them"
            )
        return choose_pool(None, self.cluster, self.workers)

    def _address(self) -> str | None:
        """Dask would wait for ever for a scheduler file that is not there."""
        if not self.scheduler_file:
            return self.scheduler
        try:
            return str(json.loads(self.scheduler_file.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError):
            raise EnsembleError(
                f"{self.scheduler_file} is missing or not a scheduler file; "
                "start `dask scheduler --scheduler-file` first"
            ) from None

    def _security(self, address: str) -> Any:
        from distributed import Security

        if not any(self[4:]):
            return None  # Dask's own configuration may hold them
        if missing := [path for path in self[4:] if path and not Path(str(path)).is_file()]:
            raise EnsembleError(f"{missing[0]} does not exist; check the path")
        if not self.tls_ca_file or not self.tls_cert or address.startswith("tcp://"):
            raise EnsembleError("TLS needs a tls:// address, --tls-ca-file and --tls-cert; give them all")
        key = str(self.tls_key) if self.tls_key else None
        files = {
            "tls_ca_file": str(self.tls_ca_file),
            "tls_client_cert": str(self.tls_cert),
            "tls_client_key": key,
        }
        return Security(require_encryption=True, **files)


def run_study(study: Path, out: Path | None, place: Place, *, overwrite: bool, dry_run: bool) -> None:
    plan = plan_of(study)
    out = out or study.with_suffix(".nc")
    if out.exists() and any(out.samefile(source) for source in _inputs(study, plan, place)):
        raise EnsembleError(f"{out} is an input of this run; choose another output with -o")
    pool = place.pool()
    if dry_run:
        return _describe(plan, out, place, overwrite)
    from ensemble.execution.runner import Runner, terminable

    runner = Runner(plan, out, overwrite)
    try:
        with terminable():
            runner.run(pool, show=True)
    except (KeyboardInterrupt, SystemExit):
        print("stopped; the work so far is kept, and the same command goes on from there", file=sys.stderr)
        raise
    print(f"{out} is already finished" if runner.output.is_finished else f"wrote {out}", file=sys.stderr)
    if plan.most_particles:
        from ensemble.cli.analysing import analyze_file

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
