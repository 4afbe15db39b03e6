import pytest
from distributed import Client
from running import LONG, local_cluster, run


@pytest.fixture(scope="session")
def one_worker():
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def undisturbed(one_worker):
    """The long study, as one worker computes it in peace."""
    return run(one_worker, LONG)
