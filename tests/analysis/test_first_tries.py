"""Natural slips of a new user get a word that helps."""

import numpy as np
import pytest
from running import run

from ensemble import EnsembleError, EnsembleWarning, analysis, instruments


def test_a_tilted_map_is_named_as_such():
    y, x = np.mgrid[:48, :48]
    heights, keys = 10 * np.cos(2 * np.pi * (x + 0.5) / 16) + 3 * y, {"pixel": "10 nm", "unit": "nm"}
    with pytest.warns(EnsembleWarning, match="tilted by 17°.*remove_tilt"):
        analysis.surface(heights, **keys)
    assert analysis.surface(heights, remove_tilt=True, **keys).ratio_yy == pytest.approx(1)


def test_an_instrument_asks_a_run_that_chose_its_times_for_both(client):
    result = run(
        client, precision=1e-3, replicas=None, duration=None, save_every=None, membrane={"kappa": 20}
    )
    with pytest.raises(EnsembleError, match=r"save_every = .* and duration = "):
        instruments.fcs(result, waist="1 nm")
