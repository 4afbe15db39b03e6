"""Workers from a batch queue, through dask-jobqueue.

Its own `adapt` misjudges jobs with several processes and tasks of unknown length, and it never notices a
job that ends before it connects. So the jobs are counted here.
"""

import getpass
import itertools
import logging
import re
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from math import ceil, inf
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic

from distributed import Client, Security

from ensemble.errors import EnsembleError, warn
from ensemble.execution.costs import PROCESS_BYTES, require_worker_memory
from ensemble.execution.pools import Pool
from ensemble.execution.queue_config import QueueConfig, is_plain_word

SILENT_SECONDS = 8  # without a worker, after which a job counts as ended; a nanny restarts one sooner
SURPLUS_SECONDS = 30  # for which spare jobs are kept, as the next study may want them
LONGEST_PAUSE = 60  # seconds between questions to the queue
MOST_STILLBORN = 3  # rounds of jobs that end without a worker, while none runs
LIST_JOBS = {"slurm": ["squeue", "--noheader", "--format=%i", "--user"], "pbs": ["qselect", "-u"]}


class QueuePool(Pool):
    def __init__(self, config: QueueConfig) -> None:
        super().__init__()
        config.job_script()
        self._config = config
        self._last_seen: dict[str, float] = {}
        self._numbers = itertools.count()
        self._stillborn, self._pause = 0, 2.0
        self._ask_at = self._submit_at = 0.0
        self._surplus_since = inf

    def _start(self, members: int) -> Client:
        config = self._config
        require_worker_memory(self._task_bytes + PROCESS_BYTES, config.thread_bytes)
        if not shutil.which(command := shlex.split(config.job_class.submit_command)[0]):
            raise EnsembleError(
                f"kind: this machine has no {command}; run on a login node of a {config.kind} cluster"
            )
        try:
            private = self._private_directory()
            options = {"log_directory": private if is_plain_word(private) else None} | config.job_options
            self._logs = Path(options["log_directory"] or ".")
            self._cluster = config.cluster_class(
                job_cls=config.job_class,
                security=_certificate_in(Path(private)) if config.tls else None,
                scheduler_options={"dashboard": bool(find_spec("bokeh")), **config.scheduler_options},
                silence_logs=logging.CRITICAL + 1,
                **options,
            )
        except (OSError, RuntimeError, ValueError) as error:
            raise EnsembleError(
                f"the cluster did not start ({' '.join(str(error).split())}); "
                "check shared_temp_directory, and name "
                "the interface of this machine under [scheduler_options] if it lacks that of the nodes"
            ) from None
        self._cleanup.callback(self._cluster.close)
        if find_spec("bokeh"):
            print(f"dashboard: {self._cluster.dashboard_link}", file=sys.stderr)
        return self._own_client(self._cluster)

    def _private_directory(self) -> str:
        """For the workers' key and logs. Only the user can read it, and it goes with the cluster."""
        parent = self._config.shared_directory.expanduser().resolve()
        parent.mkdir(parents=True, exist_ok=True)
        return self._cleanup.enter_context(
            TemporaryDirectory(prefix="ensemble-", dir=parent, ignore_cleanup_errors=True)
        )

    def _resize(self, members: int, connected: list[str]) -> None:
        now, jobs = monotonic(), self._cluster.worker_spec
        for name in connected:
            self._last_seen[name if self._config.processes == 1 else name.rpartition("-")[0]] = now
            self._stillborn = 0
        self._cancel([job for job in jobs if now - self._last_seen.get(job, now) > SILENT_SECONDS])
        self._cancel(self._ended_unseen())
        if self._stillborn >= MOST_STILLBORN:
            raise EnsembleError(
                f"the jobs end before their workers connect{self._last_log_line()}; "
                "check python, interface and "
                "shared_temp_directory in the cluster file, and set log_directory to keep the logs"
            )
        wanted = min(self._config.max_jobs, ceil(members / self._config.threads))
        self._surplus_since = min(self._surplus_since, now) if len(jobs) > wanted else inf
        if now - self._surplus_since > SURPLUS_SECONDS:
            self._cancel(
                sorted(jobs, key=self._last_seen.__contains__)[: len(jobs) - wanted]
            )  # pending first
        if len(jobs) < wanted and now >= self._submit_at:
            self._submit(wanted - len(jobs))

    def _submit(self, count: int) -> None:
        cluster = self._cluster
        # The cluster's own names would repeat, and a new job would pass for one that has fallen silent.
        cluster.worker_spec |= {f"job{next(self._numbers)}": cluster.new_spec for _ in range(count)}
        self._ask_at, self._pause = monotonic() + 2, 2
        try:
            cluster.sync(_settled, cluster)  # unlike `scale`, this raises when the queue refuses
        except (RuntimeError, ValueError, OSError) as error:
            self._cancel([name for name, job in cluster.workers.items() if not job.job_id])
            refusal = f"the queue refused a job ({' '.join(str(error).rpartition('stderr:')[2].split())})"
            if not cluster.worker_spec and not self._last_seen:
                raise EnsembleError(f"{refusal}; mend the cluster file") from None
            warn(f"{refusal}; trying again each minute")
            self._submit_at = monotonic() + LONGEST_PAUSE

    def _cancel(self, jobs: list[str]) -> None:
        if jobs:
            self._cluster.sync(self._cluster.scale_down, jobs)

    def _ended_unseen(self) -> list[str]:
        """The jobs that have left the queue without ever connecting."""
        unseen = {
            name: job.job_id for name, job in self._cluster.workers.items() if name not in self._last_seen
        }
        if not unseen or monotonic() < self._ask_at or self._config.kind not in LIST_JOBS:
            return []
        self._pause = min(1.5 * self._pause, LONGEST_PAUSE)
        self._ask_at = monotonic() + self._pause
        try:
            command = [*LIST_JOBS[self._config.kind], getpass.getuser()]
            listed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=20).stdout
        except (OSError, subprocess.SubprocessError):  # a busy queue is asked again later
            return []
        alive = re.findall(r"^\s*(\d+)", listed, re.MULTILINE)
        ended = [name for name, number in unseen.items() if number not in alive]
        self._stillborn += bool(ended)
        return ended

    def _last_log_line(self) -> str:
        logs = [
            path for path in self._logs.glob(f"{self._config.job_options['job_name']}*") if path.is_file()
        ]
        for path in sorted(logs, key=lambda path: -path.stat().st_mtime):
            if lines := path.read_text(errors="replace").strip().splitlines():
                return f" ({lines[-1][:300]})"
        return ""


def _certificate_in(folder: Path) -> Security:
    """A new one, which every role presents and is the only one that they trust."""
    made, certificate, key = Security.temporary(), folder / "certificate.pem", folder / "key.pem"
    for path, text in (certificate, made.tls_ca_file), (key, made.tls_worker_key):
        path.touch(mode=0o600)
        path.write_text(text)
    roles = "client", "scheduler", "worker"
    files = {
        f"tls_{role}_{part}": str(path)
        for role in roles
        for part, path in (("cert", certificate), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=str(certificate), **files)


async def _settled(cluster: object) -> None:
    await cluster  # type: ignore[misc]
