import sys
import warnings
from typing import NamedTuple

import dask
import matplotlib
import pytest
from distributed import Client
from hypothesis import settings
from running import local_cluster

from ensemble import EnsembleWarning
from ensemble.cli.main import main
from ensemble.cli.place import forked_workers
from ensemble.execution.pools import UNWATCHED

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _cheap_workers():
    """As the command makes them: a fork needs no imports, so it starts at once on a busy machine too."""
    with forked_workers(), dask.config.set(UNWATCHED):
        yield


@pytest.fixture(scope="session")
def client():
    """Two real worker processes."""
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def one_worker():
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Answer(NamedTuple):
    status: int
    out: str
    error: str


@pytest.fixture
def cli(monkeypatch, capsys):
    """The command, in this process. Anything but a clean exit fails the test."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["ensemble", *map(str, arguments)])
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EnsembleWarning)
            with pytest.raises(SystemExit) as ended:
                main()
        out, error = capsys.readouterr()
        error += "".join(f"warning: {each.message}\n" for each in caught if each.category is EnsembleWarning)
        code = ended.value.code or 0
        return Answer(1, out, error + code) if isinstance(code, str) else Answer(code, out, error)

    return call
