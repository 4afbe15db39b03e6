"""Run Smoldyn on FOLDER/model.txt. `smoldyn_models.walks` calls this file.

    python smoldyn_walk.py FOLDER PARTICLES FRAME FRAMES STEP...

For each step it writes FOLDER/STEP.npz, with the paths as [frame, axis, particle] and the stepping time.
Smoldyn prints much and ends the process on an error, so it has one of its own.
"""

import sys
from pathlib import Path
from time import process_time

import numpy as np


def main(folder: Path, particles: int, frame: float, frames: int, steps: list[float]) -> None:
    from smoldyn import _smoldyn

    model, file = (folder / "model.txt").read_text(), folder / "run.txt"
    for step in steps:
        stride = round(frame / step)
        times = f"time_start 0\ntime_stop {frame * (frames - 1) + step / 2}\ntime_step {step}"
        file.write_text(f"{model}\n{times}\noutput_data places\ncmd N {stride} listmols2 places\nend_file\n")
        simulation = _smoldyn.Simulation(str(file), "q")
        simulation.updateSim()
        began = process_time()
        simulation.runSim()
        # It takes one step beyond the last frame.
        seconds = (process_time() - began) * (frames - 1) * stride / ((frames - 1) * stride + 1)
        rows = np.array(simulation.getOutputData("places", True))
        rows = rows[np.lexsort([rows[:, -1], rows[:, 0]])].reshape(-1, particles, rows.shape[1])[:frames]
        np.savez(folder / f"{step}.npz", paths=rows[..., -4:-2].mT, seconds=seconds)


if __name__ == "__main__":
    folder, particles, frame, frames, *steps = sys.argv[1:]
    main(Path(folder), int(particles), float(frame), int(frames), list(map(float, steps)))
