"""What a run is said to cost. `make bench ONLY=estimates` compares that with whole commands."""

import pickle
from time import thread_time

import pytest
from running import changed, files_here, study

from ensemble.execution import estimate, pools, tasks
from ensemble.execution.orders import Orders
from ensemble.study.schema import plan_of

LONG = changed(replicas=1, duration="1000 s", save_every="1 s", membrane={"kappa": 2})


def test_many_short_membranes_are_not_free():
    few, many = (study(replicas=replicas).estimate() for replicas in (1, 10_000))
    assert many.core_time - few.core_time > 19_000 * estimate.STRAND_SECONDS
    assert many.file_size > 100 * few.file_size
    assert files_here() == []


def test_the_wall_time_follows_the_workers_that_can_be_used(client, monkeypatch):
    monkeypatch.setattr(pools, "CPU_COUNT", 4)
    queue = {"kind": "slurm", "max_jobs": 10, "cores": 2, "memory": "2 GB"}
    for replicas, place, workers, share in (
        (1, {"workers": 4}, 1, 1),
        (8, {"workers": 4}, 4, 1 / 4),
        (3, {"client": client}, 2, 2 / 3),
        (100, {"cluster": queue}, 20, 1 / 20),
    ):
        found = study(LONG, replicas=replicas).estimate(**place)
        assert (found.workers, found.wall_time / found.core_time) == (workers, pytest.approx(share, rel=0.02))
    assert "on 20 workers" in repr(found)


@pytest.mark.validation
@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_the_trial_foretells_the_steps(backend):
    """In CPU time of the same thread, so that the speed of the machine drops out."""
    keys = changed(LONG, duration="20 ms", save_every="20 us", membrane={"lattice": 50})
    chosen = study(keys, numerics={"backend": backend, "time_step": "50 ns"})
    plan, foretold = plan_of(chosen), chosen.estimate().point_times[0]
    ((point, order),) = Orders(plan).of([plan.strand(0)], [None])
    began = thread_time()
    ((state, *_),) = tasks.advance([pickle.dumps(point.system)], pickle.dumps([order]), 2)[0]
    share = int.from_bytes(state[:8], "little") / plan.end(point)
    assert 1 / 1.5 < foretold * share / (thread_time() - began) < 1.5
