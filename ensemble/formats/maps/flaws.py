"""Missing pixels, and spikes, where the probe missed or saturated: named, or mended."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from ensemble.arrays import Array
from ensemble.errors import EnsembleError, warn

PLAUSIBLE_SLOPES = 1e-4, 3.0  # rms; a wrong prefix is a factor of 1000
NO_DATA = 1e30  # instruments mark a missing pixel with the largest float
MOST_FILLED = 0.25, 250_000  # as a share of the pixels, and as their number

WINDOW = 5  # pixels a side
# A spike leaves the median of its window by more than each of these.
PIXEL_LENGTHS = 3
TYPICAL_STEPS = 7  # between neighbours, over the whole map
LOCAL_SPREADS = 3  # within which 70% of the window lies, so that the corner of a plateau is none
GAP = 10  # between the heights of a saturated patch and all others, over the range of those
ROUNDS = 5
BATCH = 2**16  # windows


def with_gaps_marked(values: Array, fill: bool, name: str) -> Array:
    """Put NaN for each missing pixel, or refuse the map unless `fill` allows them."""
    missing = ~(np.abs(values) < NO_DATA)
    if missing.any() and not fill:
        raise EnsembleError(
            f"surface.file: {name} has {_counted(missing, 'missing pixel')}; "
            "mend them with fill = true, or crop them away"
        )
    return np.where(missing, np.nan, values)


def mended(heights: Array, sides: tuple[float, float], fill: bool, name: str) -> tuple[Array, int]:
    """Name or fill the flaws of a map. Return the heights, and how many of them were filled in."""
    missing = ~np.isfinite(heights)
    spikes = np.zeros_like(missing) if missing.all() else _spikes(heights, max(sides))
    holes = missing | spikes
    count = int(holes.sum()) if fill else 0
    if count > min(MOST_FILLED[0] * holes.size, MOST_FILLED[1]):
        raise EnsembleError(
            f"surface.fill: {count} of the {holes.size} pixels of {name} are missing or spikes, "
            "which is too many to mend; crop them away"
        )
    if count:
        heights = _filled(heights, holes)
        warn(
            f"surface.fill: filled {count} pixel(s) of {name}: "
            f"{missing.sum()} missing, {spikes.sum()} spike(s)"
        )
    elif spikes.any():
        warn(f"surface.file: {name} has {_counted(spikes, 'spike')}; mend them with fill = true")
    if not np.abs(heights).max() < 1e9 * min(sides):
        raise EnsembleError("surface: the heights and pixels are far out of proportion; check unit and pixel")
    sound = np.where(holes, np.nan, heights)
    steps = [np.diff(sound, axis=axis) / side for axis, side in zip((1, 0), sides, strict=True)]
    slope = np.sqrt(sum(np.nansum(each**2) / max(1, np.isfinite(each).sum()) for each in steps))
    if slope and not PLAUSIBLE_SLOPES[0] < slope < PLAUSIBLE_SLOPES[1]:
        warn(f"surface: the rms slope is {slope:.2g}, which looks like a unit mistake; check unit and pixel")
    return heights, count


def _counted(mask: Array, what: str) -> str:
    places = np.argwhere(mask)
    first = ", ".join(f"({row + 1}, {column + 1})" for row, column in places[:5])
    return f"{len(places)} {what}(s), first at (row, column) {first}, counted from 1"


def _spikes(heights: Array, pixel: float) -> Array:
    """Return a mask of the spikes. Missing pixels, which are NaN, are not in it."""
    if min(heights.shape) < WINDOW:
        return np.zeros(heights.shape, bool)
    ordered = np.sort(heights[np.isfinite(heights)])
    spikes = (heights > _below_gap(ordered, pixel)) | (heights < -_below_gap(-ordered[::-1], pixel))
    least = max(PIXEL_LENGTHS * pixel, TYPICAL_STEPS * _typical_step(heights))
    for _ in range(ROUNDS):  # those at the rim of a cluster hide the others
        found = _standing_out(np.where(spikes, np.nan, heights), least)
        if not found.any():
            break
        spikes |= found
    return spikes


def _typical_step(heights: Array) -> float:
    """Return the median difference between neighbouring pixels, from a few hundred rows and columns."""
    steps = np.abs(
        np.hstack([np.diff(lines[:: 1 + len(lines) // 256]).ravel() for lines in (heights, heights.T)])
    )
    return float(np.median(np.append(steps[np.isfinite(steps)], 0)))


def _below_gap(ordered: Array, pixel: float) -> float:
    """Return the greatest height before a gap in the highest fifth."""
    upper = ordered[-1 - len(ordered) // 5 :]
    gaps = np.diff(upper) > GAP * np.maximum(upper[:-1] - ordered[len(ordered) // 5], pixel)
    return upper[np.argmax(gaps)] if gaps.any() else np.inf


def _standing_out(heights: Array, least: float) -> Array:
    known = np.isfinite(heights)
    lowest = ndimage.minimum_filter(np.where(known, heights, np.inf), WINDOW)
    highest = ndimage.maximum_filter(np.where(known, heights, -np.inf), WINDOW)
    suspects = np.argwhere(np.maximum(heights - lowest, highest - heights) > least)
    windows = sliding_window_view(np.pad(heights, WINDOW // 2, mode="reflect"), (WINDOW, WINDOW))
    found = np.zeros(heights.shape, bool)
    for batch in np.array_split(suspects, 1 + len(suspects) // BATCH):
        places = tuple(batch.T)
        around = windows[places].reshape(-1, WINDOW**2)
        middle = _quantile(around, 0.5)
        spread = _quantile(np.abs(around - middle[:, None]), 0.7)
        found[places] = np.abs(heights[places] - middle) > np.maximum(least, LOCAL_SPREADS * spread)
    return found


def _quantile(rows: Array, share: float) -> Array:
    """Return a quantile of each row, leaving out NaN. NumPy's own would loop over the rows."""
    ranks = np.rint(share * (np.isfinite(rows).sum(axis=1) - 1)).astype(int)
    return np.sort(rows)[np.arange(len(rows)), ranks]


def _filled(heights: Array, holes: Array) -> Array:
    """Fill the holes with the heights that make Σ (∇²h)² least, as a thin plate through the rest would."""
    level = heights[~holes].mean()
    bent = np.where(holes, 0, heights - level)
    for _ in range(2):
        bent = ndimage.laplace(bent, mode="nearest")
    places = np.array(np.nonzero(holes))
    shifts = np.array([[0, 0, 0, 1, -1], [0, 1, -1, 0, 0]])
    touched = np.ravel_multi_index(tuple(places[:, :, None] + shifts[:, None]), heights.shape, mode="clip")
    count = places.shape[1]
    laplacian = sparse.csr_array(
        (np.tile([-4.0, 1, 1, 1, 1], count), (np.repeat(np.arange(count), 5), touched.ravel()))
    )
    mended = heights.copy()
    mended[holes] = level - spsolve((laplacian @ laplacian.T).tocsc(), bent[holes])
    return mended
