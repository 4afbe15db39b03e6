"""`ensemble paper`."""

import json
import re
from pathlib import Path
from zlib import crc32

import pytest

from ensemble.paper import reproduce
from ensemble.paper.results import Results
from ensemble.paper.studies import studies

# The runs that release 1.0.0 left in users' folders: a checksum of the study, or else names that are retired.
# fmt: off
RELEASED = {
    "spectrum": 27891139, "relaxation": 208135160, "drift-D1e4": 771893828,
    "drift-D1e5": 1214286054, "drift-D1e6": 2980264165, "drift-D5e6": 3106896816,
    "drift-D1e7": 3041820141, "frozen-D1e5": 3751387641, "frozen-D1e6": 2164351783,
    "frozen-D5e6": 950816168, "frozen-D1e7": 2373262755, "frozen-spectral": 910647400,
}
# fmt: on
RETIRED = "tensions", "rigidities-", "precise-", "bilinear-"


def test_no_study_conflicts_with_a_released_run():
    now = {name: crc32(json.dumps(keys, sort_keys=True).encode()) for name, keys in studies().items()}
    assert {name: now[name] for name in RELEASED} == RELEASED
    assert not any(name.startswith(RETIRED) for name in now)


def test_an_unknown_format_is_refused_before_any_work(cli):
    answer = cli("paper", "-o", "paper", "--format", "jpg")
    assert (answer.status, list(Path().iterdir())) == (2, [])
    assert "'png', 'pdf', 'svg'" in answer.error


@pytest.mark.validation
def test_the_paper_is_drawn_and_resumes(cli, client, monkeypatch):
    arguments = "paper", "--quick", "-o", "paper", "--scheduler", client.scheduler.address
    first = cli(*arguments, "--format", "svg", "--format", "pdf")
    assert first.status == 0
    assert "warning" not in first.error
    assert [len(list(Path("paper").glob(f"fig*.{kind}"))) for kind in ("svg", "pdf", "png")] == [10, 10, 0]
    drawn = {path.stem: path.read_text(encoding="utf-8") for path in Path("paper").glob("*.svg")}
    marked = [text.replace("- -", "--") for text in (*drawn.values(), first.out)]  # as in an XML comment
    assert all(reproduce.QUICK_MARK in text for text in marked)
    slopes = re.findall(r"slope (0\.\d+)", drawn["fig03-msd"])
    assert list(map(float, slopes)) == pytest.approx([0.845, 0.901, 0.951], abs=0.01)
    zeta, error = map(float, re.search(r"ζ of the drift.* 1\.0 +(\S+) ± (\S+)", first.out).groups())
    assert abs(zeta - 1) < 4 * error

    table = Results(Path("paper/runs")).long_time
    slack = 2 * table.ratio_error  # on top of the 95%, as there are many points
    assert (table.ratio_high + slack > table.crossover).all()
    assert (table.ratio_low - slack < table.crossover + table.crossover_doubt).all()
    assert (table.lost_low > 0).sum() > table.sizes["point"] / 3  # or the annealed limit would pass too

    stamps = {path: path.stat().st_mtime_ns for path in Path("paper/runs").iterdir()}
    Path("paper/runs/spectrum.nc").unlink()
    monkeypatch.setattr(reproduce, "FIGURES", dict([next(iter(reproduce.FIGURES.items()))]))
    assert cli(*arguments).out == first.out
    assert [path.name for path in Path("paper").glob("*.png")] == ["fig01-spectrum.png"]
    assert [path.name for path, stamp in stamps.items() if path.stat().st_mtime_ns != stamp] == [
        "spectrum.nc"
    ]
