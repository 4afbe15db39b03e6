"""Make this example's tracks: a membrane protein of E. coli, filmed by TIRF.

Of the molecules, 30% are immobile and the others have D = 0.5 µm²/s. The cells lie in every direction.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import ensemble

MOLECULES = {0.5: 4200, 1e-9: 1800}  # by their D in µm²/s
MEAN_FRAMES, FEWEST_SPOTS, PIXEL = 12, 3, 0.11


def filmed(diffusion, count, random):
    study = ensemble.Study(
        shape={"kind": "rod", "radius": "0.5 um", "length": "3 um"},
        particles={"count": count, "diffusion": f"{diffusion} um^2/s"},
        duration="800 ms",
        save_every="2 ms",
        seed=count,
    )
    paths = ensemble.run(study, workers=1, progress=False)
    film = ensemble.instruments.camera(
        paths, frame_time="10 ms", noise="20 nm", depth=("0 nm", "150 nm"), seed=count
    ).squeeze("membrane")
    places = (film.x + 1j * film.y).transpose("particle", "time").values
    places *= np.exp(2j * np.pi * random.random((count, 1)))
    is_unbleached = np.arange(places.shape[1]) < random.geometric(1 / MEAN_FRAMES, (count, 1))
    molecule, frame = np.nonzero(np.isfinite(places) & is_unbleached)
    is_first = (np.diff(molecule, prepend=-1) != 0) | (np.diff(frame, prepend=0) != 1)
    seen = (places[molecule, frame] + 2 + 2j) / PIXEL
    spots = pd.DataFrame({"frame": frame, "x": seen.real, "y": seen.imag})
    return [track for _, track in spots.groupby(is_first.cumsum()) if len(track) >= FEWEST_SPOTS]


if __name__ == "__main__":
    random = np.random.default_rng(0)
    tracks = [track for each in MOLECULES.items() for track in filmed(*each, random)]
    movie = [
        tracks[which].assign(track=number, frame=tracks[which].frame + random.integers(5000))
        for number, which in enumerate(random.permutation(len(tracks)))
    ]
    table = pd.concat(movie)[["track", "frame", "x", "y"]]
    table.to_csv(Path(__file__).with_name("tracks.csv"), index=False, float_format="%.2f")
