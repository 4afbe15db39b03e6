import map_files as files
import numpy as np
import pytest
from map_files import HEIGHTS

from ensemble import EnsembleError, EnsembleWarning, read_height_map

GIVEN = {"pixel": "20 nm", "unit": "nm"}
Y, X = np.indices((40, 48))
FOLDS = 60 * np.sin(0.2 * X + 0.1 * Y) + 30 * np.cos(0.25 * Y) + 15 * X


def spoiled(places, value):
    heights = FOLDS.copy()
    heights[places] = value
    return heights


@pytest.mark.parametrize(
    ("heights", "named", "count"),
    [
        (spoiled((11, 17), 65535), r"1 spike\(s\), first at \(row, column\) \(12, 18\)", 1),
        (spoiled((11, 17), FOLDS[11, 17] - 200), r"1 spike.*\(12, 18\)", 1),  # within the map's own range
        (spoiled(np.s_[8:11, 20:24], 65535), r"12 spike.*\(9, 21\)", 12),
        (spoiled(np.s_[30], -9999), r"48 spike.*\(31, 1\)", 48),
    ],
)
def test_spikes_are_named_or_mended(heights, named, count):
    """Any other warning, such as one of units, fails the test."""
    with pytest.warns(EnsembleWarning, match=named):
        assert np.array_equal(read_height_map(heights, **GIVEN), heights)
    with pytest.warns(EnsembleWarning, match=f"filled {count} pixel"):
        found = read_height_map(heights, fill=True, **GIVEN)
    assert found.filled == np.sum(found.values != heights) == count
    assert found.values == pytest.approx(FOLDS, abs=3)  # a fifth of the step between pixels


def test_a_probe_that_misses_often():
    random = np.random.default_rng(0)
    noisy, missed = FOLDS + random.normal(0, 5, FOLDS.shape), random.random(FOLDS.shape) < 0.12
    with pytest.warns(EnsembleWarning, match=f"filled {missed.sum()} pixel"):
        found = read_height_map(noisy + missed * random.uniform(400, 3000, FOLDS.shape), fill=True, **GIVEN)
    assert found.values == pytest.approx(FOLDS, abs=30)


@pytest.mark.parametrize(
    "heights",
    [
        100.0 * ((abs(X - 20) < 6) & (abs(Y - 20) < 4)),
        400 * np.exp(-((X - 20) ** 2 + (Y - 9) ** 2) / 8),
        np.random.default_rng(0).normal(0, 25, (300, 300)),
    ],
    ids=["plateau", "knob", "noise"],
)
def test_steep_shapes_are_no_spikes(heights):
    assert np.array_equal(read_height_map(heights, fill=True, **GIVEN), heights)


@pytest.mark.parametrize("mark", [np.nan, np.inf, -3.4e38])
def test_missing_pixels_are_named_or_mended(mark):
    heights = spoiled(np.s_[5:7, 9], mark)
    with pytest.raises(EnsembleError, match=r"2 missing pixel.*\(6, 10\), \(7, 10\).*fill = true"):
        read_height_map(heights, **GIVEN)
    with pytest.warns(EnsembleWarning, match="filled 2 pixel.*2 missing, 0 spike"):
        assert read_height_map(heights, fill=True, **GIVEN).values == pytest.approx(FOLDS, abs=0.1)


def test_a_no_data_value_that_its_tag_rounds(tmp_path):
    data = files.tiff(np.where(np.eye(12, 16), -1e6 / 3, HEIGHTS), extratags=[(42113, "s", 0, "-333333")])
    (tmp_path / "map.tif").write_bytes(data)
    with pytest.raises(EnsembleError, match="12 missing pixel"):
        read_height_map("map.tif", **GIVEN)


@pytest.mark.parametrize("rows", [20, 40])
def test_too_much_to_mend(rows):
    with pytest.raises(EnsembleError, match="too many to mend"):
        read_height_map(spoiled(np.s_[:rows], np.nan), fill=True, **GIVEN)


def test_a_spike_does_not_hide_a_wrong_unit():
    with pytest.warns(EnsembleWarning, match="1 spike"), pytest.warns(EnsembleWarning, match="unit mistake"):
        read_height_map(spoiled((3, 3), 65535), pixel="20 nm", unit="um")
