"""Smoldyn on a triangle mesh of h = 2 sin x sin y, with D = 1. The `walks` benchmark runs this file.

    python smoldyn_walk.py FOLDER SQUARES_PER_PERIOD PARTICLES FRAME FRAMES STEP...

For each step it writes FOLDER/STEP.npz, with the paths as [frame, axis, particle] and the stepping time.
Smoldyn prints much and ends the process on an error, so it has one of its own.
"""

import sys
from collections import defaultdict
from pathlib import Path
from time import process_time

import numpy as np

HALF_WIDTH = 5 * np.pi  # particles start within π/2 of the middle, and stay clear of the rim


def mesh(squares: int) -> tuple[np.ndarray, list[str]]:
    """Triangles as [triangle, corner, axis], and the statements that name their neighbours.

    The diagonals alternate, which keeps the square symmetry. Each row of squares is a surface of its own,
    because Smoldyn looks names up one by one.
    """
    side = round(HALF_WIDTH / np.pi * squares)
    corners = []
    for row, column in np.ndindex(side, side):
        around = np.roll([(0, 0), (1, 0), (1, 1), (0, 1)], (row + column) % 2, axis=0) + np.array(
            [column, row]
        )
        corners += [around[[0, 1, 2]], around[[0, 2, 3]]]
    sharing, statements = defaultdict(list), []
    for triangle, points in enumerate(np.array(corners).tolist()):
        for corner in range(3):
            sharing[frozenset(map(tuple, (points[corner], points[corner - 1])))].append(
                divmod(triangle, 2 * side)
            )
    for pair in sharing.values():
        for (row, own), (other_row, other) in zip(pair, pair[::-1], strict=True) if len(pair) == 2 else ():
            statements.append(f"surface s{row} neighbors t{own} s{other_row}:t{other}")
    x, y = np.moveaxis(np.array(corners) * 2 * np.pi / squares - HALF_WIDTH, -1, 0)
    return np.stack([x, y, 2 * np.sin(x) * np.sin(y)], axis=-1).reshape(side, 2 * side, 3, 3), statements


def configuration(squares: int, particles: int) -> str:
    triangles, neighbours = mesh(squares)
    lines = ["dim 3", "random_seed 1", "species A", "difc A(all) 1"]
    lines += [
        f"boundaries {axis} {-reach} {reach}" for axis, reach in enumerate([HALF_WIDTH + 1] * 2 + [2.1])
    ]
    lines.append("boxsize 100")  # nothing collides, so finer boxes would only slow the set-up
    for row, panels in enumerate(triangles):
        lines.append(f"start_surface s{row}")
        lines += [f"panel tri {' '.join(map(str, panel.ravel()))} t{own}" for own, panel in enumerate(panels)]
        lines.append("end_surface")
    areas = np.linalg.norm(np.cross(*np.moveaxis(np.diff(triangles, axis=2), 2, 0)), axis=-1)
    areas[abs(triangles.mean(axis=2)[..., :2]).max(axis=-1) > np.pi / 2] = 0
    counts = np.random.default_rng(0).multinomial(particles, areas.ravel() / areas.sum()).reshape(areas.shape)
    starts = [f"surface_mol {counts[row, own]} A(up) s{row} tri t{own}" for row, own in np.argwhere(counts)]
    return "\n".join([*lines, *neighbours, *starts])


def main(folder: Path, squares: int, particles: int, frame: float, frames: int, steps: list[float]) -> None:
    from smoldyn import _smoldyn

    model, file = configuration(squares, particles), folder / "model.txt"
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
        paths = rows[..., -4:-2].mT
        placed = abs(paths[0]).max(axis=0) < np.pi  # it misplaces a few particles in 10,000
        np.savez(folder / f"{step}.npz", paths=paths[..., placed], seconds=seconds)


if __name__ == "__main__":
    folder, squares, particles, frame, frames, *steps = sys.argv[1:]
    main(Path(folder), int(squares), int(particles), float(frame), int(frames), list(map(float, steps)))
