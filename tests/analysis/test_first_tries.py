"""Natural slips of a new user get a word that helps."""

import numpy as np
import pandas as pd
import pytest
from running import run

from ensemble import EnsembleError, EnsembleWarning, analysis, instruments, read_tracks


def test_a_tilted_map_is_named_as_such():
    y, x = np.mgrid[:48, :48]
    heights, keys = 10 * np.cos(2 * np.pi * (x + 0.5) / 16) + 3 * y, {"pixel": "10 nm", "unit": "nm"}
    with pytest.warns(EnsembleWarning, match="tilted by 17°.*remove_tilt"):
        analysis.surface(heights, **keys)
    assert analysis.surface(heights, remove_tilt=True, **keys).ratio_yy == pytest.approx(1)


def test_a_map_given_as_the_shape_gets_the_lines_of_its_study():
    np.savetxt("map.txt", np.eye(4))
    x, y = np.random.default_rng(0).normal(size=(2, 200)).cumsum(axis=1)
    frames = np.arange(200)
    tracks = pd.DataFrame({"particle": frames // 10, "frame": frames, "x": x, "y": y})
    with pytest.raises(EnsembleError, match=r'not a study file.*\[surface\] and file = "map.txt"'):
        analysis.measured_diffusion(read_tracks(tracks, pixel="1 um", frame_time="10 ms"), shape="map.txt")


def test_an_instrument_asks_a_run_that_chose_its_times_for_both(client):
    result = run(
        client, precision=1e-3, replicas=None, duration=None, save_every=None, membrane={"kappa": 20}
    )
    with pytest.raises(EnsembleError, match=r"save_every = .* and duration = "):
        instruments.fcs(result, waist="1 nm")
