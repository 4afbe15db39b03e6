"""Make this example's files: twelve cells, six of which have a drug that only flattens their membrane.

The true D of all is about 0.5 µm²/s, and varies by 8% from cell to cell.
"""

from pathlib import Path

import numpy as np

import ensemble

HERE = Path(__file__).parent
FOLDS = {"control": 110, "drug": 30}  # their amplitude in nm
CELLS, TRACKS, FRAMES, PIXEL = 6, 100, 15, 0.11


def write_map(path, amplitude):
    wave = np.sin(2 * np.pi * np.arange(32) / 16)
    heights = amplitude * (wave[:, None] + wave)
    np.savetxt(path, heights, "%.1f", header="Width: 1.28 um\nHeight: 1.28 um\nValue units: nm")


def write_tracks(path, surface, diffusion, seed):
    study = ensemble.Study(
        surface={"file": surface, "boundary": "periodic"},
        particles={"count": TRACKS, "diffusion": f"{diffusion} um^2/s"},
        duration=f"{10 * FRAMES} ms",
        save_every="1 ms",
        seed=seed,
    )
    paths = ensemble.run(study, workers=1, progress=False)
    film = ensemble.instruments.camera(paths, frame_time="10 ms", noise="20 nm", seed=seed)
    spots = ensemble.analysis.tracks(film)[["particle", "frame", "x", "y"]]
    spots.assign(x=spots.x / PIXEL, y=spots.y / PIXEL).to_csv(path, index=False, float_format="%.2f")


if __name__ == "__main__":
    random, rows = np.random.default_rng(0), ["file,condition,shape,frame_time,exposure,pixel"]
    for condition, amplitude in FOLDS.items():
        (HERE / condition).mkdir(exist_ok=True)
        write_map(surface := HERE / f"{condition}-map.txt", amplitude)
        for cell in range(1, CELLS + 1):
            file = f"{condition}/cell{cell}.csv"
            write_tracks(HERE / file, surface, 0.5 * random.lognormal(0, 0.08), seed=len(rows))
            rows.append(f"{file},{condition},{surface.name} boundary=periodic,10 ms,10 ms,{PIXEL} um")
    (HERE / "sheet.csv").write_text("\n".join(rows) + "\n")
