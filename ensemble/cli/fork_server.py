"""Local workers as forks of one process that has loaded Dask and the compiled stepper.

That process starts while the command still imports its own modules, and the work is done once however
many workers there are. It changes the state of the whole process, so the library leaves it to the command.
"""

import multiprocessing.forkserver
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def forked_workers() -> Iterator[None]:
    if sys.platform != "linux":  # elsewhere a fork after loading system libraries is not safe
        yield
        return
    environment = dict(os.environ)
    os.environ.update(PYTHONSAFEPATH="1", PYTHONPATH=os.pathsep.join(sys.path), OPENBLAS_NUM_THREADS="1")
    multiprocessing.forkserver.set_forkserver_preload(["ensemble.cli.preload"])
    try:
        multiprocessing.forkserver.ensure_running()
        method = "forkserver"
    except OSError:  # it needs a socket in TMPDIR, whose path may be too long for one
        method = "spawn"
    os.environ.clear()
    os.environ.update(environment)
    import dask

    with dask.config.set({"distributed.worker.multiprocessing-method": method}):
        yield
