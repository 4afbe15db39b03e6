import numpy as np
import pytest
from matplotlib.figure import Figure

from ensemble import EnsembleError, plots


@pytest.mark.filterwarnings("ignore:the drift changes much")
@pytest.mark.parametrize(
    "name", ["diffusion", "drift_correlation", "height_spectrum", "membrane", "mode_correlation", "msd"]
)
def test_plots_are_labelled_and_take_an_ax(sweep, name):
    for data in sweep, sweep.isel(membrane=0):
        ax = Figure().add_subplot()
        assert getattr(plots, name)(data, ax=ax) is ax
        assert ax.lines
        assert ax.get_ylabel()
        assert "(" in ax.get_xlabel() or name == "mode_correlation"
        ax.figure.savefig("plot.png")


def test_the_picture_of_a_subset(sweep):
    def drawn(data):
        return plots.membrane(data, ax=Figure().add_subplot())

    whole = drawn(sweep)
    for subset, share_of_lines in (sweep.transpose(), 1), (sweep.isel(time=5), 1), (sweep[["height"]], 0):
        assert np.array_equal(drawn(subset).images[0].get_array(), whole.images[0].get_array())
        assert len(drawn(subset).lines) == share_of_lines * len(whole.lines)
    with pytest.raises(EnsembleError, match="cropped"):
        drawn(sweep.isel(grid_x=slice(2, 6)))
