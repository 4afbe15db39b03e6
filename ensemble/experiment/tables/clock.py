"""The frame of each spot, and the time between frames. The spots are in order of track and time."""

import numpy as np

from ensemble.arrays import Array
from ensemble.errors import EnsembleError, warn

JITTER = 0.3  # of a frame, by which a step may be off, as rounded times are
LAST_FRAME = 2**31
ASK = 'give the frame time, as in frame_time="10 ms" or --frame-time "10 ms"'


def whole_frames(frames: Array) -> Array:
    if len(wrong := frames[(frames != np.rint(frames)) | (abs(frames) > LAST_FRAME)]):
        raise EnsembleError(f"{wrong[0]:g} is no number of a frame; a column of times must be named 'time'")
    return frames.astype(np.int64)


def frames_of_times(times: Array, linked: Array) -> Array:
    """The shortest step of a track is one frame. `linked` says which spots have their successor's track."""
    steps = np.diff(times)
    if not len(forward := steps[linked & (steps > 0)]):
        return np.zeros(len(times), np.int64)
    shortest = np.quantile(forward, 0.01, method="lower")
    interval = forward[forward < 1.6 * shortest].mean()
    counts = np.rint(steps / interval)
    if not _is_even(steps[linked], counts[linked], interval):
        raise EnsembleError("its times are not whole numbers of frames apart; add a column 'frame'")
    # Counting along each track keeps the error of the interval from adding up.
    starts = np.flatnonzero(np.r_[True, ~linked])
    counted = np.r_[0, np.cumsum(counts * linked)]
    first = np.rint((times[starts] - times.min()) / interval) - counted[starts]
    return whole_frames(counted + np.repeat(first, np.diff(starts, append=len(times))))


def frame_interval(
    frames: Array, times: Array | None, linked: Array, given: float | None, notes: list[str]
) -> float:
    """In seconds, as `times` are. What the user has `given` counts before what the times say."""
    stated, doubt = np.nan, "it states no times with a unit"
    if times is not None:
        steps, counts = np.diff(times)[linked], np.diff(frames)[linked]
        stated = float(f"{steps.sum() / counts.sum():.12g}")
        if np.array_equal(steps, counts):
            stated, doubt = np.nan, "its times are only frame numbers"
            notes.append("the table's times are only frame numbers, so the given frame time is used")
        elif not (stated > 0 and _is_even(steps, counts, stated)):
            stated, doubt = np.nan, "its times do not rise evenly with its frames"
            notes.append(
                "the table's times do not rise evenly with its frames, so the given frame time is used"
            )
    if given is None and np.isnan(stated):
        raise EnsembleError(f"{doubt}; {ASK}")
    if given and abs(stated / given - 1) > 0.01:
        warn(f"frame_time: {given:g} s overrides {stated:g} s, which the table states")
    return given or stated


def _is_even(steps: Array, counts: Array, interval: float) -> bool:
    return bool((abs(steps / interval - counts) < JITTER + 0.01 * counts).all())
