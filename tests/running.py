"""Studies, clusters and commands for the tests that use real processes."""

import json
import logging
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import xarray as xr
from distributed import LocalCluster

import ensemble
from ensemble.storage.status import status

SMALL = {
    "replicas": 3,
    "duration": "20 us",
    "save_every": "1 us",
    "seed": 1,
    "membrane": {"lattice": 8, "kappa": [2, 5]},
    "particles": {"count": 3, "diffusion": "10 um^2/s"},
}
# Each of its membranes takes a few tasks.
LONG = SMALL | {
    "replicas": 2,
    "duration": "1 ms",
    "save_every": "10 us",
    "save_height_every": "100 us",
    "save": ["drift"],
    "membrane": {"lattice": 50, "kappa": 2},
    "numerics": {"time_step": "1 ns"},
}


def changed(keys=SMALL, **changes):
    """A section is merged, and None removes a key."""
    merged = keys | {
        key: changed(keys[key], **value) if isinstance(value, dict) and key in keys else value
        for key, value in changes.items()
    }
    return {key: value for key, value in merged.items() if value is not None}


def study(keys=SMALL, **changes):
    return ensemble.Study(**changed(keys, **changes))


def write_toml(keys, path="study.toml"):
    def lines(table):
        return [f"{key} = {json.dumps(value)}" for key, value in table.items() if not isinstance(value, dict)]

    sections = [[f"[{key}]", *lines(value)] for key, value in keys.items() if isinstance(value, dict)]
    Path(path).write_text("\n".join(line for block in [lines(keys), *sections] for line in block) + "\n")
    return path


def run(client, keys=SMALL, out=None, overwrite=False, **changes):
    """In memory, so that the file can be replaced under it."""
    with ensemble.run(
        study(keys, **changes), client=client, out=out, overwrite=overwrite, progress=False
    ) as result:
        return result.load()


def assert_same(found, expected):
    """Bit for bit, with all coordinates and attributes."""
    xr.testing.assert_identical(xr.load_dataset(found) if isinstance(found, str | Path) else found, expected)


def local_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=options.pop("threads", 1),
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        **options,
    )


@contextmanager
def process(*arguments, **options):
    """Python with these arguments. It and its children end with the context."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    ) as started:
        try:
            yield started
        finally:
            with suppress(psutil.NoSuchProcess):
                for child in (
                    psutil.Process(started.pid).children(recursive=True) if started.poll() is None else []
                ):
                    with suppress(psutil.NoSuchProcess):
                        child.kill()
            started.kill()


def command(*arguments, **options):
    return process("-m", "ensemble", *arguments, **options)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


def fraction_on_disk(path="run.nc"):
    try:
        return status(path).fraction
    except ensemble.EnsembleError:
        return 0


def tasks_run(client):
    """So far, by this cluster's scheduler."""
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def files_here():
    return sorted(path.name for path in Path().iterdir())
