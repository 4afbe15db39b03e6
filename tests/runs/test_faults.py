"""No fault loses finished work or changes a result. Everything here is a real process that really dies."""

import os
import resource
import signal
from pathlib import Path

import psutil
import pytest
from distributed import Client
from running import (
    LONG,
    SMALL,
    assert_same,
    changed,
    command,
    files_here,
    fraction_on_disk,
    local_cluster,
    process,
    run,
    study,
    tasks_run,
    wait_for,
    write_toml,
)

import ensemble
from ensemble import EnsembleError
from ensemble.storage.status import status

KILL_AT = """
import importlib, os, signal, sys
from ensemble.cli.main import main
module, owner, name, calls = sys.argv[1:5]
target = importlib.import_module(module)
target = getattr(target, owner) if owner else target
original, left = getattr(target, name), [int(calls)]
def fatal(*arguments, **options):
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*arguments, **options)
setattr(target, name, fatal)
del sys.argv[1:5]
main()
"""


def test_workers_killed_in_mid_task(undisturbed):
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        job = ensemble.submit(study(LONG), client=client)
        for _ in range(2):
            wait_for(lambda reached=job.progress: job.progress > reached or job.done())
            wait_for(lambda: any(client.processing().values()))
            for nanny in cluster.workers.values():
                if nanny.pid:
                    os.kill(nanny.pid, signal.SIGKILL)
            assert not job.done()
        assert_same(job.result(120), undisturbed)


def test_workers_that_live_shorter_than_a_membrane(one_worker):
    longer = changed(LONG, replicas=1, duration="1.5 ms")
    expected = ensemble.submit(study(longer), client=one_worker)
    lifetime = {"lifetime": "2.5 s", "lifetime_stagger": "0 s", "lifetime_restart": True}
    with local_cluster(1, **lifetime) as cluster, Client(cluster, set_as_default=False) as client:
        job, helped = ensemble.submit(study(longer), client=client), set()
        wait_for(
            lambda: helped.update(name for name, keys in client.processing().items() if keys) or job.done(),
            200,
        )
        assert len(helped) > 1
        assert_same(job.result(), expected.result())


def test_a_task_that_outlives_its_third_worker_is_not_given_up(client, tmp_path):
    def die_at_first(dask_worker):
        import ensemble.execution.tasks as tasks

        advance = tasks.advance

        def fatal(*arguments):
            if len(deaths := list(tmp_path.glob("death*"))) < 2:
                (tmp_path / f"death{len(deaths)}").touch()
                os._exit(1)
            return advance(*arguments)

        tasks.advance = fatal

    one = {"replicas": 1, "membrane": {"kappa": 2}}
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as fragile:
        cluster.scheduler.allowed_failures = 0
        fragile.register_worker_callbacks(die_at_first)
        assert_same(run(fragile, **one), run(client, **one))
    assert len(files_here()) == 2


@pytest.mark.parametrize(
    ("moment", "extends"),
    [
        (("pathlib", "Path", "replace", 1), False),  # the record is half written
        (("pathlib", "Path", "replace", 4), False),  # tracks are ahead of their state
        (("ensemble.storage.layout", "", "fill", 3), False),  # in the final write
        (("ensemble.storage.output", "", "sync", 2), False),  # the file is there, and the checkpoints too
        (("ensemble.storage.netcdf", "", "replace_file", 3), True),  # while the earlier file is unpacked
        (("ensemble.storage.layout", "", "fill", 3), True),
    ],
)
def test_the_driver_killed_at_an_awkward_moment(client, one_worker, moment, extends):
    earlier = run(client, out="run.nc", duration="10 us") if extends else None
    arguments = "run", write_toml(SMALL), "-o", "run.nc", "--scheduler", client.scheduler.address
    with process("-c", KILL_AT, *moment, *arguments) as driver:
        assert driver.wait(100) == -signal.SIGKILL
    if extends:
        assert_same("run.nc", earlier)
    assert_same(run(client, out="run.nc"), run(one_worker))
    assert files_here() == ["run.nc", "study.toml"]


def test_one_run_through_sigkill_ctrl_c_and_sigterm(client, undisturbed):
    for stop, exit_status in (signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143):
        reached = fraction_on_disk()
        with command(
            "run", write_toml(LONG), "-o", "run.nc", "--workers", 1, start_new_session=True
        ) as driver:
            wait_for(lambda reached=reached: fraction_on_disk() > reached)
            children = psutil.Process(driver.pid).children()
            assert status("run.nc").state == "running"
            # A terminal sends Ctrl-C to the workers too.
            (os.killpg if stop == signal.SIGINT else os.kill)(driver.pid, stop)
            said = driver.communicate(timeout=60)[1]
        assert driver.returncode == exit_status
        assert stop == signal.SIGKILL or ("the work so far is kept" in said and "Traceback" not in said)
        wait_for(lambda children=children: not any(map(is_alive, children)))
        assert status("run.nc").state == "stopped"
    assert_same(run(client, LONG, out="run.nc"), undisturbed)


def is_alive(child):
    try:
        return child.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_lost_scheduler(client, undisturbed):
    options = (
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        "scheduler.json",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    )
    with process("-m", "distributed.cli.dask_scheduler", "--port", 0, *options) as scheduler:
        with process("-m", "distributed.cli.dask_worker", "--nthreads", 1, "--no-nanny", *options):
            wait_for(lambda: Path("scheduler.json").exists() and Path("scheduler.json").stat().st_size)
            with command(
                "run", write_toml(LONG), "-o", "run.nc", "--scheduler-file", "scheduler.json"
            ) as driver:
                wait_for(fraction_on_disk)
                scheduler.kill()
                said = driver.communicate(timeout=60)[1]
        assert driver.returncode == 1
        assert "scheduler was lost" in said.splitlines()[-1]
        assert "Traceback" not in said
    assert_same(run(client, LONG, out="run.nc"), undisturbed)


@pytest.mark.parametrize(("limit", "kept"), [(3_000, False), (30_000, True)], ids=["checkpoint", "file"])
def test_a_disk_that_takes_no_more(client, limit, kept):
    keys = changed(particles={"count": 10})

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    arguments = "run", write_toml(keys), "-o", "run.nc", "--scheduler", client.scheduler.address
    with command(
        *arguments, preexec_fn=limit_file_size, env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    ) as driver:
        said = driver.communicate(timeout=100)[1]
    assert driver.returncode == 1
    assert "free some disk space" in said.splitlines()[-1]
    assert not Path("run.nc").exists()
    before = tasks_run(client)
    resumed = run(client, keys, out="run.nc")
    assert (tasks_run(client) == before) == kept
    assert_same(resumed, run(client, keys))


@pytest.mark.parametrize(
    ("package", "message"),
    [('__version__ = "0.1"', "has membrane-ensemble 0.1"), ("import absent", "cannot import")],
)
def test_a_late_worker_with_the_wrong_package(tmp_path, package, message):
    (tmp_path / "ensemble.py").write_text(package)
    options = "--host", "127.0.0.1", "--no-dashboard", "--no-nanny", "--nthreads", 1
    with local_cluster(0) as cluster:
        job = ensemble.submit(study(), client=cluster, out="run.nc")
        wait_for(lambda: "waiting for workers" in repr(job))
        with (
            process("-m", "distributed.cli.dask_worker", cluster.scheduler_address, *options),
            pytest.raises(EnsembleError, match=f"worker tcp://127.0.0.1:.* {message}.*install version"),
        ):
            job.result(100)
