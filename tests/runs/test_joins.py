"""Results that are joined or reshaped with xarray."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from running import HEIGHTS, MEASURED, changed, run

from ensemble import EnsembleWarning, analysis
from ensemble.errors import EnsembleError
from ensemble.formats.text import read_toml

ROUGH = changed(MEASURED, surface={"file": HEIGHTS[:12, :16], "smoothing": "20 nm"})


def joined(*results, dim="membrane", **options):
    defaults = {"data_vars": "all", "coords": "different", "compat": "equals", "join": "outer"}
    return xr.concat(results, dim, **defaults | options)


def assert_same_points(table, *tables):
    for name in "ratio", "ratio_error", "membranes", "area_scaling":
        np.testing.assert_allclose(table[name], np.concatenate([each[name] for each in tables]), 1e-6)


@pytest.mark.parametrize(
    "other",
    [{"file": 3 * HEIGHTS[:12, :16]}, {"file": HEIGHTS[:9, :20]}, {"pixel": "10 nm"}, {"remove_tilt": False}],
)
def test_runs_on_different_maps_are_different_points(client, other):
    results = run(client, ROUGH, surface={"remove_tilt": True}), run(client, ROUGH, surface=other, seed=2)
    assert_same_points(analysis.diffusion(joined(*results)), *map(analysis.diffusion, results))


def test_a_membrane_gets_no_prediction_from_the_map_of_another(client):
    results = run(client, ROUGH), run(client, ROUGH, surface={"file": 3 * HEIGHTS[:12, :16]})
    one_map = joined(*results, data_vars="minimal", coords="minimal", compat="override")
    assert analysis.diffusion(one_map).area_scaling.notnull().values.tolist() == [True, False]


def test_tethers_in_other_places_are_another_point(client):
    results = [
        run(client, membrane={"kappa": 2}, tethers={"positions": places, "stiffness": "1 pN/nm"})
        for places in ([["0 nm", "0 nm"]], [["0 nm", "0 nm"], ["40 nm", "40 nm"]])
    ]
    assert analysis.diffusion(joined(*results)).membranes.values.tolist() == [3, 3]


@pytest.mark.parametrize("dim", ["membrane", "run"])
def test_other_seeds_are_pooled(client, dim):
    results = run(client), run(client, seed=2)
    table = analysis.diffusion(joined(*results, dim=dim))
    assert table.membranes.values.tolist() == [6, 6]
    assert table.is_frozen.dtype == bool


def test_a_membrane_that_appears_twice_counts_once(client):
    few, more = run(client), run(client, replicas=5)
    with pytest.warns(EnsembleWarning, match="3 of the 8 membranes .* seed of its own"):
        assert_same_points(analysis.diffusion(joined(few, more)), analysis.diffusion(more))


def test_joins_of_format_1(client):
    """It has no labels for this, so the paths and the maps themselves tell."""
    stored = xr.load_dataset(Path(__file__).parents[1] / "fixtures/v1/result.nc")
    with pytest.warns(EnsembleWarning, match="2 of the 4 membranes"):
        assert_same_points(analysis.diffusion(joined(stored, stored)), analysis.diffusion(stored))
    results = (
        run(client, ROUGH),
        run(client, ROUGH, surface={"file": 3 * HEIGHTS[:12, :16]}),
        run(client, ROUGH, seed=2),
    )
    labels = ["stream_id", "surface_id", "variant_id", "map_roughness", "is_mirrored", "time_step"]
    table = analysis.diffusion(joined(*results).drop_vars(labels).assign_coords(time_step=1e-8))
    assert table.membranes.values.tolist() == [6, 3]


def test_a_result_of_format_1_joined_with_a_new_one(client):
    folder = Path(__file__).parents[1] / "fixtures/v1"
    stored, keys = xr.load_dataset(folder / "result.nc"), read_toml(folder / "study.toml")
    new = run(client, keys, seed=2)
    lacking = dict.fromkeys(new.coords.keys() - stored.coords.keys(), stored.replica * np.nan)
    table = analysis.diffusion(joined(stored.assign_coords(lacking), new))
    assert_same_points(table, analysis.diffusion(stored), analysis.diffusion(new))


@pytest.mark.parametrize("kept", [slice(None), slice(1, None)], ids=["whole", "with a hole"])
def test_a_result_that_is_unstacked(client, kept):
    result = run(client, save_height_every="5 us").isel(membrane=kept)
    indexed = result.set_index(membrane=["kappa", "replica"])
    for reshaped in indexed, indexed.unstack("membrane"):
        assert_same_points(analysis.diffusion(reshaped), analysis.diffusion(result))
        np.testing.assert_allclose(
            analysis.height_spectrum(reshaped).spectrum, analysis.height_spectrum(result).spectrum
        )
    assert_same_points(analysis.diffusion(reshaped.sel(kappa=5)), analysis.diffusion(result).isel(point=[1]))


def test_holes_are_found_whatever_the_levels(client):
    result = run(client).drop_vars("time_step").isel(membrane=slice(1, None))
    reshaped = result.set_index(membrane=["particle_count", "kappa", "replica"]).unstack()
    np.testing.assert_allclose(analysis.diffusion(reshaped).ratio, analysis.diffusion(result).ratio)


def test_a_coordinate_that_was_dropped_is_named_where_it_is_needed(client):
    result = run(client)
    without = result.drop_vars("temperature")
    np.testing.assert_array_equal(analysis.tracks(without).x, analysis.tracks(result).x)
    with pytest.raises(EnsembleError, match="no 'temperature'; keep it"):
        analysis.diffusion(without)
