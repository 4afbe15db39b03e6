"""Where the workers come from. A pool starts only when there is work, and may serve several runs."""

import logging
from abc import ABC, abstractmethod
from contextlib import ExitStack, closing, suppress
from math import inf
from time import monotonic
from typing import Any, Self

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from ensemble.errors import EnsembleError
from ensemble.execution.costs import PROCESS_BYTES, require_worker_memory

CENSUS_SECONDS = 1.0
MOST_WORKERS_PER_CORE = 16
# A terminal or a notebook interrupts the workers too, but it is for the driver to close them.
IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
# Without a dashboard, Dask's own measurements only take time from the workers.
UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


class Pool(ABC):
    def __init__(self) -> None:
        self._client: Client | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def connect(self, members: int, task_bytes: int) -> Client:
        self._task_bytes, self._threads, self._counted = task_bytes, 0, -inf
        self._client = self._client or self._start(members)
        return self._client

    def tend(self, members: int) -> int:
        """Fit the pool to so many unfinished membranes. Returns the number of threads that are connected."""
        if monotonic() - self._counted >= CENSUS_SECONDS or not self._threads:
            assert self._client
            with suppress(OSError):  # a lost scheduler shows in the client's status
                workers = self._client.scheduler_info(n_workers=-1).get("workers", {}).values()
                limits = [(worker["memory_limit"] or inf) / worker["nthreads"] for worker in workers]
                require_worker_memory(self._task_bytes, max(limits, default=inf))
                self._threads, self._counted = sum(worker["nthreads"] for worker in workers), monotonic()
                self._resize(members, [str(worker["name"]) for worker in workers])
        return self._threads

    @abstractmethod
    def _start(self, members: int) -> Client: ...

    def _resize(self, members: int, connected: list[str]) -> None:  # noqa: B027  most pools have a fixed size
        pass

    def _own_client(self, address: Any, **options: Any) -> Client:
        return self._cleanup.enter_context(closing(Client(address, set_as_default=False, **options)))


class GivenPool(Pool):
    """The user's client, which stays open."""

    def __init__(self, client: Client) -> None:
        super().__init__()
        if client.status != "running" or client.asynchronous:
            raise EnsembleError("client: it is closed or asynchronous; pass a plain, connected Client")
        self._given = client

    def _start(self, members: int) -> Client:
        return self._given


class SchedulerPool(Pool):
    """A scheduler that someone else runs, by the arguments of `Client`."""

    def __init__(self, name: object, **options: Any) -> None:
        super().__init__()
        self._name, self._options = name, options

    def _start(self, members: int) -> Client:
        try:
            return self._own_client(timeout=10, **self._options)
        except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
            raise EnsembleError(
                f"cannot connect to the scheduler at {self._name} ({str(error).splitlines()[0]}); "
                "check that it runs, its address and, for tls://, the three certificate files"
            ) from None


class LocalPool(Pool):
    """A process for each usable core, on loopback."""

    def __init__(self, workers: int | None) -> None:
        super().__init__()
        most = MOST_WORKERS_PER_CORE * CPU_COUNT
        if workers is not None and (workers not in range(1, most + 1) or isinstance(workers, bool)):
            raise EnsembleError(
                f"workers: give a whole number from 1 to {most}, as there are {CPU_COUNT} usable cores"
            )
        self._asked = workers

    def _start(self, members: int) -> Client:
        memory, each = min(MEMORY_LIMIT, psutil.virtual_memory().available), self._task_bytes + PROCESS_BYTES
        self._most = int(self._asked or max(1, min(CPU_COUNT, memory // each)))
        require_worker_memory(each, memory / min(self._most, members))
        try:
            with dask.config.set(UNWATCHED):
                self._cluster = LocalCluster(
                    n_workers=min(self._most, members),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its HTTP server starts anyway
                    memory_limit=0,
                    preload=[IGNORE_CTRL_C],
                    silence_logs=logging.CRITICAL + 1,
                )
        except RuntimeError as error:
            raise EnsembleError(
                f"the workers did not start ({error}); "
                'in a script, call ensemble under `if __name__ == "__main__":`'
            ) from None
        self._cleanup.callback(self._cluster.close)
        return self._own_client(self._cluster)

    def _resize(self, members: int, connected: list[str]) -> None:
        if min(self._most, members) > len(self._cluster.worker_spec):
            self._cluster.scale(min(self._most, members))
