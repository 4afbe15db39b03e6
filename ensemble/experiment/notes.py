"""How a user's tracks differ from free diffusion, in words."""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtri

from ensemble.experiment.film import FALSE_ALARMS, Film
from ensemble.experiment.steps import REACHES

JUMP = 100  # a squared step, over that which 95% of them stay under


def odd_steps(film: Film) -> Iterator[str]:
    """What no shape of the membrane could cause."""
    D_dt, error = film.estimate(lambda moments: moments.diffusion)
    if not D_dt > 2 * error:
        yield "no motion stands out from the noise"
    velocity, errors = film.estimate(lambda moments: moments.velocity / film.frame_time)
    if np.mean((velocity / errors) ** 2) > fdtri(2, film.freedom, 1 - FALSE_ALARMS):
        yield (
            f"the tracks drift at {np.hypot(*velocity):.2g} um/s, so this is not free diffusion, and "
            f"D_proj is about {0.75 * velocity @ velocity * film.frame_time:.2g} um^2/s too high"
        )
    # Real tracks have noise, which keeps them well clear of this lower bar.
    variance, error = film.estimate(lambda moments: moments.noise_variance(film.blur))
    if variance < -2 * error:
        yield (
            f"successive steps are more alike than blur explains, by {-variance / error:.1f} standard "
            "errors, as under directed motion or in a smoothed movie, and the noise is given as 0"
        )
    yield from _jumps(film)


def bend(film: Film) -> Iterator[str]:
    bends, errors = film.bends()
    if len(seen := np.flatnonzero(film.stands_out(bends, errors))):
        way = "up, as under drift or directed motion"
        if bends[seen[0]] < 0:
            way = "down, as under confinement or on a curved membrane"
        yield (
            f"within {REACHES[seen[0]] + 2} frames the MSD bends {way}, so this is not free diffusion "
            "and D_proj depends on the frame time"
        )


def _jumps(film: Film) -> Iterator[str]:
    far = []
    for block, steps in film.blocks():
        squares = (np.diff(film.positions[:, block]) ** 2).sum(axis=0)[steps.starts] / steps.lengths
        if len(squares):
            far += (block.start + steps.starts[squares > JUMP * np.quantile(squares, 0.95)]).tolist()
    if far:
        yield (
            f"{len(far)} step(s) are far longer than the rest, first in track "
            f"{film.labels[film.tracks[far[0]]]} after frame {film.frames[far[0]]}, "
            "and wrong links or damaged rows spoil D_proj"
        )
