"""Whole experiments that owe nothing to the steppers or to the model. Units are µm and s.

A *walk* takes a generator, each molecule's D and a number of substeps, and returns [substep, axis, molecule],
with z counted from the lowest point.
"""

import numpy as np
import pandas as pd
from films import Ridges

FRAME_TIME, SUBSTEPS = 0.01, 10
ROD, SPHERE, TUBE = "rod radius=0.5um length=3um", "sphere radius=0.5um", "tube radius=50nm"
TIRF, MIDDLE = ("0 nm", "150 nm"), ("300 nm", "700 nm")


def spreads(diffusion):
    return np.sqrt(2 * diffusion * FRAME_TIME / SUBSTEPS)


def flat(random, diffusion, count):
    return (spreads(diffusion) * random.standard_normal((count, 3, len(diffusion)))).cumsum(axis=0)


def ridges(random, diffusion, count):
    x, y, z = flat(random, diffusion, count).swapaxes(0, 1)
    x, y = Ridges().project([x + random.uniform(0, 100, len(diffusion)), y])
    return np.stack([x, y, z], axis=1)


def tube(random, diffusion, count, radius=0.05):
    x, arc, _ = flat(random, diffusion, count).swapaxes(0, 1)
    angle = arc / radius + random.uniform(0, 2 * np.pi, len(diffusion))
    return np.stack([x, radius * np.cos(angle), radius * (1 + np.sin(angle))], axis=1)


def rod(random, diffusion, count, radius=0.5, length=3.0):
    """Each kick is tangential, and is lengthened by what it loses as it is projected back."""
    end, x = length / 2 - radius, random.uniform(-length / 2, length / 2, len(diffusion))
    angle, girth = random.uniform(0, 2 * np.pi, len(x)), np.sqrt(radius**2 - np.maximum(abs(x) - end, 0) ** 2)
    place, paths = np.array([x, girth * np.cos(angle), girth * np.sin(angle)]), np.empty((count, 3, len(x)))
    for path in paths:
        centre = np.outer([1, 0, 0], np.clip(place[0], -end, end))
        normal = (place - centre) / np.linalg.norm(place - centre, axis=0)
        path[:] = centre + radius * normal
        kick = spreads(diffusion) * random.standard_normal(place.shape)
        kick -= normal * (kick * normal).sum(axis=0)
        curved = kick - np.outer([1, 0, 0], kick[0] * (abs(place[0]) < end))
        place = path + kick + curved * (curved**2).sum(axis=0) / (3 * radius**2)
    return paths + np.array([[0], [0], [radius]])


def sphere(random, diffusion, count):
    return rod(random, diffusion, count, length=1.0)


def experiment(
    seed,
    walk=flat,
    diffusions=(0.5,),
    shares=(1,),
    molecules=5000,
    frames=16,
    mean_steps=None,
    noise=0.02,
    depth=None,
    search_radius=np.inf,
    shortest=2,
    is_blurred=True,
    turned=False,
):
    """Film the molecules. With `mean_steps` for each population, they bleach at random within the frames.

    `noise` may be one for each population too. With `turned`, every molecule's cell lies in another
    direction.
    """
    random = np.random.default_rng(seed)
    kind = random.choice(len(shares), molecules, p=shares)
    paths = walk(random, np.array(diffusions, float)[kind], frames * SUBSTEPS).reshape(
        frames, SUBSTEPS, 3, -1
    )
    x, y, z = (paths.mean(axis=1) if is_blurred else paths[:, 0]).transpose(1, 2, 0)
    spots = (x + 1j * y) * np.exp(1j * (random.uniform(0, 2 * np.pi, (molecules, 1)) if turned else 0))
    spots += np.resize(noise, len(shares))[kind, None] * random.standard_normal((molecules, 2 * frames)).view(
        complex
    )
    is_seen = np.ones(spots.shape, bool)
    if mean_steps:
        is_seen = np.arange(frames) <= random.geometric(1 / np.array(mean_steps)[kind])[:, None]
    if depth:
        low, high = (float(end.split()[0]) / 1000 for end in depth)
        is_seen &= (low <= z) & (z <= high)
    begins = ~np.roll(is_seen, 1, axis=1) | (abs(spots - np.roll(spots, 1, axis=1)) > search_radius)
    begins[:, 0] = True
    track = begins[is_seen].cumsum()
    frame = (np.arange(frames) + random.integers(0, 5000, (molecules, 1)))[is_seen]
    table = pd.DataFrame(
        {
            "particle": track,
            "frame": frame,
            "x (um)": spots.real[is_seen],
            "y (um)": spots.imag[is_seen],
            "t (s)": frame * FRAME_TIME,
        }
    )
    return table[np.bincount(track)[track] >= shortest].reset_index(drop=True)


def write_cells(conditions, seed=0, spread=0.1, diffusions=(0.5,), molecules=40, **options):
    """Write a file for each cell's condition, and return their sheet with each one's factor on D."""
    random = np.random.default_rng(seed)
    factors, files = (
        random.lognormal(0, spread, len(conditions)),
        [f"{seed}-{n}.csv" for n in range(len(conditions))],
    )
    for file, factor in zip(files, factors, strict=True):
        spots = experiment(random, diffusions=factor * np.array(diffusions), molecules=molecules, **options)
        spots.to_csv(file, index=False)
    return pd.DataFrame({"file": files, "condition": list(conditions), "truth": factors})
