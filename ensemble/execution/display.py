"""Progress for the eye: a bar on a terminal or in a notebook, and plain lines elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from time import monotonic

from ensemble.execution.progress import Progress

Watcher = Callable[[Progress], None]
LONGEST_PAUSE = 60  # seconds between plain lines


def as_html(progress: Progress) -> str:
    return f'<progress value="{progress.fraction():.3f}"></progress> <code>{escape(progress.text())}</code>'


def notebook_watcher(progress: Progress) -> Watcher:
    """Shows a bar under the current cell, which the watcher updates from any thread."""
    from IPython.display import display

    def bundle(progress: Progress) -> dict[str, str]:
        return {"text/html": as_html(progress), "text/plain": progress.text()}

    handle = display(bundle(progress), raw=True, display_id=True)
    return lambda progress: handle.update(bundle(progress), raw=True) if handle else None


@contextmanager
def watching(progress: Progress) -> Iterator[Watcher]:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        yield notebook_watcher(progress)
    elif sys.stderr.isatty():
        from rich import console
        from rich import progress as bars

        columns = bars.BarColumn(), bars.TextColumn("{task.description}")
        with bars.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as bar:
            task = bar.add_task(progress.text(), total=1)
            yield lambda progress: bar.update(
                task, completed=progress.fraction(), description=progress.text()
            )
    else:
        yield _PlainLines()


class _PlainLines:
    """A line at each change of phase, and between them at pauses that grow."""

    def __init__(self) -> None:
        self._phase, self._due, self._pause = "starting", 0.0, 2.0

    def __call__(self, progress: Progress) -> None:
        if progress.phase != self._phase or monotonic() >= self._due:
            print(progress.text(), file=sys.stderr, flush=True)
            self._phase, self._due = progress.phase, monotonic() + self._pause
            self._pause = min(1.3 * self._pause, LONGEST_PAUSE)
