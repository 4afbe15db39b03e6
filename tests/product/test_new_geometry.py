"""The flat strip of docs/methods/architecture.md, added to a copy of the package as that page says."""

import os
import re
import shutil
from pathlib import Path

import pytest
from running import process

ROOT = Path(__file__).parents[2]
USES = """
import pytest
import xarray as xr
from distributed import Client
from running import assert_same, local_cluster, run, study

from ensemble import EnsembleError, analysis, instruments
from ensemble.cli.printing import diffusion_text

STRIP = {"duration": "1 s", "save_every": "10 ms", "seed": 1, "strip": {"width": "0.05 um"}}
STRIP["particles"] = {"count": 100, "diffusion": "1 um^2/s"}


@pytest.fixture(scope="session")
def client():
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_it_is_extended_and_joined(client):
    run(client, STRIP, out="run.nc", duration="0.3 s")
    assert_same(whole := run(client, STRIP, out="run.nc"), run(client, STRIP))
    assert "lattice" not in whole.coords
    joined = xr.concat([whole, run(client, STRIP, strip={"width": "1 um"})], "membrane")
    assert analysis.diffusion(joined).strip_width.values.tolist() == [0.05, 1]
    with pytest.raises(EnsembleError, match="strip.width was 0.05 um, now 1 um"):
        run(client, STRIP, out="run.nc", strip={"width": "1 um"})


def test_nothing_takes_a_long_time_ratio_for_granted(client):
    result = run(client, STRIP)
    table = analysis.diffusion(result)
    assert (abs(table.ratio - 0.5 - 0.05**2 / 24 / table.lag) < 4 * table.ratio_error).all()
    assert table.ratio_low.isnull().all() and analysis.theory(result).annealed.isnull()
    assert "no long-time value" in diffusion_text(table)
    assert instruments.camera(result, frame_time="40 ms").sizes["time"] == 25
    with pytest.raises(EnsembleError, match="endless plane"):
        instruments.fcs(result, waist="0.5 um")
    with pytest.raises(EnsembleError, match=r"which a .strip. does not have"):
        study(STRIP, precision=0.01)


@pytest.mark.parametrize(
    "keys", [{"save": ["drift"]}, {"membrane": {"kappa": 1}}, {"numerics": {"integrator": "euler"}}]
)
def test_the_keys_of_a_sheet_are_not_ignored(keys):
    with pytest.raises(EnsembleError, match="does not apply"):
        study(STRIP, **keys)
"""


def edit(path, old, new):
    text = Path(path).read_text(encoding="utf-8")
    assert text.count(old) == 1
    Path(path).write_text(text.replace(old, new), encoding="utf-8")


@pytest.mark.validation
def test_the_page_adds_a_geometry():
    page = (
        (ROOT / "docs/methods/architecture.md")
        .read_text(encoding="utf-8")
        .partition("## Adding a geometry")[2]
    )
    keys, geometry, test = re.findall(r"(?s)```python\n(.*?)```", page)[:3]
    shutil.copytree(ROOT / "ensemble", "ensemble", ignore=shutil.ignore_patterns("__pycache__"))
    edit("ensemble/study/keys.py", "class StudyKeys", f"{keys}\n\nclass StudyKeys")
    edit(
        "ensemble/study/keys.py",
        "    numerics: NumericsKeys",
        "    numerics: NumericsKeys\n    strip: StripKeys",
    )
    edit("ensemble/study/keys.py", '"numerics": NumericsKeys', '"numerics": NumericsKeys, "strip": StripKeys')
    Path("ensemble/geometry/strip.py").write_text(geometry, encoding="utf-8")
    edit("ensemble/geometry/__init__.py", "SheetGeometry)", "SheetGeometry, Strip)")
    edit(
        "ensemble/geometry/__init__.py", "\n# A study", "from ensemble.geometry.strip import Strip\n# A study"
    )
    Path("test_strip.py").write_text(f"{USES}\n\n{test}", encoding="utf-8")
    path = os.pathsep.join([str(Path.cwd()), str(ROOT / "tests")])
    with process("-m", "pytest", "-q", "test_strip.py", env=os.environ | {"PYTHONPATH": path}) as tests:
        assert "6 passed" in (printed := tests.communicate()[0]), printed
