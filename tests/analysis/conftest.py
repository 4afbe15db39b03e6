import pytest
from running import run


@pytest.fixture(scope="session")
def sweep(client):
    """Two points of twelve membranes, with everything saved."""
    keys = {"replicas": 12, "duration": "200 us", "save": ["drift"], "save_height_every": "50 us"}
    return run(client, membrane={"lattice": 12}, particles={"count": 6}, **keys)
