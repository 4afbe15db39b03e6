"""One study to one file: restore what is on disk, compute the rest, publish."""

import signal
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ensemble.errors import EnsembleError
from ensemble.execution.display import Watcher, watching
from ensemble.execution.driver import Driver
from ensemble.execution.pools import Pool
from ensemble.execution.progress import Progress
from ensemble.storage.output import Output


class Cancelled(EnsembleError):
    pass


class Runner:
    def __init__(self, output: Output) -> None:
        self.output = output
        self.progress = Progress(self.output.plan)
        self.watchers: list[Watcher] = []
        self.cancelling = threading.Event()
        self.checkpoints_in_use = threading.Lock()  # by a reader in another thread
        self.published = self.output.is_finished
        if self.published:
            self.progress.complete()

    def run(self, pool: Pool, *, show: bool, close_pool: bool = True) -> None:
        """Closes the output. If a membrane fails, this raises after the others have been written."""
        with ExitStack() as cleanup:
            cleanup.callback(self.output.close)
            if show and not self.output.is_finished:
                self.watchers.append(cleanup.enter_context(watching(self.progress)))
            try:
                if not self.output.is_finished:
                    self._compute(pool, close_pool)
                    self._publish()
            except BaseException:
                self._enter("failed" if self.progress.phase == "writing" else "stopped")
                raise
            self._enter("finished")

    def _compute(self, pool: Pool, close_pool: bool) -> None:
        with ExitStack() as cleanup, self.output.writing():
            if close_pool:  # before the file is written, which a queue would charge for
                cleanup.enter_context(pool)
            self.progress.steps = self.output.restore()
            if len(self.progress.unfinished()):
                Driver(self.output.checkpoints, self.progress, pool, self._tick).run()

    def _publish(self) -> None:
        self._enter("writing")
        with self.output.writing():
            if self.output.publish(self.progress.finished()):
                with self.checkpoints_in_use:
                    self.published = True
                    self.output.discard_checkpoints()
        if self.progress.failed:
            raise EnsembleError(self._failures())

    def _tick(self) -> None:
        if self.cancelling.is_set():
            raise Cancelled(
                "the job was cancelled; "
                "`partial()` has its finished membranes, and a new run goes on from there"
            )
        self._enter(self.progress.phase)

    def _enter(self, phase: str) -> None:
        self.progress.phase = phase
        for watcher in self.watchers:
            watcher(self.progress)

    def _failures(self) -> str:
        plan, failed = self.output.plan, sorted(self.progress.failed)
        counts = Counter(index // plan.replicas for index in failed)
        places = []
        for place, count in list(counts.items())[:5]:
            point = plan.points[place]
            first = next(index % plan.replicas for index in failed if index // plan.replicas == place)
            which = f"replica {first}" + f" and {count - 1} more" * (count > 1)
            places.append(f"{which} at {plan.label(point)}, time_step = {point.scheme.time_step:.3g} s")
        where = "; ".join(places + ["and at more points"] * (len(counts) > 5))
        others = (
            f"The others are in {self.output.path}"
            if self.published
            else f"{self.output.path} was not written"
        )
        return (
            f"{len(failed)} of {plan.size} membranes blew up: "
            f"{where}. {others}. Take a shorter numerics.time_step, "
            "a stiffer membrane, or fewer or stiffer proteins, or drop these values from the sweep"
        )


@contextmanager
def terminable() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind like Ctrl-C, so that a queue's jobs are cancelled."""

    def stop(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    numbers = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]
    with ExitStack() as cleanup:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, stop)
                cleanup.callback(signal.signal, number, signal.SIG_DFL)
        yield
