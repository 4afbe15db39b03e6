from pathlib import Path

import numpy as np
import pandas as pd
import pint
import pytest
import tifffile
import xarray as xr
from running import changed, study, write_toml

from ensemble import EnsembleError, EnsembleWarning
from ensemble.study.study import plan_of

HEIGHTS = np.array([[1.5, -2.25, 3.0, 0.5], [4.0, 0.75, -6.5, 2.0], [0.25, 8.0, 9.5, -1.0]])
GIVEN = {"pixel": "10 nm", "unit": "nm"}


def text(separator, decimal=".", end="", title=""):
    rows = (separator.join(str(value).replace(".", decimal) for value in row) + end for row in HEIGHTS)
    return title + "\n".join(rows) + "\n"


def with_labels(labels):
    return "\n".join(f"{label},{np.sin(label * 99):.2f},7,0.5" for label in labels)


def load(source, encoding="utf-8", **keys):
    """From the text of a file, a path or an array."""
    if isinstance(source, str):
        Path("map.txt").write_bytes(source.encode(encoding))
        source = "map.txt"
    return plan_of(study(membrane=None, surface={"file": source, **keys})).points[0].geometry.height_map


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "content",
    [
        text("\t"),
        text("   "),
        text(","),
        text(", "),
        text(";", ","),
        text("\t", ","),
        text(",", end=","),
        text(";", ",", end=";\r"),
        text(" ", end="\n"),
        text(",", title="Höhe in µm, scan 3\n\nA,B,C,D\n"),
    ],
)
def test_text_as_people_save_it(content, encoding):
    assert np.array_equal(load(content, encoding, **GIVEN).heights, HEIGHTS)


@pytest.mark.parametrize(
    "title",
    [
        "# Channel: Z\n# Width: 40 µm\n# Height: 60 µm\n# Value units: µm\n",
        "# Kanal: Z\n# Breite: 40,0 µm\n# Höhe: 0,06 mm\n# Value units: µm\n",
    ],
)
def test_gwyddions_header(title):
    found = load(text("\t", title=title))
    assert (found.pixel_x, found.pixel_y, found.mirror) == (1e4, 2e4, True)
    assert np.array_equal(found.heights, 1000 * HEIGHTS)


def test_binary_formats_and_arrays():
    np.save("map.npy", HEIGHTS)
    tifffile.imwrite("map.tif", HEIGHTS.astype("f4"))
    tifffile.imwrite("packed.tif", HEIGHTS.astype("f4"), compression="lzw")
    for source in Path("map.npy"), Path("map.tif"), Path("packed.tif"), HEIGHTS, pd.DataFrame(HEIGHTS):
        assert np.array_equal(load(source, **GIVEN).heights, HEIGHTS)
    for source in pint.Quantity(HEIGHTS, "um"), xr.DataArray(pint.Quantity(HEIGHTS, "um")):
        assert np.array_equal(load(source, pixel="10 um").heights, 1000 * HEIGHTS)
    axes = {"y": ("y", [0, 0.02, 0.04], {"units": "um"}), "x": ("x", [0, 10, 20, 30], {"units": "nm"})}
    labelled = xr.DataArray(HEIGHTS, axes, attrs={"units": "nm"})
    labelled.T.to_netcdf("map.nc")
    for source in labelled, labelled.T, labelled[::-1], Path("map.nc"):
        found = load(source)
        assert np.array_equal(found.heights, HEIGHTS)
        assert (found.pixel_x, found.pixel_y) == (10, 20)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (text(","), {"unit": "nm"}, "surface.pixel: .*pixel length"),
        (text(","), {"pixel": "1 nm"}, "surface.unit: .*height unit"),
        (text(",", title="# Value units: V\n"), {"pixel": "1 nm"}, "'V', not a length"),
        (text(",").replace("-6.5", "NaN"), GIVEN, r"1 missing pixel.*\(2, 3\)"),
        (text(",").replace("-6.5", ""), GIVEN, r"1 missing pixel.*\(2, 3\)"),
        (text(" ").replace("-6.5", ""), GIVEN, "line 2 has 3 values"),
        (text(" ").replace("-6.5", "six"), GIVEN, "line 2 holds 'six'"),
        (text(" ").replace("1.5", "l.5"), GIVEN, "line 1 mixes"),
        (text(";").replace("0.75", "0,75"), GIVEN, "decimal point.*comma"),
        ("1,234\t5,678\n2,345\t6,789", GIVEN, "decimals or thousands"),
        (text(",", title="0,1,2,3\n"), GIVEN, "first row counts evenly"),
        (with_labels(np.round(np.arange(20) * 10 / 256, 2)), GIVEN, "first column counts evenly"),
        (with_labels(np.arange(6)[::-1]), GIVEN, "first column counts evenly"),
        (text("\t").replace("\n", "\n\t\t\t\n", 1), GIVEN, r"4 missing pixel.*\(2, 1\)"),
        ("\n".join(f"{n % 5} {n // 5} {n * n % 7} 0.5" for n in range(19)), GIVEN, "table of x, y and z"),
        ("1 2 7", GIVEN, "at least 2 x 2"),
        ("1 5\n" * 5000, GIVEN, "more than 4096"),
        ("", GIVEN, "no rows of numbers"),
        (Path("absent.txt"), GIVEN, "does not exist"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_what_is_unclear_is_named(content, keys, message):
    with pytest.raises(EnsembleError, match=message):
        load(content, **keys)


@pytest.mark.parametrize("noise", [0, 0.01, 0.1, 1])
def test_a_tilted_map_is_not_taken_for_one_with_labels(noise):
    heights = np.add.outer(np.arange(30), np.arange(40)) + np.random.default_rng(0).normal(0, noise, (30, 40))
    np.savetxt("tilted.txt", heights)
    assert np.array_equal(load(Path("tilted.txt"), **GIVEN).heights, heights)


def test_a_pickle_is_not_loaded():
    class Trap:
        def __reduce__(self):
            return Path("unpickled").touch, ()

    np.save("map.npy", np.array([[Trap()] * 2] * 2))
    with pytest.raises(EnsembleError, match=r"surface\.file"):
        load(Path("map.npy"), **GIVEN)
    assert not Path("unpickled").exists()


def test_a_huge_map_is_refused_by_its_header():
    with Path("map.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with pytest.raises(EnsembleError, match=r"surface\.file"):
        load(Path("map.npy"), **GIVEN)


@pytest.mark.parametrize("unit", ["um", "fm"])
def test_slopes_like_a_unit_mistake(unit):
    with pytest.warns(EnsembleWarning, match="unit mistake"):
        load(HEIGHTS, pixel="10 nm", unit=unit)


def test_tilt_and_smoothing_are_off_unless_asked_for():
    y, x = np.mgrid[:16, :32]
    wave, plane = np.cos(2 * np.pi * (x + 0.5) / 8), 0.3 * x - 0.2 * y
    assert np.array_equal(load(wave + plane, **GIVEN).heights, wave + plane)
    assert load(wave + plane, remove_tilt=True, **GIVEN).heights == pytest.approx(wave + plane.mean())
    damping = np.exp(-((2 * np.pi / 80 * 15) ** 2) / 2)
    assert load(wave + 3, smoothing="15 nm", **GIVEN).heights == pytest.approx(damping * wave + 3)


def test_the_path_is_relative_to_the_study_file():
    Path("folder").mkdir()
    Path("folder/map.csv").write_text(text(","))
    path = write_toml(changed(membrane=None, surface={"file": "map.csv", **GIVEN}), "folder/study.toml")
    assert np.array_equal(plan_of(path).points[0].geometry.height_map.heights, HEIGHTS)
