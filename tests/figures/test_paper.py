import re
from pathlib import Path

import pytest


@pytest.mark.validation
def test_the_paper_is_drawn_and_resumes(cli, client, monkeypatch):
    monkeypatch.setattr("ensemble.paper.reproduce.QUICK_SHARE", 60)
    arguments = "paper", "--quick", "-o", "paper", "--scheduler", client.scheduler.address
    first = cli(*arguments)
    assert first.status == 0
    assert "warning" not in first.error
    assert len(list(Path("paper").glob("fig*.png"))) == 10
    zeta, error = map(float, re.search(r"ζ of the drift.* 1\.0 +(\S+) ± (\S+)", first.out).groups())
    assert abs(zeta - 1) < 4 * error
    stamps = {path: path.stat().st_mtime_ns for path in Path("paper/runs").iterdir()}
    Path("paper/runs/spectrum.nc").unlink()
    monkeypatch.setattr("ensemble.paper.reproduce.FIGURES", {})  # once is enough
    assert cli(*arguments).out == first.out
    assert [path.name for path, stamp in stamps.items() if path.stat().st_mtime_ns != stamp] == [
        "spectrum.nc"
    ]
