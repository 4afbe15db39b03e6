"""A user's tracks, summed by independent unit so that every estimate has an error."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.experiment.steps import SIZE, Moments, Steps
from ensemble.numerics.statistics import Batches

LAGS = 20  # of the MSD
MOST_UNITS = 1000  # beyond it, several tracks share a unit of the jackknife
FEW_TRACKS = 8
PIECES = 24  # into which few tracks are cut
FEWEST_PAIRS = 10
FALSE_ALARMS = 1e-3  # how often each test cries out at free diffusion
BLOCK_SPOTS = 2**16


class Film:
    """From a table as `read_tracks` returns it, and the exposure in seconds."""

    def __init__(self, table: pd.DataFrame, exposure: float) -> None:
        self.tracks, self.labels = pd.factorize(table.particle)
        self.frames, self.positions = table.frame.to_numpy(), np.array([table.x, table.y])
        self.frame_time, self.exposure = table.attrs["frame_time"], exposure
        self.blur = min(1, exposure / self.frame_time)
        self.lengths = np.bincount(self.tracks) - 1  # in steps
        if np.maximum(self.lengths - 1, 0).sum() < FEWEST_PAIRS:
            raise EnsembleError(
                f"the tracks have fewer than {FEWEST_PAIRS} pairs of successive steps; "
                "give more tracks of at least three spots"
            )
        has_step = np.r_[np.diff(self.tracks) == 0, False]
        self.stride = int(np.gcd.reduce(np.diff(self.frames)[has_step[:-1]]))  # 2 if two channels take turns

        self._units = (np.maximum(np.cumsum(self.lengths > 0) - 1, 0) % MOST_UNITS)[self.tracks]
        self.is_cut = _effective_count(self._units, has_step) < FEW_TRACKS
        if self.is_cut:
            steps = self.lengths.sum()
            self._units = (np.cumsum(has_step) - has_step) * min(PIECES, steps // 3) // (steps + 1)
        self.freedom = _effective_count(self._units, has_step) - 1  # degrees of it, of the errors

        sums = np.zeros((self._units.max() + 1, SIZE))
        for block, steps in self.blocks():
            sums += steps.sums(self.positions[:, block], self._units[block], len(sums))
        self._sums = _batches(sums)

    def blocks(self) -> Iterator[tuple[slice, Steps]]:
        """Whole tracks, few enough for the processor's cache."""
        starts = np.unique(np.searchsorted(self.tracks, self.tracks[::BLOCK_SPOTS])).tolist()
        for block in map(slice, starts, [*starts[1:], None]):
            yield block, Steps(self.tracks[block], self.frames[block])

    def estimate(self, function: Callable[[Moments], Array]) -> tuple[Array, Array]:
        """A function of the moments, with its standard error."""
        return self._sums.estimate(lambda means: function(Moments.of(means)).T)

    def interval(self, name: str, value: float, error: float) -> dict[str, float]:
        reach = stdtrit(self.freedom, 0.975) * error
        ends = {f"{name}_low": value - reach, f"{name}_high": value + reach}
        return {name: value, f"{name}_error": error} | ends

    def stands_out(self, value: Array, error: Array) -> Array:
        return abs(value) > stdtrit(self.freedom, 1 - FALSE_ALARMS / 2) * error

    def bends(self) -> tuple[Array, Array]:
        """For each reach, with errors. They are 0 where the tracks are too short to tell."""
        turning, error = self.estimate(lambda moments: moments.turning)
        D_dt = abs(self.estimate(lambda moments: moments.diffusion)[0])
        return turning / D_dt, error / D_dt

    def msd(self) -> tuple[Array, Array, Array]:
        """The first lags that occur, in frames, and the mean over all pairs of spots with its error."""
        size = (self._units.max() + 1) * (LAGS + 1)
        sums = np.zeros((2, size))
        for block, _ in self.blocks():
            track, frame, (x, y) = self.tracks[block], self.frames[block], self.positions[:, block]
            first_cell = self._units[block] * (LAGS + 1)  # that of lag 0 takes the pairs that do not count
            for apart in range(1, min(LAGS, self.lengths[track[0] : track[-1] + 1].max()) + 1):
                lag = (frame[apart:] - frame[:-apart]) // self.stride
                counts = (track[apart:] == track[:-apart]) & (lag <= LAGS)
                cells = first_cell[:-apart] + np.where(counts, lag, 0)
                squares = (x[apart:] - x[:-apart]) ** 2 + (y[apart:] - y[:-apart]) ** 2
                sums += np.bincount(cells, squares, size), np.bincount(cells, None, size)
        by_unit = sums.reshape(2, -1, LAGS + 1).swapaxes(0, 1)
        lags = 1 + np.flatnonzero(by_unit[:, 1, 1:].any(axis=0))
        msd, error = _batches(by_unit[..., lags]).estimate(lambda means: means[:, 0] / means[:, 1])
        return lags * self.stride, msd, error


def _effective_count(units: Array, has_step: Array) -> float:
    """As many equal units would give as sure an error."""
    sizes = np.bincount(units, has_step)
    return sizes.sum() ** 2 / (sizes @ sizes)


def _batches(sums: Array) -> Batches:
    batches = Batches(len(sums), sums.shape[1:])
    batches.add(np.arange(len(sums)), sums)
    return batches
